"""`anchor doctor` passes no bridge that is unprotected or broken, and its cures work as printed."""

import json
import socket
from types import SimpleNamespace

import pytest

from anchor_mininet.process import PATIENCE, free_address, is_listening, run, wait_for
from cures import carry_out, commands
from device import anchor, attach
from harness import require


class Switch(SimpleNamespace):
    def report(self, *options):
        arguments = ["doctor", "--state", self.s1.state, "--json", *options]
        done = anchor(*arguments, status=None, **self.ovs.variables)
        report = json.loads(done.stdout)
        assert done.returncode == (0 if report["ok"] else 1)
        return report

    def faults(self):
        print(found := [it for it in self.report()["findings"] if it["reason"]])
        return found

    def finds(self, reason, status="problem"):
        def matching():
            found = [it for it in self.faults() if it["check"] in ("bridge", "ovsdb")]
            return next((it for it in found if it["reason"] == reason), None)

        finding = wait_for(f"the doctor to find {reason}", matching)
        assert finding["status"] == status
        return finding

    def follow(self, finding):
        variables = self.ovs.variables | {"ANCHOR_MANAGER": str(self.deployment.manager)}
        assert commands(finding["cure"])
        for command in commands(finding["cure"]):
            carry_out(command, self.deployment.directory, **variables)

    def cure(self, reason, status="problem"):
        self.follow(finding := self.finds(reason, status))
        wait_for("the cure to work", lambda: self.report()["ok"])
        assert reason not in [it["reason"] for it in self.faults() if it["check"] != "channels"]
        return finding

    def add_row(self, target, *columns):
        create = ["--id=@c", "create", "Controller", f'target="{target}"', *columns]
        self.ovs.vsctl("--", *create, "--", "add", "Bridge", "br0", "controller", "@c")


@pytest.fixture
def switch(deployment, controller, ovs, bridge):
    """br0 is attached and sound. Datapath 2 is enrolled too."""
    plain = controller()
    deployment.add_controller("c0", plain.address)
    s1, br0 = deployment.add_switch("s1", 1, 2), bridge("br0", 1)
    br0.dial(s1.address)
    made = Switch(deployment=deployment, ovs=ovs, s1=s1, br0=br0, plain=plain)
    wait_for("a clean report", lambda: not made.faults())
    return made


def test_each_way_around_the_sidecar(switch, controller):
    ovs = switch.ovs
    switch.add_row(f"tcp:{controller(name='other').address}")
    assert "br0: it also obeys" in switch.cure("second_controller")["detail"]
    switch.add_row("tcp:192.0.2.9", "type=service")
    switch.cure("second_controller")
    switch.add_row("ptcp:7001")
    assert is_listening("127.0.0.1:7001")
    switch.cure("open_listener")
    assert not is_listening("127.0.0.1:7001")
    ovs.vsctl("del-fail-mode", "br0")
    switch.cure("standalone")
    # As a killed `attach` leaves it.
    marks = "{anchor-format=1,anchor-added=sidecar}"
    switch.br0.dial("unix:anchor-is-attaching", external_ids=marks)
    switch.cure("interrupted")

    ovs.vsctl("set-manager", "ptcp:6640", "ptcp:6641:127.0.0.1")
    switch.cure("ovsdb_exposed")
    assert ovs.vsctl("get-manager") == "ptcp:6641:127.0.0.1"
    ovs.vsctl("set-manager", "pssl:6640")
    switch.cure("ovsdb_exposed", "warning")
    ovs.appctl("-t", "ovsdb-server", "ovsdb-server/add-remote", "ptcp:6642:[::]")
    wait_for("the port", lambda: is_listening(":6642"))
    switch.cure("ovsdb_exposed")
    wait_for("the port to close", lambda: not is_listening(":6642"))
    switch.br0.wait_controlled()


