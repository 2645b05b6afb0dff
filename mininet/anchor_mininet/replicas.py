"""Three anchors on three etcd members."""

import json
import signal
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .deployment import AnchorDaemon, Deployment, anchor_binary, anchor_environment
from .namespaces import Namespace
from .process import Daemon, Failure, Word, free_address, run, wait_for


class Loopback(nullcontext[None]):
    """Stands for a namespace where everything may share the caller's."""

    ip = "127.0.0.1"


Host = Namespace | Loopback
LOOPBACK = (Loopback(),) * 3


class EtcdCluster:
    """One member on each host, with etcd's default settings but for `options`."""

    def __init__(
        self, directory: Path, hosts: Sequence[Host] = LOOPBACK, options: Sequence[Word] = ()
    ) -> None:
        directory.mkdir(parents=True)
        self.directory = directory
        self.hosts = hosts
        self.urls = [f"http://{free_address(host.ip)}" for host in hosts]
        self.members: list[Daemon] = []
        peers = {f"etcd{n}": f"http://{free_address(host.ip)}" for n, host in enumerate(hosts)}
        for host, url, name in zip(hosts, self.urls, peers, strict=True):
            command: list[Word] = ["etcd", "--name", name, "--data-dir", directory / name]
            command += ["--listen-client-urls", url, "--advertise-client-urls", url]
            command += ["--listen-peer-urls", peers[name]]
            command += ["--initial-advertise-peer-urls", peers[name], *options]
            command += ["--initial-cluster", ",".join(map("=".join, peers.items()))]
            with host:
                self.members.append(Daemon(command, directory / f"{name}.log"))
        for member in self.members:
            member.wait_log("ready to serve client requests")

    def __enter__(self) -> "EtcdCluster":
        return self

    def __exit__(self, *_: object) -> None:
        for member in self.members:
            member.kill()

    def start(self, member: int) -> None:
        with self.hosts[member]:
            self.members[member].start()

    def ctl(self, *arguments: Word, member: int = 0) -> str:
        return run("etcdctl", "--endpoints", self.urls[member], *arguments)

    def leader(self) -> int:
        for member in range(len(self.members)):
            [answer] = json.loads(self.ctl("endpoint", "status", "-w", "json", member=member))
            if answer["Status"]["header"]["member_id"] == answer["Status"].get("leader"):
                return member
        raise Failure("etcd has no leader")


class Replicas:
    """Moves a running deployment to etcd, with one replica on each of `hosts`.

    The deployment's anchor must be on the first host. The deployment stops the replicas.
    """

    def __init__(
        self,
        deployment: Deployment,
        etcd_options: Sequence[Word],
        hosts: Sequence[Host] = LOOPBACK,
        migrate_options: Sequence[Word] = (),
    ) -> None:
        self.deployment = deployment
        self.etcd_options = etcd_options
        first = deployment.anchor
        self.hosts = {first: hosts[0]}
        first.stop()
        self.command(first.state, "migrate", *etcd_options, *migrate_options)
        self.start(first)
        self.leader()
        for host in hosts[1:]:
            self.add(host, free_address(host.ip))
        # A manager learns the new addresses only when it links.
        deployment.manage("status")

    @staticmethod
    def command(state: Path, *arguments: Word, stdin: str = "") -> str:
        command = [anchor_binary(), "replica", *arguments, "--state", state]
        return run(*command, stdin=stdin, env=anchor_environment())

    def add(self, host: Host, address: str) -> AnchorDaemon:
        token = self.command(self.leader().state, "add", address)
        state = self.deployment.directory / f"replica{len(self.deployment.daemons)}"
        self.command(state, "join", "-", *self.etcd_options, stdin=token)
        with host:
            replica = AnchorDaemon(["serve"], state, address)
        self.deployment.daemons.append(replica)
        self.hosts[replica] = host
        replica.wait_log("standing by")
        return replica

    def start(self, replica: AnchorDaemon) -> None:
        with self.hosts[replica]:
            replica.start()
            replica.wait_ready()

    def metric(self, replica: AnchorDaemon, name: str, **labels: str) -> float:
        with self.hosts[replica]:
            return replica.metric(name, **labels)

    def status(self) -> Any:
        return json.loads(self.command(self.deployment.anchor.state, "status", "--json"))

    def leader(self, but: AnchorDaemon | None = None) -> AnchorDaemon:
        """Waits until a replica serves, and makes it the deployment's `anchor`."""

        def serving() -> AnchorDaemon | None:
            others = [r for r in self.hosts if r is not but and r.process.poll() is None]
            return next((r for r in others if self.metric(r, "anchor_serving")), None)

        self.deployment.anchor = wait_for("a replica to serve", serving)
        return self.deployment.anchor

    def wait_whole(self) -> None:
        standbys = len(self.hosts) - 1
        wait_for("every replica to stand by", lambda: len(self.status()["standing_by"]) == standbys)


FAULTS = ("killed", "frozen", "unplugged", "cut off from etcd")


@contextmanager
def fault(name: str, victim: AnchorDaemon, replicas: Replicas, etcd: EtcdCluster) -> Iterator[None]:
    """Does one of FAULTS to a replica on a LAN, and undoes it at the end of the block."""
    host = replicas.hosts[victim]
    if not isinstance(host, Namespace) or name not in FAULTS:
        raise Failure(f"{victim.address} cannot be {name}")

    def switch(on: bool) -> None:
        if name == "killed" and on:
            victim.kill()
        elif name == "killed":
            replicas.start(victim)
        elif name == "frozen":
            victim.process.send_signal(signal.SIGSTOP if on else signal.SIGCONT)
        elif name == "unplugged":
            run("ip", "link", "set", host.port, "down" if on else "up")
        else:
            for member in etcd.hosts:
                host.run("ip", "route", "add" if on else "delete", "blackhole", member.ip)

    switch(on=True)
    yield
    switch(on=False)


def inventory(directory: Path, switches: int) -> Path:
    """A file for `device import`, of the switches s1, s2 and so on."""
    rows = [f"s{dpid},switch,{dpid:#x}\n" for dpid in range(1, switches + 1)]
    (path := directory / "switches.csv").write_text("".join(["name,kind,dpid\n", *rows]))
    return path


def greeted(switch_sidecar: str, timeout: float = 10) -> bool:
    """Connects as a switch would, and says whether a controller's HELLO comes back."""
    host, _, port = switch_sidecar.rpartition(":")
    try:
        with socket.create_connection((host, int(port)), timeout) as switch:
            switch.sendall(bytes([4, 0, 0, 8, 0, 0, 0, 0]))
            return bool(switch.recv(8))
    except OSError:
        return False
