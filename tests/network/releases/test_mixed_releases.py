"""Each release ("old") and this checkout ("new") in one network, with real Open vSwitch."""

import itertools
import time

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import wait_for

# The releases of a switch's sidecar and of its controller's.
MIXED = [("old", "new"), ("new", "old")]
ALIKE = [("old", "old"), ("new", "new")]

# In 0.1.0 a sidecar gives up on a peer after 10 s of silence, and the anchor after 20 s.
IDLE_SECONDS = 22


class Network:
    """An anchor, with a group for each controller's sidecar and a bridge for each switch's."""

    def __init__(self, deployment, binaries, make_bridge, make_controller, numbers):
        self.deployment = deployment
        self.binaries = binaries
        self.make_bridge = make_bridge
        self.make_controller = make_controller
        self.numbers = numbers
        self.sidecars = {}
        self.bridges = {}

    def add_controller(self, release, *policy):
        """Both the controller and its group are named `release`."""
        self.deployment.manage("group", "set", release, *policy)
        program = self.make_controller(name=f"controller{next(self.numbers)}")
        self.sidecars[release] = self.deployment.add_controller(
            release, program.address, enrol=["--group", release], binary=self.binaries[release]
        )

    def add_switch(self, release, controller):
        """The switch is named RELEASE-CONTROLLER."""
        name = f"{release}-{controller}"
        dpid = next(self.numbers)
        self.sidecars[name] = self.deployment.add_switch(
            name, dpid, enrol=["--group", controller], binary=self.binaries[release]
        )
        self.bridges[name] = self.make_bridge(f"br{dpid}", dpid)
        self.bridges[name].dial(self.sidecars[name].address)

    def add_every_pair(self, *policy):
        for release in self.binaries:
            self.add_controller(release, *policy)
        for pair in MIXED + ALIKE:
            self.add_switch(*pair)

    def wait_working(self):
        """Until every sidecar has a link, and every bridge forwards by its controller's word."""
        for name, sidecar in self.sidecars.items():
            sidecar.wait_for(f"{name}'s link", lambda s=sidecar: s.metric("anchor_link_up"))
        for bridge in self.bridges.values():
            bridge.wait_controlled()

    def disconnects(self):
        return {name: len(bridge.disconnects()) for name, bridge in self.bridges.items()}

    def states(self):
        return {d["name"]: d["state"] for d in self.deployment.query("device", "list")}

    def wait_associations(self, count):
        """Until each switch's sidecar has made `count` more associations."""
        made = "anchor_associations_made_total"
        goals = {name: self.sidecars[name].metric(made) + count for name in self.bridges}
        wait_for(
            f"{count} more associations",
            lambda: all(self.sidecars[name].metric(made) >= goal for name, goal in goals.items()),
        )

    def revoke(self, *names):
        """Revokes switches, which must lose their controllers. Returns their bridges."""
        before = self.disconnects()
        self.deployment.manage("device", "revoke", *names)
        wait_for(
            "the channels to end", lambda: all(self.disconnects()[n] > before[n] for n in names)
        )
        for name in names:
            del self.sidecars[name]
        revoked = [self.bridges.pop(name) for name in names]
        assert not any(bridge.is_controlled() for bridge in revoked)
        assert self.disconnects() == {name: before[name] for name in self.bridges}
        return revoked

    def assert_no_alert(self):
        assert not self.deployment.manage("events", "--alerts", "--json").strip()


@pytest.fixture
def network(released, cleanup, tmp_path, bridge, controller):
    """network(anchor, manager) makes a Network of those releases, with no devices yet."""
    binaries = {"old": released, "new": anchor_binary()}
    numbers = itertools.count(1)

    def make(anchor, manager):
        deployment = Deployment(
            tmp_path / f"{anchor}-anchor", binary=binaries[anchor], manager_binary=binaries[manager]
        )
        return Network(cleanup.enter_context(deployment), binaries, bridge, controller, numbers)

    return make


