"""Two hosts, and a path between them that can be long, thin, lossy or cut."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .namespaces import Namespace
from .process import Daemon, Word

NEAR_NETWORK = "192.0.2.0/24"
FAR_NETWORK = "198.51.100.0/24"
FAR_IPS = ("198.51.100.2", "198.51.100.3", "198.51.100.4")

_ROUTER_MAC = "02:00:00:00:00:01"
_FAR_MAC = "02:00:00:00:00:02"


@dataclass(frozen=True)
class Link:
    """What a path is like. Loss and rate apply to each direction."""

    round_trip_ms: int = 20
    loss_percent: int = 0
    kbit_per_second: int | None = None
    # On both hosts, loopback included. It decides how large send buffers grow.
    congestion_control: str = "cubic"


class Wan:
    """The hosts `near` and `far`, with `router` between them. It all ends when `stack` closes.

    Every fault is made on the router, since a host that drops its own packet tells its TCP so.
    The delay comes from vde's wirefilter, which unlike netem needs no kernel module.
    """

    def __init__(self, stack: ExitStack, directory: Path, link: Link) -> None:
        self._stack = stack
        self._directory = directory
        # Set on each route, since a namespace may not choose every algorithm as its default.
        self._congctl = f"congctl {link.congestion_control}"
        self.near, self.router, self.far = Namespace(), Namespace(), Namespace()
        for namespace in (self.near, self.router, self.far):
            stack.callback(namespace.close)

        with self.router:
            self.near.plug("near")
        self.router.run("sysctl", "-w", "net.ipv4.ip_forward=1")
        # A short queue on the way to wirefilter would lose the end of every burst.
        for namespace in (self.router, self.far):
            namespace.run("sysctl", "-w", "net.unix.max_dgram_qlen=4096")
        # Fixed neighbours, so that no test waits for ARP across the path.
        configure(
            self.router,
            "address add 192.0.2.1/24 dev near",
            "tuntap add mode tap name far",
            f"link set far address {_ROUTER_MAC} txqueuelen 10000 up",
            "address add 198.51.100.1/24 dev far",
            *(f"neighbour add {ip} lladdr {_FAR_MAC} dev far" for ip in FAR_IPS),
        )
        configure(
            self.far,
            "tuntap add mode tap name eth0",
            f"link set eth0 address {_FAR_MAC} txqueuelen 10000 up",
            *(f"address add {ip}/24 dev eth0" for ip in FAR_IPS),
            f"neighbour add 198.51.100.1 lladdr {_ROUTER_MAC} dev eth0",
            f"route add {NEAR_NETWORK} via 198.51.100.1 {self._congctl}",
        )
        self.set_near_address("192.0.2.2")
        for host in (self.near, self.far):
            configure(host, f"route change local 127.0.0.1 dev lo table local {self._congctl}")
        self._start_wire(link.round_trip_ms)

        if link.loss_percent:
            self.filter("loss", "forward", f"numgen random mod 100 < {link.loss_percent} drop")
        if link.kbit_per_second:
            bucket = f"tbf rate {link.kbit_per_second}kbit burst 4k latency 500ms".split()
            for port in ("near", "far"):
                self.router.run("tc", "qdisc", "add", "dev", port, "root", *bucket)

    def _start_wire(self, round_trip_ms: int) -> None:
        hub = self._directory / "hub"
        console = self._directory / "console"
        os.mkfifo(console)

        def start(program: str, *arguments: Word) -> Daemon:
            # Both programs end when their standard input does, and this one never does.
            command = ["sh", "-c", 'exec "$@" <>"$0"', console, program, *arguments]
            daemon = Daemon(command, self._directory / f"{program}.log")
            self._stack.callback(daemon.kill)
            return daemon

        with self.router:
            switch = start("vde_switch", "--hub", "--tap", "far", "--sock", hub)
            switch.wait_listening(f"unix:{hub}/ctl")
        with self.far:
            wire = start("wirefilter", "-v", f"{hub}:tap://eth0", "-d", round_trip_ms // 2)
        timeout = 1 + round_trip_ms // 500
        wire.wait_for("a ping across the path", lambda: self.near.pings(FAR_IPS[0], timeout))

    def set_near_address(self, ip: str) -> None:
        self.near.ip = ip
        self.near.run("ip", "-4", "address", "flush", "dev", "eth0")
        configure(
            self.near,
            f"address add {ip}/24 dev eth0",
            f"route add {FAR_NETWORK} via 192.0.2.1 {self._congctl}",
        )

    def filter(self, name: str, hook: str, rule: str, kind: str = "filter") -> None:
        """Gives the router an nftables table with one rule."""
        chain = f"chain rules {{ type {kind} hook {hook} priority 0; {rule}; }}"
        self.router.run("nft", "-f", "-", stdin=f"table ip {name} {{\n{chain}\n}}\n")

    @contextmanager
    def outage(self, far_ip: str = FAR_NETWORK) -> Iterator[None]:
        """Drops every packet to or from `far_ip`, and tells nobody."""
        self.filter("outage", "forward", f"ip daddr {far_ip} drop; ip saddr {far_ip} drop")
        yield
        self.router.run("nft", "delete", "table", "ip", "outage")

    def add_nat(self, idle_seconds: int) -> None:
        """Hides `near` behind a NAT, which drops the packets of a connection it has forgotten."""
        self.filter("nat", "postrouting", 'oifname "far" masquerade', kind="nat")
        for hook in ("input", "forward"):
            self.filter(f"forgotten_{hook}", hook, "ct state invalid drop")
        for setting in ("loose=0", f"timeout_established={idle_seconds}"):
            self.router.run("sysctl", "-w", f"net.netfilter.nf_conntrack_tcp_{setting}")

    def limit_mtu(self, mtu: int, *, icmp: bool) -> None:
        """Narrows the middle of the path. Without `icmp` the hosts are never told."""
        configure(
            self.router,
            f"route change {NEAR_NETWORK} dev near mtu lock {mtu}",
            f"route change {FAR_NETWORK} dev far mtu lock {mtu}",
        )
        if not icmp:
            self.filter("no_icmp", "output", "ip protocol icmp drop")

    def add_dead_ipv6(self) -> str:
        """Gives `near` an IPv6 route that leads nowhere, and returns an address behind it."""
        configure(
            self.router,
            "address add 2001:db8:1::1/64 dev near nodad",
            "route add blackhole 2001:db8:2::/64",
        )
        configure(
            self.near,
            "address add 2001:db8:1::2/64 dev eth0 nodad",
            "route add 2001:db8:2::/64 via 2001:db8:1::1",
        )
        return "2001:db8:2::2"


def configure(namespace: Namespace, *commands: str) -> None:
    """Runs `ip COMMAND` for each."""
    namespace.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")
