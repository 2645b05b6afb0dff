"""Three anchors on three etcd members. How long a failover takes is for scripts/bench to say."""

import signal
import socket
import subprocess
import threading
import time
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import PATIENCE, Failure, run, wait_for
from anchor_mininet.replicas import (
    FAULTS,
    LOOPBACK,
    EtcdCluster,
    Replicas,
    fault,
    greeted,
    inventory,
)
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
        members, hosts = ([lan.host() for _ in range(3)] for _ in range(2))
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


def test_a_standby_answers_looks_on_one_connection_and_closes_it_to_take_over(cleanup, tmp_path):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", LOOPBACK[:1]))
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor"))
    replicas = Replicas(deployment, ["--etcd", ",".join(etcd.urls)], LOOPBACK[:2])
    leader = replicas.leader()
    (standby,) = (replica for replica in replicas.hosts if replica is not leader)
    host, _, port = standby.address.rpartition(":")
    fetch, not_serving = b"ANCR\1\0\x13\x82\x07\x50" + bytes(16), b"ANCR\1\0\3\x82\0\x0f"
    with socket.create_connection((host, int(port)), PATIENCE) as sidecar:
        for _ in range(2):
            sidecar.sendall(fetch)
            assert sidecar.recv(100) == not_serving
        leader.stop()
        # Sooner than the standby would give up a silent caller.
        sidecar.settimeout(25)
        assert sidecar.recv(100) == b""


def test_losing_the_leader_drops_no_channel_and_no_acknowledged_change(network):
    deployment, replicas = network.deployment, network.replicas
    for number, name in enumerate(FAULTS):
        old = replicas.leader()
        waiting, doomed = network.idle_switch(), network.idle_switch()
        doomed.kill()
        deployment.manage("device", "revoke", doomed.name)
        token = deployment.enrol("switch", f"late{number}", f"--dpid={0x100 + number:#x}")

        with fault(name, old, replicas, network.etcd):
            wait_for(f"an association with the leader {name}", partial(greeted, waiting.address))
            # A manager would mend a loss from its roster, so only devices ask.
            doomed.start()
            doomed.wait_log("revoked")
            assert not greeted(doomed.address)
            run(anchor_binary(), "join", token, "--state", token.with_suffix(".state"))
            replicas.leader(but=old)

        replicas.wait_whole()
        assert replicas.metric(old, "anchor_serving") == 0
        # Its one association is the new leader's, so nothing that the old one decided got out.
        assert waiting.metric("anchor_associations_made_total") == 1
        assert f'event="grant" device="{waiting.name}"' in deployment.anchor.log()
        network.load.check()
        waiting.stop()
        doomed.stop()


def test_without_a_quorum_the_anchors_grant_nothing_say_why_and_resume(network):
    replicas, members = network.replicas, network.etcd.members
    frozen, waiting = network.etcd.leader(), network.idle_switch()
    members[frozen].process.send_signal(signal.SIGSTOP)
    wait_for("an association on two members", partial(greeted, waiting.address))
    replicas.wait_whole()

    killed, waiting = (frozen + 1) % 3, network.idle_switch()
    members[killed].kill()
    # The leader cannot know yet, and still must not grant.
    assert not greeted(waiting.address, timeout=3)
    for replica in replicas.hosts:
        replica.wait_log("not serving: etcd has no quorum")
        wait_for("it to stop", lambda r=replica: not replicas.metric(r, "anchor_serving"))
    assert not greeted(waiting.address, timeout=1)
    with pytest.raises(Failure, match=r"(?s)status 3.*no quorum"):
        replicas.status()
    network.load.check()

    network.etcd.start(killed)
    wait_for("an association", lambda: greeted(waiting.address))
    assert replicas.status()["etcd"][frozen]["problem"] == "no answer"
    network.load.check()


def test_an_import_is_all_or_nothing_when_the_leader_dies_in_the_middle(cleanup, tmp_path):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd"))
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor"))
    replicas = Replicas(deployment, ["--etcd", ",".join(etcd.urls)])
    command = ["device", "import", inventory(tmp_path, 10_000), "--tokens", tmp_path / "tokens"]

    def start(*command, **options):
        process = cleanup.enter_context(subprocess.Popen(command, **options))
        cleanup.callback(process.kill)
        return process

    def enrolled():
        leader = replicas.leader()
        leader.wait_for("its figures", lambda: is_ready(leader))
        return leader.metric("anchor_devices")

    watch = ["timeout", PATIENCE, "etcdctl", "--endpoints", etcd.urls[0], "watch", "--prefix", "/"]
    writes = start(*map(str, watch), stdout=subprocess.PIPE)
    manager = start(anchor_binary(), *command, "--manager", deployment.manager)
    assert len(writes.stdout.read(1 << 20)) == 1 << 20
    replicas.leader().kill()
    manager.kill()
    writes.terminate()
    assert enrolled() in (0, 10_000)

    deployment.manage(*command)
    replicas.leader().kill()
    assert enrolled() == 10_000
    run(anchor_binary(), "join", tmp_path / "tokens/s10000.token", "--state", tmp_path / "s")


def is_ready(anchor):
    host, _, port = anchor.metrics_address.rpartition(":")
    with closing(HTTPConnection(host, int(port), timeout=PATIENCE)) as page:
        page.request("GET", "/readyz")
        return page.getresponse().status == 200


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