@pytest.mark.parametrize(("anchor", "manager"), [*MIXED, ("new", "new")])
def test_every_pair_joins_renews_recovers_and_is_revoked(network, anchor, manager):
    net = network(anchor, manager)
    net.add_every_pair("--lease=3s")
    net.wait_working()

    before = net.disconnects()
    net.wait_associations(2)
    net.wait_working()
    assert net.disconnects() == before, "a renewal ended a channel"
    net.assert_no_alert()

    revoked = net.revoke("old-old", "new-new")
    expected = dict.fromkeys(net.sidecars, "joined") | {"old-old": "revoked", "new-new": "revoked"}
    net.deployment.destroy_anchor()
    net.deployment.recover()
    wait_for("the devices to follow", lambda: net.states() == expected)
    net.wait_associations(1)
    net.wait_working()
    assert not any(bridge.is_controlled() for bridge in revoked)

    net.revoke("old-new", "new-old")


def test_no_channel_or_link_of_any_mix_ends_while_idle(network):
    networks = [network(anchor, manager) for anchor, manager in MIXED]
    for net in networks:
        net.add_every_pair()
    for net in networks:
        net.wait_working()

    def history(net):
        links = [sidecar.log().count("linked to the anchor") for sidecar in net.sidecars.values()]
        assert all(links)
        return net.disconnects(), links

    def messages(net):
        return [s.metric("anchor_openflow_messages_total") for s in net.sidecars.values()]

    # No probes, and none of the hosts' own packets, such as IPv6's router solicitations.
    bridges = [bridge for net in networks for bridge in net.bridges.values()]
    for bridge in bridges:
        bridge.ovs.vsctl("set", "Controller", bridge.name, "inactivity_probe=0")
        bridge.ovs.ofctl("add-flow", bridge.name, "priority=65535,actions=drop")
    before = [history(net) for net in networks]

    def stay_idle():
        counts = [messages(net) for net in networks]
        time.sleep(IDLE_SECONDS)
        return counts == [messages(net) for net in networks]

    wait_for("a spell with no OpenFlow message", stay_idle)
    assert [history(net) for net in networks] == before

    for bridge in bridges:
        bridge.ovs.ofctl("--strict", "del-flows", bridge.name, "priority=65535")
    for net in networks:
        net.wait_working()
        net.assert_no_alert()


def test_each_daemon_is_upgraded_in_place_and_rolled_back_on_the_same_state(
    network, released, last_release
):
    net = network("old", "old")
    net.add_controller("old")
    net.add_switch("old", "old")
    net.wait_working()

    def move_to(release):
        net.deployment.manager_binary = net.binaries[release]
        states = net.states()
        for daemon in [net.deployment.anchor, *net.sidecars.values()]:
            daemon.restart_as(net.binaries[release])
            net.wait_working()
        assert net.states() == states

    move_to("new")
    # The old release must also open what the new one made from nothing, and keep its revocations.
    net.add_controller("new")
    net.add_switch("new", "old")
    net.add_switch("new", "new")
    net.wait_working()
    [revoked] = net.revoke("new-new")

    move_to("old")
    assert net.states()["new-new"] == "revoked"
    assert not revoked.is_controlled()
    net.add_switch("old", "new")
    net.wait_working()
    if released == last_release:
        net.assert_no_alert()
        return
    # The manager went back first, and so met the new anchor without the key exchange.
    [alert] = net.deployment.manage("events", "--alerts").splitlines()
    assert "exchange_stopped main" in alert


def test_a_name_that_is_brought_back_outlives_a_manager_that_keeps_no_names(
    deployment, released, tmp_path
):
    def state():
        return deployment.query("device", "show", "s1")["state"]

    deployment.enrol("switch", "s1", "--dpid=0x1")
    deployment.manage("device", "revoke", "s1")
    deployment.manage("manager", "backup", tmp_path / "backup")
    deployment.manager_binary = released
    assert state() == "revoked"
    deployment.enrol("switch", "s1", "--dpid=0x1")
    deployment.manager_binary = anchor_binary()
    deployment.manage("manager", "restore", tmp_path / "backup")
    assert state() == "pending"
