"""Real OVN, whose chassis reach the southbound database only through the sidecars."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.ovn import Ovn
from anchor_mininet.ovn_sidecars import ProtectedOvn
from anchor_mininet.process import Failure, free_address, run, wait_for
from device import anchor
from harness import ROOT, require

UUID = "7d1c0b9e-52f3-4a86-9c1d-0e6b3f8a2d45"


@pytest.fixture(autouse=True)
def installed():
    require("ovn-northd", "ovn-controller")


def service_faults(central, sidecar):
    """What `doctor` on the central host holds against its services, by reason."""
    with central.net:
        done = anchor("doctor", "--json", "--state", sidecar.state, status=None)
    findings = json.loads(done.stdout)["findings"]
    faults = {it["reason"]: it for it in findings if it["check"] == "services" and it["reason"]}
    assert done.returncode == ("authority_untrusted" in faults), done.stdout
    return faults


def test_the_demo_pings_refuses_a_stranger_and_a_forgery_and_revokes():
    demo = [ROOT / "scripts/demo", "ovn"]
    done = subprocess.run(demo, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"bytes from 198\.51\.100\.2", done.stdout)
    assert "It has learned nothing" in done.stdout
    assert re.search(r'RBAC rules for client \\"hv1\\" .* table \\"Encap\\"', done.stdout)
    assert re.search(r"hv2 lost the database \d+ ms after", done.stdout)
    assert done.stdout.endswith("hv2 has not learned of it.\n\nThe demo passed.\n")


def test_a_chassis_has_the_rights_that_the_manual_lists(cleanup, tmp_path):
    ovn = Ovn(tmp_path, cleanup)
    protected = ProtectedOvn(ovn)
    hv1, other = ovn.add_chassis("hv1"), ovn.add_chassis(UUID)
    protected.protect(hv1)
    protected.protect(other)
    hv1.wait_pings(other)

    def row(table, *conditions):
        return ovn.sbctl("--bare", "--columns=_uuid", "find", table, *conditions).split()[0]

    theirs = row("Chassis", f'name="{UUID}"')
    for command in (
        ["set", "Chassis", theirs, "external_ids:rack=7"],
        ["set", "Chassis_Private", row("Chassis_Private", f'name="{UUID}"'), "nb_cfg=7"],
        ["set", "Encap", row("Encap", f'chassis_name="{UUID}"'), "ip=192.0.2.99"],
        ["destroy", "Chassis", theirs],
        ["chassis-add", "hv9", "geneve", "192.0.2.99"],
        ["set", "Chassis", "hv1", "name=hv9"],
        ["destroy", "Logical_Flow", row("Logical_Flow")],
        ["set", "Connection", row("Connection"), 'role=""'],
        ["destroy", "RBAC_Role", row("RBAC_Role")],
    ):
        with pytest.raises(Failure, match=r'RBAC rules for client \\"hv1\\"'):
            protected.sbctl_as(hv1, *command)
    protected.sbctl_as(other, "set", "Chassis", theirs, "external_ids:rack=7")
    assert ovn.sbctl("get", "Chassis", theirs, "external_ids:rack") == '"7"'

    # A restart keeps the authority, and TLS 1.2 serves as well as 1.3.
    ovn.sbctl("set", "SSL", ".", "ssl_protocols=TLSv1.2")
    central = ovn.centrals[0]
    with central.net:
        protected.sidecars[central.name].stop()
        protected.sidecars[central.name].start()
    other.wait_applied(ovn.change())
    assert not service_faults(central, protected.sidecars[central.name])

    # What remains: OVN lets any chassis claim any port. Revoking and deleting it ends the traffic.
    protected.sbctl_as(
        hv1,
        "set",
        "Port_Binding",
        f"{UUID}-vm",
        "chassis=" + row("Chassis", "name=hv1"),
    )
    protected.deployment.manage("device", "revoke", "hv1")
    ovn.sbctl("chassis-del", "hv1")
    wait_for("the tunnel to go", lambda: not other.knows_of(hv1))
    wait_for("pings to stop", lambda: not hv1.vm.pings(other.vm.ip))


def test_a_database_that_does_not_trust_the_sidecar_is_named_with_the_cure(cleanup, tmp_path):
    ovn = Ovn(tmp_path, cleanup)
    protected = ProtectedOvn(ovn)
    ovn.sbctl("set", "SSL", ".", "ca_cert=anchor/server.pem")
    hv1 = ovn.add_chassis("hv1")
    protected.protect(hv1)
    protected.sidecars["central1"].wait_log("does not trust this sidecar's certificates")
    assert ovn.sbctl("show") == ""
    [fault] = service_faults(ovn.centrals[0], protected.sidecars["central1"]).values()
    assert fault["reason"] == "authority_untrusted" and "anchor tls export" in fault["cure"]

    folder = ovn.centrals[0].directory / "anchor"
    with (folder / "server.pem").open("a") as trusted:
        trusted.write((folder / "ca.pem").read_text())
    hv1.wait_applied(ovn.change())


@pytest.mark.parametrize("way", ["anchor join", "the sidecar's own join"])
def test_a_reissue_leaves_a_thiefs_copy_of_the_issuers_key_worthless(cleanup, tmp_path, way):
    ovn = Ovn(tmp_path, cleanup)
    protected = ProtectedOvn(ovn)
    deployment, central, hv1 = protected.deployment, ovn.centrals[0], ovn.add_chassis("hv1")
    protected.protect(hv1)
    hv1.wait_applied(ovn.change())
    sidecar = protected.sidecars[central.name]
    key = sidecar.state / "issuer.key"
    stolen = key.read_bytes()

    def restart():
        with central.net:
            sidecar.stop()
            sidecar.start()
            sidecar.wait_ready()

    def remarks(*arguments):
        command = [anchor_binary(), *arguments, "--state", sidecar.state]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    sidecar.stop()
    token = deployment.directory / f"{central.name}.token"
    token.write_text(deployment.manage("device", "reissue", central.name))
    if way == "anchor join":
        said = remarks("join", token, "--rejoin")
        restart()
    else:
        sidecar.command += ["--rejoin"]
        restart()
        said = sidecar.log()
    assert "run `anchor tls export` again" in said
    assert set(service_faults(central, sidecar)) == {"authority_untrusted", "other_authority"}
    export = ["tls", "export", central.directory / "anchor"]
    trusted = central.directory / "anchor/ca.pem"
    old = trusted.read_text()
    assert "replaces an earlier" in remarks(*export)
    new = trusted.read_text()

    def wait_faults(*reasons):
        # The stream that failed before the export is remembered for a while.
        expected = {*reasons, "server_down"}
        wait_for(
            f"the doctor to find {reasons}",
            lambda: {*service_faults(central, sidecar), "server_down"} == expected,
        )

    trusted.write_text(old + new)
    wait_faults("other_authority")
    trusted.write_text(new)
    wait_faults()
    assert "replaces" not in remarks(*export)
    central.run("ovn-appctl", "-t", central.directory / "ovnsb_db.ctl", "ovsdb-server/reconnect")
    hv1.wait_applied(ovn.change())

    # The new key lasts through a restart, and the database refuses what the stolen one signs.
    restart()
    hv1.wait_applied(ovn.change())
    refusals = sidecar.log().count("does not trust")
    key.write_bytes(stolen)
    restart()
    wait_for("a refusal", lambda: sidecar.log().count("does not trust") > refusals)


def test_a_server_that_speaks_no_tls_is_not_said_to_trust_the_sidecar(cleanup, tmp_path):
    ovn = Ovn(tmp_path, cleanup)
    protected = ProtectedOvn(ovn)
    central, sidecar = ovn.centrals[0], protected.sidecars["central1"]
    row = ovn.sbctl("--bare", "--columns=_uuid", "list", "Connection").split()[0]
    target = ovn.sbctl("get", "Connection", row, "target")
    ovn.sbctl("set", "Connection", row, "target=" + target.replace("pssl", "ptcp"))

    def is_unknown():
        with central.net:
            return "did not say" in anchor("doctor", "--state", sidecar.state, status=None).stdout

    wait_for("the doctor's warning", is_unknown)


def test_the_exported_files_go_to_the_folders_owner(deployment, tmp_path):
    folder, address = tmp_path / "out", free_address()
    folder.mkdir()
    os.chown(folder, 4242, 4242)
    with pytest.raises(Failure, match=r"status 5:\n.*--identify SERVICE=tls"):
        run(anchor_binary(), "tls", "export", folder, "--state", tmp_path)
    token = deployment.enrol("controller", "c0", "--address", address)
    options = ["--no-openflow", "--offer=db=127.0.0.1:642", "--identify=db=tls"]
    sidecar = deployment.sidecar("controller", token, address, *options)

    run(anchor_binary(), "tls", "export", folder, "--state", sidecar.state)

    assert {it.name: (it.stat().st_uid, it.stat().st_mode & 0o777) for it in folder.iterdir()} == {
        "ca.pem": (4242, 0o644),
        "server.pem": (4242, 0o600),
    }


def test_a_chassis_on_the_leader_outlives_it_and_keeps_its_role(cleanup, tmp_path):
    ovn = Ovn(tmp_path, cleanup, members=3)
    protected = ProtectedOvn(ovn)
    hv1, hv2 = ovn.add_chassis("hv1"), ovn.add_chassis("hv2")
    protected.protect(hv1)
    protected.protect(hv2)
    hv1.wait_pings(hv2)
    leader = ovn.leader()
    ovn.steer(hv1, protected.remotes(hv1), leader)

    leader.database.kill()
    change = ovn.change()

    for chassis in (hv1, hv2):
        chassis.wait_applied(change)
        ovn.sbctl("wait-until", "Chassis_Private", chassis.name, f"nb_cfg={change}")
    hv1.wait_pings(hv2)
    assert leader.name not in Path(hv1.connections()[-1].remote).name
    with pytest.raises(Failure, match="RBAC rules"):
        protected.sbctl_as(hv1, "set", "Chassis", "hv2", "external_ids:rack=7")
