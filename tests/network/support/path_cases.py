"""What is tried across a bad path. Each case runs twice: directly, and through the sidecars.

A case is given a Testbed whose controllers run and whose bridges are not yet connected. It returns
what it saw, for the table in docs/slow-networks.md, or raises Failure.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from anchor_mininet.process import Failure, wait_for
from anchor_mininet.testbed import CONTROLLER_IPS
from anchor_mininet.wan import Link
from path_helpers import NAMES, Resolver, WallClock, frozen, speaks_second


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    play: Callable
    link: Link = Link()  # noqa: RUF009, since a Link is frozen
    bridges: int = 1
    controllers: int = 1
    controller_speaks_second: bool = False
    # False where the case is about the anchor alone.
    has_direct: bool = True
    # The sidecars are known to fail here, and docs/slow-networks.md says why under "Limits".
    is_limit: bool = False


def connects(bed, **options):
    took = bed.connect(**options)
    bed.dump()
    return f"connects in {took:.1f} s"


def comes_back(bed, since):
    took = bed.wait_connected(since)
    bed.dump()
    return f"back in {took:.1f} s"


def lives(bed):
    bed.check_unbroken()
    bed.dump()
    bed.check_unbroken()
    return "lives"


def controller_restarts(bed, **options):
    bed.connect(max_backoff=1000, **options)
    return comes_back(bed, bed.restart_controller())


def outage(bed, seconds, probe):
    bed.connect(inactivity_probe=probe)
    with bed.wan.outage():
        time.sleep(seconds)
    return lives(bed)


def request_into_outage(bed, seconds, probe):
    bed.connect(inactivity_probe=probe)
    with bed.wan.outage():
        asked = bed.ask_for_dumps()
        time.sleep(seconds)
    bed.check_unbroken()
    took = bed.wait_dumps(asked, timeout=150)
    bed.check_unbroken()
    return f"lives, answered {took - seconds:.0f} s after it"


def dumps(bed, kilobytes, **settings):
    bed.connect(**settings)
    bed.add_flows(kilobytes)
    took = bed.dump(timeout=120)
    bed.check_unbroken()
    return f"whole in {took:.1f} s"


def dump_with_cubic_on_loopback(bed):
    route = "route change local 127.0.0.1 dev lo table local congctl cubic"
    bed.wan.near.run("ip", *route.split())
    return dumps(bed, 1500)


def push(bed):
    bed.connect()
    took = bed.push_flows(timeout=180)
    bed.check_unbroken()
    return f"installed in {took:.1f} s"


def controller_reads_nothing(bed, seconds):
    bed.connect(inactivity_probe=0)
    # More than the socket buffers of the last leg hold.
    bed.add_flows(8000)
    stopped = ExitStack()
    # The outage keeps the dump from starting before the controller has stopped.
    with bed.wan.outage():
        asked = bed.ask_for_dumps()
        time.sleep(2)
        stopped.enter_context(frozen(bed.controllers[0]))
    with stopped:
        time.sleep(seconds)
    bed.check_unbroken()
    bed.wait_dumps(asked)
    bed.check_unbroken()
    return "catches up"


def recovery(bed, by_name):
    if by_name:
        Resolver(bed)
    bed.connect(names=NAMES if by_name else None, max_backoff=1000)
    with bed.wan.far:
        bed.deployment.destroy_anchor()
        started = time.monotonic()
        bed.deployment.recover()
    return comes_back(bed, started)


def dead_ipv6(bed):
    Resolver(bed, ipv6=bed.wan.add_dead_ipv6())
    return controller_restarts(bed, names=NAMES)


def unrouted_ipv6(bed):
    """The dead address is now tried last, while the live one has yet to answer."""
    Resolver(bed, ipv6="2001:db8:2::2")
    return connects(bed, names=NAMES)


def slow_resolver(bed):
    Resolver(bed, delay=3)
    return controller_restarts(bed, names=NAMES)


def switch_speaks_second(bed):
    return controller_restarts(bed, proxy=speaks_second(bed.stack, "switch"))


def restart_without_anchor(bed, ends, kill=False):
    """Directly there is no sidecar, so the controller restarts instead."""
    bed.connect(max_backoff=1000)
    if not bed.protected:
        return comes_back(bed, bed.replace_controller())
    # An association reaches the disk shortly after it is made.
    time.sleep(3)
    bed.deployment.anchor.kill()
    sidecars = {
        "switch": (bed.wan.near, bed.switch_sidecar),
        "controller": (bed.wan.far, bed.controller_sidecars[0]),
    }
    chosen = [sidecars[end] for end in ends]
    started = time.monotonic()
    for _, sidecar in chosen:
        sidecar.kill() if kill else sidecar.stop()
    for host, sidecar in chosen:
        with host:
            sidecar.start()
    return comes_back(bed, started)


def forgetful_nat(bed, idle_seconds, **settings):
    bed.wan.add_nat(idle_seconds)
    bed.connect(**settings)
    time.sleep(2 * idle_seconds + 5)
    return lives(bed)


def small_mtu(bed):
    bed.wan.limit_mtu(576, icmp=True)
    return dumps(bed, 130)


def mtu_black_hole(bed, mtu):
    bed.wan.limit_mtu(mtu, icmp=False)
    return connects(bed)


def probed_mtu_black_hole(bed):
    for host in (bed.wan.near, bed.wan.far):
        host.run("sysctl", "-w", "net.ipv4.tcp_mtu_probing=2", "net.ipv4.tcp_base_mss=512")
    return mtu_black_hole(bed, 576)


def address_changes(bed):
    bed.connect()
    bed.dump()
    changed = time.monotonic()
    bed.wan.set_near_address("192.0.2.3")
    return comes_back(bed, changed)


def switch_suspended(bed):
    bed.connect(inactivity_probe=0)
    with bed.wan.outage(), frozen(bed.ovs.vswitchd, bed.switch_sidecar):
        time.sleep(60)
    return lives(bed)


def controller_suspended(bed):
    bed.connect(max_backoff=1000)
    anchor = bed.deployment and bed.deployment.anchor
    with bed.wan.outage(), frozen(*bed.controllers, *bed.controller_sidecars, anchor):
        time.sleep(60)
        resumed = time.monotonic()
    return comes_back(bed, resumed)


def clock_jumps(bed):
    """The clock is that of the program that dials across the path."""
    bed.connect(max_backoff=1000)
    daemon = bed.switch_sidecar or bed.ovs.vswitchd
    # The sidecar confines itself to its state directory, so the clock's file must lie there.
    clock = WallClock((daemon.state if bed.protected else bed.directory) / "clock")
    daemon.stop()
    daemon.env = daemon.env | clock.variables
    started = time.monotonic()
    with bed.wan.near:
        daemon.start()
    bed.wait_connected(started)
    drops = bed.drops()
    for days in (400, -400):
        clock.shift(days)
        # The skew shows with a heartbeat, and an idle switch leaves up to 28 s between two.
        time.sleep(32)
        bed.dump()
        with bed.wan.near:
            if bed.protected and round(daemon.metric("anchor_clock_skew_seconds") / 86400) != days:
                raise Failure("the sidecar has not seen its clock jump")
    if bed.drops() != drops:
        raise Failure("the connection was lost")
    return f"lives, and is {comes_back(bed, bed.replace_controller())} after a restart"


def failover(bed):
    """Directly a bridge is connected to both controllers, and only has to give the first up."""
    bed.connect()
    bed.dump()
    # Open vSwitch takes 10 s to give up, and 1 s to dial again.
    limit = 13
    with bed.wan.outage(CONTROLLER_IPS[0]):
        cut = time.monotonic()
        if bed.protected:
            seen = f"on the second in {bed.wait_connected(cut, limit, controller=1):.1f} s"
        else:
            wait_for("the bridge to give up", bed.drops, limit)
            seen = f"gives the first up in {time.monotonic() - cut:.1f} s"
        bed.dump(controller=1)
    return seen


def _hurried(round_trip_ms, is_shy):
    """A bridge gives each attempt 1 s, which is two of these round trips but hardly three."""
    shy = ", the controller waits for the switch's HELLO" * is_shy
    return Case(
        f"hurried-{round_trip_ms}" + "-second" * is_shy,
        f"A {round_trip_ms / 1000} s round trip, 4 bridges{shy}; {RESTART}",
        controller_restarts,
        Link(round_trip_ms),
        bridges=4,
        controller_speaks_second=is_shy,
    )


def _restart(name, what, ends, kill=False):
    play = partial(restart_without_anchor, ends=ends, kill=kill)
    return Case(name, f"The anchor is down, and {what}", play)


RESTART = "the controller restarts, `max_backoff=1000`"
THIN = Link(100, kbit_per_second=512)
BOTH = ["switch", "controller"]

CASES = [
    Case(
        "crowd",
        f"32 bridges, 100 ms away; {RESTART}",
        controller_restarts,
        Link(100),
        bridges=32,
    ),
    Case("distant", "A 1.8 s round trip", connects, Link(1800)),
    *(_hurried(ms, is_shy) for is_shy in (False, True) for ms in (300, 380, 450)),
    Case(
        "switch-second",
        f"The switch waits for the controller's HELLO; {RESTART}",
        switch_speaks_second,
    ),
    Case(
        "hurried-switch-second",
        f"A 0.38 s round trip, the switch waits for the controller's HELLO; {RESTART}",
        switch_speaks_second,
        Link(380),
    ),
    Case(
        "loss",
        f"10% loss each way, 8 bridges, 100 ms away, `inactivity_probe=60000`; {RESTART}",
        partial(controller_restarts, inactivity_probe=60000),
        Link(100, loss_percent=10),
        bridges=8,
    ),
    Case(
        "outage",
        "The path is out for 40 s, `inactivity_probe=60000`",
        partial(outage, seconds=40, probe=60000),
    ),
    Case(
        "long-outage",
        "The path is out for 150 s, probes off",
        partial(outage, seconds=150, probe=0),
    ),
    Case(
        "busy-outage",
        "The path is out for 90 s with a request on its way, `inactivity_probe=300000`",
        partial(request_into_outage, seconds=90, probe=300000),
    ),
    Case(
        "failover",
        "The first of two controllers falls into a black hole",
        failover,
        controllers=2,
    ),
    Case(
        "dumps",
        "16 bridges each dump 130 kB over 512 kbit/s, `inactivity_probe=60000`",
        partial(dumps, kilobytes=130, inactivity_probe=60000),
        THIN,
        bridges=16,
    ),
    Case(
        "large-dump", "A bridge dumps 1.5 MB over 512 kbit/s", partial(dumps, kilobytes=1500), THIN
    ),
    Case(
        "huge-dump",
        "A bridge dumps 8 MB over 2 Mbit/s",
        partial(dumps, kilobytes=8000),
        Link(100, kbit_per_second=2000),
    ),
    Case(
        "thin-dump",
        "A bridge dumps 1 MB over 256 kbit/s",
        partial(dumps, kilobytes=1000),
        Link(100, kbit_per_second=256),
    ),
    Case(
        "bbr-dump",
        "A bridge dumps 1.5 MB over 512 kbit/s, on a host that uses BBR",
        partial(dumps, kilobytes=1500),
        Link(100, kbit_per_second=512, congestion_control="bbr"),
        is_limit=True,
    ),
    Case(
        "bbr-dump-cubic-loopback",
        "The same, with CUBIC on the route to 127.0.0.1",
        dump_with_cubic_on_loopback,
        Link(100, kbit_per_second=512, congestion_control="bbr"),
    ),
    Case(
        "patient-dump",
        "A bridge dumps 1 MB over 256 kbit/s, with BBR and `inactivity_probe=60000`",
        partial(dumps, kilobytes=1000, inactivity_probe=60000),
        Link(100, kbit_per_second=256, congestion_control="bbr"),
    ),
    Case(
        "push",
        "The controller sends 8 MB of flows over 1 Mbit/s",
        push,
        Link(100, kbit_per_second=1000),
    ),
    Case(
        "stalled",
        "The controller reads nothing of an 8 MB dump for 75 s, probes off",
        partial(controller_reads_nothing, seconds=75),
    ),
    Case("dead-ipv6", f"Names with a dead IPv6 address and a live IPv4 one; {RESTART}", dead_ipv6),
    Case(
        "unrouted-ipv6",
        "Names with an unrouted IPv6 address, and a live IPv4 one 0.6 s away",
        unrouted_ipv6,
        Link(600),
    ),
    Case("slow-resolver", f"A resolver that takes 3 s; {RESTART}", slow_resolver),
    Case(
        "recovery",
        "The anchor is recovered, 1.1 s away",
        partial(recovery, by_name=False),
        Link(1100),
        has_direct=False,
    ),
    Case(
        "recovery-by-name",
        "The anchor is recovered, 0.7 s away and known by name",
        partial(recovery, by_name=True),
        Link(700),
        has_direct=False,
    ),
    _restart("restart-switch", "the switch's sidecar restarts", ["switch"]),
    _restart("restart-controller", "the controller's sidecar restarts", ["controller"]),
    _restart("restart-both", "both sidecars restart", BOTH),
    _restart("kill-both", "both sidecars restart after `kill -9`", BOTH, kill=True),
    Case("nat", "A NAT forgets after 10 s idle", partial(forgetful_nat, idle_seconds=10)),
    Case(
        "nat-no-probes",
        "A NAT forgets after 30 s idle, probes off",
        partial(forgetful_nat, idle_seconds=30, inactivity_probe=0),
    ),
    Case("mtu", "An MTU of 576, and a dump of 130 kB", small_mtu),
    Case(
        "mtu-black-hole",
        "An MTU of 1,280 with ICMP filtered, and only small messages",
        partial(mtu_black_hole, mtu=1280),
    ),
    Case(
        "tiny-mtu-black-hole",
        "An MTU of 576 with ICMP filtered, and only small messages",
        partial(mtu_black_hole, mtu=576),
        is_limit=True,
    ),
    Case("probed-mtu-black-hole", "The same, with Linux's MTU probing", probed_mtu_black_hole),
    Case("new-address", "The switch's address changes", address_changes),
    Case(
        "switch-suspended", "The switch's host is suspended for 60 s, probes off", switch_suspended
    ),
    Case(
        "controller-suspended",
        "The controller's host is suspended for 60 s, `max_backoff=1000`",
        controller_suspended,
    ),
    Case("clock", "The switch's clock jumps 400 days ahead, then 800 back", clock_jumps),
]