def test_bridges_beside_a_sound_one(switch, bridge):
    ovs, deployment = switch.ovs, switch.deployment
    br1 = bridge("it's", 2)
    assert "has no controller" in switch.cure("not_attached")["detail"]
    # As Neutron's agent does at each start.
    ovs.vsctl("set-controller", br1.name, f"tcp:{free_address()}")
    switch.cure("not_attached")

    ovs.vsctl("set", "Bridge", br1.name, "other_config:datapath-id=0x1")
    switch.finds("duplicate_dpid")
    ovs.vsctl("remove", "Bridge", br1.name, "other_config", "datapath-id")
    switch.cure("foreign_dpid")
    switch.cure("unfixed_dpid", "warning")
    ovs.vsctl("set", "Bridge", br1.name, "protocols=OpenFlow10")
    assert br1.name in switch.finds("no_channel")["detail"]
    ovs.vsctl("del-br", br1.name)

    bridge("br2", 7).dial("192.0.2.9:6653")
    switch.cure("not_attached")
    assert len(deployment.query("device", "show", "s1")["dpids"]) == 3
    listed = anchor("ovs", "list", "--state", switch.s1.state, **ovs.variables)
    assert listed.stdout == "br0\nbr2\n"


def test_bridges_that_need_no_sidecar_pass(switch, bridge):
    ovs = switch.ovs
    bridge("br-int", 2)
    bridge("br-plain", 8)
    bridge("br-local", 9).dial(free_address())
    ovs.vsctl("set", "Open_vSwitch", ".", 'external_ids:ovn-remote="tcp:127.0.0.1:6642"')
    assert switch.faults() == []
    assert "br-int: it is OVN's" in json.dumps(switch.report())
    ovs.vsctl("set", "Open_vSwitch", ".", 'external_ids:ovn-remote="tcp:192.0.2.9:6642"')
    switch.finds("plain_southbound", "warning")


def test_a_chassis_that_cannot_use_its_southbound_database(switch, tmp_path):
    def set_ids(*ids):
        switch.ovs.vsctl("set", "Open_vSwitch", ".", *(f"external_ids:{it}" for it in ids))

    switch.s1.stop()
    switch.s1.command.append(f"--reach=sb=unix:{tmp_path}/sb.sock")
    switch.s1.start()
    set_ids(f'ovn-remote="unix:{tmp_path}/mistyped.sock"', "system-id=S1")
    switch.finds("no_southbound")
    set_ids(f'ovn-remote="unix:{tmp_path}/sb.sock"')
    switch.finds("chassis_name", "warning")
    set_ids("system-id=s1")
    assert [it for it in switch.faults() if it["check"] == "ovsdb"] == []


@pytest.mark.parametrize("source", ["database", "file", "option"])
def test_a_chassis_has_the_name_and_the_remote_that_ovn_controller_uses(
    switch, source, daemon, tmp_path
):
    def set_ids(*ids):
        switch.ovs.vsctl("set", "Open_vSwitch", ".", *(f"external_ids:{it}" for it in ids))

    require("ovn-controller")
    switch.s1.stop()
    switch.s1.command.append(f"--reach=sb=unix:{tmp_path}/sb.sock")
    switch.s1.start()
    set_ids(f'ovn-remote="unix:{tmp_path}/sb.sock"', "system-id=database")
    set_ids("ovn-bridge-datapath-type=netdev")
    if source != "database":
        (tmp_path / "system-id-override").write_text("file\n")
    switch.ovs.variables["OVN_RUNDIR"] = str(tmp_path)
    env = switch.ovs.env | {"OVN_RUNDIR": str(tmp_path), "OVN_SYSCONFDIR": str(tmp_path)}
    options = ["-n", "option"] * (source == "option")
    ovn = daemon("ovn-controller", ["ovn-controller", "--pidfile", *options], env)
    ovn.wait_for("its first dial", lambda: "sb.sock: connecting" in ovn.log())
    assert f'"{source}"' in switch.finds("chassis_name", "warning")["detail"]

    # The test's network has no route there.
    set_ids(f'ovn-remote-{source}="tcp:192.0.2.1:6642"')
    ovn.wait_for("a plain dial", lambda: "tcp:192.0.2.1:6642: connecting" in ovn.log())
    assert f"ovn-remote-{source} " in switch.finds("plain_southbound", "warning")["detail"]
    set_ids(f'ovn-remote-{source}="unix:{tmp_path}/none"', 'ovn-remote="tcp:192.0.2.1:6642"')
    assert f"ovn-remote-{source} " in switch.finds("no_southbound")["cure"]
    assert "plain_southbound" not in [it["reason"] for it in switch.faults()]


