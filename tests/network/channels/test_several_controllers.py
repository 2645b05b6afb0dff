"""Open vSwitch with more than one controller: roles, and failover."""

import time

from anchor_mininet.process import free_address, wait_for
from scripted import ScriptedController

IS_SLAVE = (1, 10)  # OFPET_BAD_REQUEST, OFPBRC_IS_SLAVE


def test_pinned_listeners_carry_a_change_of_master(cleanup, deployment, bridge):
    c0, c1 = ScriptedController(cleanup), ScriptedController(cleanup)
    deployment.add_controller("c0", c0.address)
    deployment.add_controller("c1", c1.address)
    to_c0, to_c1 = free_address(), free_address()
    deployment.add_switch("s1", 1, listen=f"{to_c0}=c0", options=["--listen", f"{to_c1}=c1"])
    s1 = bridge("s1", 1)
    s1.dial(to_c0, to_c1, inactivity_probe=0)
    first, second = c0.accept(), c1.accept()

    assert (first.role("master", 1), second.role("slave", 1)) == ("master", "slave")
    assert (first.add_drop_flow(101), second.add_drop_flow(102)) == (None, IS_SLAVE)

    assert (second.role("master", 2), first.role()) == ("master", "slave")
    assert (first.add_drop_flow(201), second.add_drop_flow(202)) == (IS_SLAVE, None)
    assert sorted(flow.split()[0] for flow in s1.flows()) == ["priority=101", "priority=202"]


def test_a_switch_fails_over_when_only_the_controller_dies(deployment, controller, bridge):
    standby, preferred = controller("os-ken", name="standby"), controller(name="preferred")
    deployment.add_controller("standby", standby.address, enrol=["--priority", 2])
    sidecar = deployment.add_controller("preferred", preferred.address, enrol=["--priority", 1])
    wait_for(
        "both controllers to be online",
        lambda: [device["online"] for device in deployment.query("device", "list")] == [True] * 2,
    )
    s1 = bridge("s1", 1)
    s1.dial(deployment.add_switch("s1", 1).address, max_backoff=8000)  # Open vSwitch's default
    s1.wait_controlled()
    assert "connected" not in standby.log()

    before, killed = len(s1.connects()), time.time()
    preferred.kill()
    standby.wait_log("switch 0000000000000001 connected")
    s1.wait_controlled()

    assert sidecar.process.poll() is None
    reconnected, *_ = wait_for("the log of the new connection", lambda: s1.connects()[before:])
    print(f"Open vSwitch had the standby's HELLO {reconnected - killed:.2f} s after the kill")
