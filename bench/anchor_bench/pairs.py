"""The ways from the switches to the controller. All but `direct` are a pair of relays."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import Daemon, Word, free_address

from . import certificates
from .figures import Ratio
from .machine import Seat, pin
from .setting import Setting

MOST_SWITCHES = 4096


def load_program() -> str:
    return os.environ["ANCHOR_BENCH_BIN"]


class Pair:
    """Switches connect to `address`. Everything ends when `stack` closes."""

    def __init__(self, name: str, setting: Setting, stack: ExitStack, controller: str) -> None:
        self.setting, self.stack, self.controller = setting, stack, controller
        self.directory = setting.new_directory()
        self.address, self.middle = free_address(), free_address()
        self.relays: list[Daemon] = []
        self.deployment: Deployment | None = None
        self.threads = PAIRS[name].threads or setting.threads
        PAIRS[name].start(self)
        seats = (Seat.CONTROLLER_RELAY, Seat.SWITCH_RELAY)
        for relay, seat in zip(self.relays, seats, strict=False):
            pin(relay, seat, self.threads)

    def start_relay(self, listen: str, *command: Word) -> None:
        """The controller's side starts first."""
        relay = Daemon(command, self.directory / f"relay{len(self.relays)}.log")
        self.stack.callback(relay.kill)
        relay.wait_listening(listen)
        self.relays.append(relay)

    def configure(self, name: str, *lines: str) -> str:
        (self.directory / name).write_text("\n".join(lines) + "\n")
        return str(self.directory / name)


def direct(pair: Pair) -> None:
    pair.address = pair.controller


def plain_relay(pair: Pair) -> None:
    for listen, target in ((pair.middle, pair.controller), (pair.address, pair.middle)):
        pair.start_relay(listen, load_program(), "relay", listen, target)


def haproxy(pair: Pair, resume: bool = True) -> None:
    """It sets TCP_NODELAY by itself. Its buffers are raised to the size of the other relays'."""
    certificates.make(pair.directory)
    tls = "ssl ssl-min-ver TLSv1.3 verify required ca-file ca.crt"
    server = f"{tls} crt controller.pem" + ("" if resume else " no-tls-tickets")
    client = f"{tls} crt switch.pem verifyhost controller" + ("" if resume else " no-ssl-reuse")
    for side, listen, bind_options, target in (
        ("controller", pair.middle, server, pair.controller),
        ("switch", pair.address, "", f"{pair.middle} {client}"),
    ):
        file = pair.configure(
            f"{side}.cfg",
            "global",
            f"  nbthread {pair.threads}",
            f"  maxconn {MOST_SWITCHES}",
            "  tune.bufsize 65536",
            "listen openflow",
            "  mode tcp",
            "  timeout connect 10s",
            "  timeout client 1h",
            "  timeout server 1h",
            f"  bind {listen} {bind_options}",
            f"  server next {target}",
        )
        pair.start_relay(listen, "haproxy", "-db", "-C", pair.directory, "-f", file)


def stunnel(pair: Pair, resume: bool = True) -> None:
    """It has a thread for each connection, so only its cores can be limited."""
    certificates.make(pair.directory)
    for side, listen, target, role in (
        ("controller", pair.middle, pair.controller, ["client = no"]),
        ("switch", pair.address, pair.middle, ["client = yes", "checkHost = controller"]),
    ):
        file = pair.configure(
            f"{side}.conf",
            "foreground = yes",
            "syslog = no",
            "debug = warning",
            "socket = l:TCP_NODELAY=1",
            "socket = r:TCP_NODELAY=1",
            "[openflow]",
            *role,
            f"accept = {listen}",
            f"connect = {target}",
            "sslVersionMin = TLSv1.3",
            f"sessionResume = {'yes' if resume else 'no'}",
            "verifyChain = yes",
            f"CAfile = {pair.directory / 'ca.crt'}",
            f"cert = {pair.directory / side}.pem",
        )
        pair.start_relay(listen, "stunnel", file)


