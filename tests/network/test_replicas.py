"""Three anchors on three etcd members. How long a failover takes is for scripts/bench to say."""

import signal
import threading
import time

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import Failure, run, wait_for
from anchor_mininet.replicas import EtcdCluster, Host, Replicas, greeted
from harness import require_etcd
from scripted import ECHO_REPLY, ECHO_REQUEST, ScriptedController


class Echoes(threading.Thread):
    """Steady load on one connection. It ends for good if that connection does."""

    def __init__(self, connection):
        super().__init__(daemon=True)
        self.connection, self.count, self.wanted = connection, 0, True
        self.start()

    def run(self):
        while self.wanted:
            body = self.count.to_bytes(8, "big") * 16
            self.connection.send(ECHO_REQUEST, body)
            assert self.connection.receive(ECHO_REPLY)[1] == body
            self.count += 1
            time.sleep(0.002)

    def check(self):
        before = self.count
        wait_for("more echoes", lambda: self.count > before + 10 or not self.is_alive())
        assert self.is_alive(), "the channel dropped"

    def stop(self):
        self.wanted = False
        self.join()


class Network:
    """Each anchor and each member has a host. A real switch is loaded from before the migration."""

    def __init__(self, cleanup, tmp_path, lan, bridge, controller):
        self.etcd_hosts, hosts = ([lan.host() for _ in range(3)] for _ in range(2))
        members = [Host(host.ip, host) for host in self.etcd_hosts]
        self.etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", members))
        with hosts[0]:
            self.deployment = Deployment(tmp_path / "anchor", f"{hosts[0].ip}:6650")
        cleanup.enter_context(self.deployment)

        scripted = ScriptedController(cleanup)
        self.deployment.manage("group", "set", "loaded")
        self.deployment.add_controller("loaded", scripted.address, enrol=["--group=loaded"])
        sidecar = self.deployment.add_switch("s1", 1, enrol=["--group=loaded"])
        bridge("s1", 1).dial(sidecar.address)
        self.load = Echoes(scripted.accept())
        cleanup.callback(self.load.stop)
        self.deployment.add_controller("c0", controller().address)
        self._dpid = 1

        options = ["--etcd", ",".join(self.etcd.urls)]
        hosts = [Host(host.ip, host) for host in hosts]
        self.replicas = Replicas(self.deployment, options, hosts, ["--step-key-every=2s"])

    def idle_switch(self):
        """A linked sidecar that has no association yet."""
        self._dpid += 1
        sidecar = self.deployment.add_switch(f"s{self._dpid}", self._dpid)
        sidecar.name = f"s{self._dpid}"
        sidecar.wait_for("a link", lambda: sidecar.metric("anchor_link_up"))
        return sidecar


@pytest.fixture
def network(cleanup, tmp_path, lan, bridge, controller):
    require_etcd()
    return Network(cleanup, tmp_path, lan, bridge, controller)


def test_losing_the_leader_drops_no_channel_and_no_acknowledged_change(network):
    deployment, replicas = network.deployment, network.replicas

    def cable(state):
        return lambda leader: run("ip", "link", "set", replicas.hosts[leader].namespace.port, state)

    def routes_to_etcd(verb):
        def change(leader):
            for host in network.etcd_hosts:
                replicas.hosts[leader].namespace.run("ip", "route", verb, "blackhole", host.ip)

        return change

    def send(number):
        return lambda leader: leader.process.send_signal(number)

    for name, fail, mend in [
        ("killed", lambda leader: leader.kill(), replicas.start),
        ("frozen", send(signal.SIGSTOP), send(signal.SIGCONT)),
        ("unplugged", cable("down"), cable("up")),
        ("cut-from-etcd", routes_to_etcd("add"), routes_to_etcd("delete")),
    ]:
        old = replicas.leader()
        waiting, doomed = network.idle_switch(), network.idle_switch()
        token = deployment.enrol("controller", name, "--address=192.0.2.99:1", "--group=loaded")
        doomed.kill()
        deployment.manage("device", "revoke", doomed.name)
        fail(old)

        wait_for(f"an association with the leader {name}", lambda s=waiting: greeted(s.address))
        # The manager would mend a loss from its roster, so ask the devices first.
        doomed.start()
        doomed.wait_log("revoked")
        assert not greeted(doomed.address)
        run(anchor_binary(), "join", token, "--state", token.with_suffix(".state"))
        deployment.manage("device", "revoke", name)

        replicas.leader(but=old)
        mend(old)
        replicas.wait_whole()
        assert replicas.metric(old, "anchor_serving") == 0
        assert replicas.metric(old, "anchor_links") == 0
        network.load.check()
        waiting.stop()
        doomed.stop()


def test_without_a_quorum_the_anchors_grant_nothing_say_why_and_resume(network):
    replicas, waiting = network.replicas, network.idle_switch()
    for member in network.etcd.members[1:]:
        member.kill()
    # The leader cannot know yet, and still must not grant.
    assert not greeted(waiting.address, timeout=5)
    for replica in replicas.hosts:
        replica.wait_log("not serving: etcd has no quorum")
        assert replicas.metric(replica, "anchor_serving") == 0
    assert not greeted(waiting.address, timeout=1)
    with pytest.raises(Failure, match=r"(?s)status 3.*no quorum"):
        replicas.status()
    network.load.check()

    with network.etcd_hosts[1]:
        network.etcd.members[1].start()
    wait_for("an association", lambda: greeted(waiting.address))
    assert [bool(member["problem"]) for member in replicas.status()["etcd"]] == [False, False, True]
    network.load.check()


def test_a_frozen_etcd_leader_is_passed_over(network):
    waiting = network.idle_switch()
    network.etcd.members[network.etcd.leader()].process.send_signal(signal.SIGSTOP)
    wait_for("an association", lambda: greeted(waiting.address))
    network.replicas.leader()
    network.replicas.wait_whole()
    network.idle_switch()
    network.load.check()


def test_a_replicated_anchor_is_recovered_and_replicated_again(cleanup, tmp_path, controller):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd"))
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor"))
    options = ["--etcd", ",".join(etcd.urls)]
    lost = Replicas(deployment, options)
    deployment.add_controller("c0", controller().address)
    switch = deployment.add_switch("s1", 1)
    wait_for("an association", lambda: greeted(switch.address))
    for replica in lost.hosts:
        replica.kill()

    deployment.recover()
    wait_for("the devices to follow", lambda: is_recovered(deployment))
    with pytest.raises(Failure, match=r"(?s)status 4.*another --etcd-prefix"):
        Replicas(deployment, options)
    replicas = Replicas(deployment, [*options, "--etcd-prefix=/recovered"])
    wait_for("the devices to link", lambda: deployment.anchor.metric("anchor_links") >= 2)
    deployment.anchor.stop()
    second = replicas.leader()
    switch.wait_log(f"linked to the anchor at {second.address}")
    wait_for("an association", lambda: greeted(switch.address))
    assert switch.metric("anchor_associations_made_total") == 2


def is_recovered(deployment):
    return {device["state"] for device in deployment.query("device", "list")} == {"joined"}