def test_a_database_that_cannot_be_read_is_not_passed_in_silence(switch, tmp_path):
    elsewhere = anchor("doctor", "--state", switch.s1.state, OVS_RUNDIR=str(tmp_path))
    assert "no bridge was checked" in elsewhere.stdout
    assert switch.report("--db", tmp_path / "none")["first_problem"]["reason"] == "not_checked"
    switch.ovs.vsctl("del-fail-mode", "br0")
    cure = switch.report("--db", switch.ovs.directory / "db.sock")["first_problem"]["cure"]
    carry_out(*commands(cure), tmp_path, OVS_RUNDIR=str(tmp_path))
    assert switch.report()["ok"]


def test_in_band_paths_that_are_missing_or_have_become_tls(switch, tmp_path):
    ovs, deployment = switch.ovs, switch.deployment
    add = ["address", "add", "--state", deployment.anchor.state]
    anchor(*add, "192.0.2.8:6650")
    wait_for(
        "an in-band path",
        lambda: "in-band path" in attach(ovs, "br0", switch.s1, "--in-band").stdout,
    )
    assert switch.faults() == []
    anchor(*add, "192.0.2.9:6650")
    assert "192.0.2.9:6650" in switch.cure("no_in_band_path")["detail"]
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    new_key = ["-newkey", "rsa:2048", "-nodes", "-keyout", key]
    run("openssl", "req", "-x509", "-subj", "/CN=s1", *new_key, "-out", certificate)

    def restart(*options):
        ovs.vswitchd.stop()
        ovs.vswitchd.command += options
        ovs.vswitchd.start()

    # With no route to the paths, no row's status can show the keys.
    ovs.vsctl("set-ssl", key, certificate, certificate)
    switch.follow(switch.finds("in_band_tls"))
    assert ovs.vsctl("get-ssl") == ""
    assert "restart ovs-vswitchd" in switch.finds("in_band_tls")["cure"]
    run("ip", "address", "add", "192.0.2.8/32", "dev", "lo")
    with socket.create_server(("192.0.2.8", 7000)) as server:
        server.settimeout(PATIENCE)
        switch.add_row("ssl:192.0.2.8:7000", "type=service")
        with server.accept()[0] as dial:
            assert dial.recv(1) == b"\x16", "ovs-vswitchd has not kept its keys"
    row = ovs.vsctl(
        "--bare", "--columns=_uuid", "find", "Controller", 'target="ssl:192.0.2.8:7000"'
    )
    ovs.vsctl("remove", "Bridge", "br0", "controller", row)
    restart()
    wait_for("the keys to be forgotten", lambda: not switch.faults())

    # These leave no trace in the database's file, like kept ones once that is compacted.
    restart(f"--private-key={key}", f"--certificate={certificate}", f"--ca-cert={certificate}")
    switch.finds("in_band_tls")


def test_status_names_a_switch_that_is_refused_for_its_datapath_id(switch):
    deployment = switch.deployment
    wait_for("a clean status", lambda: deployment.query("status")["ok"])
    switch.ovs.vsctl("set", "Bridge", "br0", "other_config:datapath-id=0x9")
    [problem] = wait_for("the problem", lambda: deployment.query("status")["problems"])
    assert f"Problem: {problem}." in deployment.manage("status")
    wait_for("the channel to go", lambda: "no bridge has a channel" in deployment.manage("status"))
    switch.follow({"cure": problem})
    assert deployment.query("status")["problems"] == []
    assert len(deployment.query("device", "show", "s1")["dpids"]) == 2
    wait_for("a clean status", lambda: deployment.query("status")["ok"])


def test_a_revoked_switch_comes_back(switch):
    switch.deployment.manage("device", "revoke", "s1")
    wait_for("the news", lambda: "revoked" in [it["reason"] for it in switch.faults()])
    problem = switch.report()["first_problem"]
    assert problem["cure"].startswith("if it was reissued, join with that token")
    assert "stop the sidecar" in problem["cure"] and "start the sidecar again" in problem["cure"]
    switch.s1.stop()
    switch.follow(problem)
    switch.s1.start()
    switch.br0.wait_controlled()
    wait_for("a clean report", lambda: not switch.faults())