def spiped(pair: Pair) -> None:
    """It has one thread, and sets TCP_NODELAY by itself."""
    key = pair.directory / "spiped.key"
    key.write_bytes(os.urandom(32))
    for mode, *ends in (("-d", pair.middle, pair.controller), ("-e", pair.address, pair.middle)):
        source, target = ("[{}]:{}".format(*end.split(":")) for end in ends)
        options: list[Word] = ["-F", "-n", MOST_SWITCHES, "-k", key, "-p", f"{key}{mode}.pid"]
        pair.start_relay(ends[0], "spiped", mode, "-s", source, "-t", target, *options)


def sidecars(pair: Pair, policy: tuple[str, ...] = (), binary: str | None = None) -> None:
    deployment = Deployment(pair.directory, binary=binary, manager_binary=binary)
    pair.deployment = pair.stack.enter_context(deployment)
    if policy:
        deployment.manage("group", "set", "default", *policy)
    options: list[Word] = ["--threads", pair.threads]
    dpids = ["--dpid", f"0x1..{MOST_SWITCHES:#x}"]
    pair.relays = [
        deployment.add_controller(
            "c0", pair.controller, address=pair.middle, options=options, binary=binary
        ),
        deployment.add_switch(
            "s1", listen=pair.address, enrol=dpids, options=options, binary=binary
        ),
    ]


def sidecars_under(wrapper: str, pair: Pair) -> None:
    """Runs them as the last argument of a command, such as `env` or `chrt`."""
    command = f'exec {wrapper} {shlex.quote(anchor_binary())} "$@"'
    script = pair.configure("wrapped", "#!/bin/sh", command)
    Path(script).chmod(0o700)
    sidecars(pair, binary=script)


@dataclass(frozen=True)
class Kind:
    title: str
    start: Callable[[Pair], None]
    threads: int | None = None


def _ours(setting: str, value: str) -> Kind:
    return Kind(f"ANCHOR, `--{setting} {value}`", partial(sidecars, policy=(f"--{setting}", value)))


PAIRS = {
    "direct": Kind("Direct", direct),
    "relay": Kind("Plain relay", plain_relay),
    "haproxy": Kind("HAProxy, mutual TLS", haproxy),
    "stunnel": Kind("stunnel, mutual TLS", stunnel),
    "haproxy-full": Kind("HAProxy, no resumption", partial(haproxy, resume=False)),
    "stunnel-full": Kind("stunnel, no resumption", partial(stunnel, resume=False)),
    "spiped": Kind("spiped", spiped),
    "anchor": Kind("ANCHOR", sidecars),
    "anchor-burst": _ours("rekey", "burst"),
    "anchor-avx2": Kind(
        "ANCHOR, without AVX-512", partial(sidecars_under, "env ANCHOR_NO_AVX512=1")
    ),
    "anchor-batch": Kind("ANCHOR, scheduled as batch", partial(sidecars_under, "chrt --batch 0")),
    "anchor-threads": Kind("ANCHOR, `--threads 2`", sidecars, threads=2),
    "anchor-1s": _ours("rekey", "1s"),
    "anchor-session": _ours("rekey", "session"),
    "anchor-authenticate": _ours("protection", "authenticate"),
    "anchor-sha512": _ours("generator", "sha512"),
    "anchor-no-exchange": _ours("exchange", "none"),
}
# Another build, such as the last release's, to compare a change with in one run.
if other := os.environ.get("ANCHOR_BENCH_OTHER_BIN"):
    PAIRS["anchor-other"] = Kind("ANCHOR, the other build", partial(sidecars, binary=other))
OTHER_BUILD = ("anchor-other",) if other else ()
TLS = ("haproxy", "stunnel")
FULL_TLS = ("haproxy-full", "stunnel-full")


def over_tls(speeds: Mapping[str, Sequence[float]]) -> dict[str, Ratio]:
    """Each pair's speeds, one for each round, over those of the TLS pair that was better in all."""
    tls = [speeds[name] for name in (*TLS, *FULL_TLS) if name in speeds]
    if not tls:
        return {}
    return {name: Ratio.of(ours, max(tls, key=median)) for name, ours in speeds.items()}
