"""A switch's own database through the sidecars, in both directions."""

import json
import socket
from contextlib import suppress

import pytest

from anchor_mininet.deployment import Deployment
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import PATIENCE, Failure, run, wait_for
from device import anchor


@pytest.fixture
def site(cleanup, lan, tmp_path):
    """Makes this the host of a controller. Returns the deployment, a switch host, and its OVS."""
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", f"{lan.ip}:6650"))
    deployment.manage("group", "set", "default", "--allow-service=ovsdb", "--allow-service=mgmt")
    address = f"{lan.ip}:6654"
    token = deployment.enrol("controller", "c0", "--address", address)
    services = ["--reach=ovsdb@s1=127.0.0.1:16640", "--offer=mgmt=tcp:127.0.0.1:6640"]
    deployment.sidecar("controller", token, address, "--no-openflow", *services)
    host, token = lan.host(), deployment.enrol("switch", "s1", "--no-openflow")
    with host:
        ovs = OpenVSwitch(tmp_path / "ovs")
        cleanup.callback(ovs.stop)
        ovs.appctl(
            *["-t", "ovsdb-server", "ovsdb-server/add-remote"],
            "db:Open_vSwitch,Open_vSwitch,manager_options",
        )
        services = [f"--offer=ovsdb=unix:{ovs.directory}/db.sock", "--reach=mgmt=127.0.0.1:6640"]
        deployment.sidecar("switch", token, "127.0.0.1:6640", "--no-openflow", *services)
    return deployment, host, ovs


def vsctl_from_afar(*arguments):
    return run("ovs-vsctl", "--db=tcp:127.0.0.1:16640", *arguments).strip()


def test_ovs_vsctl_reaches_a_switch_that_has_no_open_port_until_that_is_denied(site):
    deployment, host, ovs = site
    vsctl_from_afar("--retry", "--timeout=50", "show")
    vsctl_from_afar("add-br", "br7", "--", "set", "Bridge", "br7", "datapath_type=netdev")
    assert ovs.vsctl("list-br") == "br7"
    # Larger than a frame, each way.
    note = "0123456789" * 10_000
    vsctl_from_afar("br-set-external-id", "br7", "note", note)
    assert vsctl_from_afar("br-get-external-id", "br7", "note") == note
    listeners = [line.split()[3] for line in host.run("ss", "-Hltn").splitlines()]
    assert {address.rpartition(":")[0] for address in listeners} == {"127.0.0.1"}

    deny = ["group", "set", "default", "--manager", deployment.manager, "--deny-service"]
    assert "default did not allow ovdsb" in anchor(*deny, "ovdsb").stderr
    assert "did not allow" not in anchor(*deny, "ovsdb").stderr

    def is_refused():
        try:
            vsctl_from_afar("list-br")
        except Failure:
            return True

    wait_for("the service to be refused", is_refused)


def test_set_manager_reaches_a_listener_on_the_controllers_host_until_revoked(site):
    deployment, _, ovs = site
    # With no probes, only the revocation can end a session.
    ovs.vsctl("--inactivity-probe=0", "set-manager", "tcp:127.0.0.1:6640")
    # Here ovs-vsctl is the manager: it listens, and the switch's database dials.
    manager = ["ovs-vsctl", "--db=ptcp:6640:127.0.0.1", "--timeout=50"]
    run(*manager, "set", "Open_vSwitch", ".", "external_ids:managed=yes")
    assert ovs.vsctl("get", "Open_vSwitch", ".", "external_ids:managed").strip('"') == "yes"

    with socket.create_server(("127.0.0.1", 6640)) as listener:
        listener.settimeout(PATIENCE)
        with listener.accept()[0] as session:
            session.settimeout(PATIENCE)
            session.sendall(json.dumps({"id": 1, "method": "list_dbs", "params": []}).encode())
            assert b"Open_vSwitch" in session.recv(4096)
            deployment.manage("device", "revoke", "s1")
            with suppress(ConnectionResetError):
                while session.recv(4096):
                    pass
