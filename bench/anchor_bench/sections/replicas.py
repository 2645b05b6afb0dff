"""How long new associations wait when the serving anchor fails, and what a device costs on etcd."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from anchor_mininet.deployment import AnchorDaemon, Deployment
from anchor_mininet.namespaces import Lan, Namespace
from anchor_mininet.process import Failure, free_address, wait_for
from anchor_mininet.replicas import (
    FAULTS,
    LOOPBACK,
    EtcdCluster,
    Replicas,
    fault,
    greeted,
    inventory,
)

from ..figures import number, table
from ..load import Program, start_controller
from ..pairs import load_program
from ..setting import Setting, say, sized
from . import roster, scale

ENROLLED = sized(10_000, short=30)
MOST_ROUNDS = 3
STOPPED = "stopped"
WITH_ETCD_LEADER = "killed, and etcd's leader with it"


class Network:
    """Three anchors and three members of etcd, each in a namespace, beside one busy channel."""

    def __init__(self, setting: Setting, stack: ExitStack) -> None:
        directory = setting.new_directory()
        stack.enter_context(stack.enter_context(closing(Namespace())))
        lan = Lan(lambda: stack.enter_context(closing(Namespace())))
        members, hosts = ([lan.host() for _ in range(3)] for _ in range(2))
        self.etcd = stack.enter_context(EtcdCluster(directory / "etcd", members))
        with hosts[0]:
            self.deployment = stack.enter_context(Deployment(directory, f"{hosts[0].ip}:6650"))
        self.replicas = Replicas(self.deployment, ["--etcd", ",".join(self.etcd.urls)], hosts)
        self.deployment.add_controller("c0", start_controller(setting, stack))
        self.tokens = directory / "tokens"
        self.deployment.manage(
            "device", "import", inventory(directory, ENROLLED), "--tokens", self.tokens
        )
        self.switches = 0

        command = [load_program(), "load", self.idle_switch().address, "--switches=1"]
        self.load = Program([*command, "--in-flight=1", "--milliseconds=3600000"], [])
        stack.callback(self.load.process.communicate)
        stack.callback(self.load.process.kill)
        self.load.expect("connected", 1)
        self.load.go_on()

    def idle_switch(self) -> AnchorDaemon:
        """A linked sidecar that has no association yet."""
        self.switches += 1
        token = self.tokens / f"s{self.switches}.token"
        address = free_address()
        sidecar = self.deployment.sidecar("switch", token, address, "--listen", address)
        sidecar.wait_for("its link", lambda: sidecar.metric("anchor_link_up"))
        return sidecar

    @contextmanager
    def failing(self, name: str, leader: AnchorDaemon, member: int) -> Iterator[None]:
        if name == STOPPED:
            leader.stop()
            yield
            self.replicas.start(leader)
        elif name == WITH_ETCD_LEADER:
            self.etcd.members[member].kill()
            with fault("killed", leader, self.replicas, self.etcd):
                yield
            self.etcd.start(member)
        else:
            with fault(name, leader, self.replicas, self.etcd):
                yield

    def failover_seconds(self, name: str) -> float:
        leader = self.replicas.leader()
        waiting = self.idle_switch()
        member = self.etcd.leader()
        started = time.monotonic()
        with self.failing(name, leader, member):
            wait_for("a new association", partial(greeted, waiting.address))
            seconds = time.monotonic() - started
        self.replicas.wait_whole()
        waiting.stop()
        if self.load.process.poll() is not None:
            raise Failure(f"the busy channel dropped with the leader {name}")
        return seconds


def on_etcd(directory: Path, stack: ExitStack) -> Deployment:
    etcd = stack.enter_context(EtcdCluster(directory / "etcd"))
    deployment = stack.enter_context(Deployment(directory))
    Replicas(deployment, ["--etcd", ",".join(etcd.urls)], LOOPBACK[:1])
    return deployment


def measure(setting: Setting) -> dict[str, Any]:
    failover: dict[str, list[float]] = {name: [] for name in [STOPPED, *FAULTS, WITH_ETCD_LEADER]}
    with ExitStack() as stack:
        network = Network(setting, stack)
        stored_bytes = network.replicas.status()["stored_bytes"]
        for name, samples in failover.items():
            say(f"The serving anchor is {name}")
            samples += (
                network.failover_seconds(name) for _ in range(MOST_ROUNDS)[: setting.rounds]
            )
    fleets = scale.measure_fleets(setting, on_etcd, [(ENROLLED, False), (ENROLLED, True)])
    changes = roster.measure(setting, on_etcd)
    return {"failover": failover, "stored_bytes": stored_bytes, "scale": fleets, "roster": changes}


def report(data: dict[str, Any]) -> str:
    title = f"Failover with {ENROLLED:,} devices enrolled ({data['stored_bytes'] / 1e6:.1f} MB)"
    heads = ["The serving anchor is", "Until a new association, median, s", "Slowest, s"]
    rows = [[name, number(median(s)), number(max(s))] for name, s in data["failover"].items()]
    fleets = scale.report(data["scale"], "One anchor on three members of etcd")
    changes = roster.report(data["roster"], "One device added or revoked, on etcd")
    return f"{table(title, heads, rows)}\n\n{fleets}\n\n{changes}"
