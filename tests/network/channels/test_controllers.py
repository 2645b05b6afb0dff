"""Open vSwitch and real controllers, through the sidecars."""

import socket

import pytest

from anchor_mininet.process import free_address, wait_for
from scripted import Connection, ScriptedController


@pytest.mark.parametrize("version", ["1.0", "1.3", "1.5"])
@pytest.mark.parametrize("kind", ["ryu", "os-ken", "ovs-testcontroller"])
def test_a_controller_programs_a_switch(deployment, controller, bridge, kind, version):
    deployment.add_controller("c0", controller(kind, version).address)
    s1 = bridge("s1", 1, version)
    s1.dial(deployment.add_switch("s1", 1).address)

    s1.wait_controlled()
    wait_for("a learned flow", lambda: any("output:" in flow for flow in s1.flows()))


def test_a_dump_of_10000_flows_equals_a_direct_one(cleanup, deployment, ovs, bridge):
    c0 = ScriptedController(cleanup)
    deployment.add_controller("c0", c0.address)
    bridge("s1", 1).dial(deployment.add_switch("s1", 1).address, inactivity_probe=0)
    protected = c0.accept()
    flows = (f"cookie={n},tcp,tp_dst={n},actions=output:{n % 2 + 1}\n" for n in range(10_000))
    ovs.ofctl("--bundle", "add-flows", "s1", "-", stdin="".join(flows))

    with socket.socket(socket.AF_UNIX) as stream:
        stream.connect(str(ovs.directory / "s1.mgmt"))
        direct = Connection(stream).dump_flows()

    assert len(set(direct)) == 10_000
    assert protected.dump_flows() == direct


def test_several_bridges_share_one_sidecar(deployment, controller, bridge):
    deployment.add_controller("c0", controller("os-ken").address)
    sidecar = deployment.add_switch("host1", 1, 2, 3)
    bridges = [bridge("br1", 1, "1.0"), bridge("br2", 2, "1.3"), bridge("br3", 3, "1.5")]
    for each in bridges:
        each.dial(sidecar.address)
    for each in bridges:
        each.wait_controlled()

    leaving, *staying = bridges
    before = [each.disconnects() for each in staying]
    leaving.dial()
    assert not leaving.is_controlled()
    for each in staying:
        each.wait_controlled()
    assert [each.disconnects() for each in staying] == before


def test_both_plain_legs_can_be_unix_sockets(deployment, controller, ovs, bridge, tmp_path):
    deployment.add_controller("c0", controller(address=f"unix:{tmp_path}/c0.sock").address)
    # Open vSwitch dials only sockets in its run directory.
    sidecar = deployment.add_switch("s1", 1, listen=f"unix:{ovs.directory}/anchor.sock")
    s1 = bridge("s1", 1)
    s1.dial(sidecar.address)
    s1.wait_controlled()

    # A killed sidecar leaves its socket file behind.
    sidecar.kill()
    assert not s1.is_controlled()
    sidecar.start()
    s1.wait_controlled()


def test_every_leg_can_be_ipv6(deployment, controller, bridge):
    c0 = controller(address=free_address("[::1]"))
    deployment.add_controller("c0", c0.address, address=free_address("[::1]"))
    s1 = bridge("s1", 1)
    s1.dial(deployment.add_switch("s1", 1, listen=free_address("[::1]")).address)
    s1.wait_controlled()


def test_a_foreign_datapath_id_is_refused_and_its_owner_unharmed(deployment, controller, bridge):
    # Left to itself, os-ken would evict the owner for the newcomer.
    c0 = controller("os-ken")
    sidecar = deployment.add_controller("c0", c0.address)
    owner = bridge("owner", 1)
    owner.dial(deployment.add_switch("owner", 1).address)
    owner.wait_controlled()
    disconnects, greetings = owner.disconnects(), c0.log().count("0000000000000001 connected")

    impostor = bridge("impostor", 1)
    impostor.dial(deployment.add_switch("impostor", 2).address)
    sidecar.wait_for(
        "two refusals",
        lambda: sidecar.metric("anchor_refusals_total", reason="foreign_dpid") >= 2,
    )

    assert "impostor" in sidecar.wait_log("datapath ID")
    assert not impostor.is_controlled()
    owner.wait_controlled()
    assert owner.disconnects() == disconnects
    assert c0.log().count("0000000000000001 connected") == greetings > 0
