"""What idle switches cost the anchor, as real sidecars and as the emulated fleet."""

import os
import time
from contextlib import ExitStack, closing
from functools import partial
from statistics import mean

from anchor_mininet.deployment import AnchorDaemon, Deployment
from anchor_mininet.namespaces import Namespace
from anchor_mininet.process import Failure, free_address, wait_for
from anchor_mininet.replicas import greeted

from ..figures import number, table
from ..fleet import Fleet, connections, enrol, wait_linked
from ..load import start_controller
from ..machine import cpu_seconds, resident_kib
from ..setting import Setting, say, sized

SWITCHES = sized(400, short=10)
# By then the anchor has written the stepped keys, and heartbeats are no longer in step.
SETTLING_SECONDS = sized(15, short=0)
ROUND_SECONDS = 10
REAL, EMULATED, OTHER = "Real sidecars", "The emulated fleet", "Real sidecars, the other build"
# How far the emulated fleet's cost may be from the real sidecars'.
TOLERANCE = 0.25

# For each network, each figure's samples.
Data = dict[str, dict[str, list[float]]]


class Network:
    """An anchor, a controller and associated switches, in a namespace of their own."""

    def __init__(self, name: str, setting: Setting, stack: ExitStack) -> None:
        binary = os.environ["ANCHOR_BENCH_OTHER_BIN"] if name == OTHER else None
        self.namespace = stack.enter_context(closing(Namespace()))
        with self.namespace:
            directory = setting.new_directory()
            deployment = Deployment(directory, binary=binary, manager_binary=binary)
            self.anchor = stack.enter_context(deployment).anchor
            controller = start_controller(setting, stack)
            wait_linked(deployment.add_controller("c0", controller, binary=binary))
            tokens = enrol(deployment, SWITCHES)
            self.unlinked_kib = resident_kib(self.anchor)
            if name == EMULATED:
                fleet = Fleet(tokens, deployment, stack)
                fleet.join()
                fleet.associate()
                return
            for token in tokens:
                address = free_address()
                options = ["sidecar", "switch", "--join", str(token), "--listen", address]
                sidecar = AnchorDaemon(options, directory / token.stem, address, binary)
                deployment.daemons.append(sidecar)
                wait_for("an association", partial(greeted, address))

    def totals(self) -> tuple[float, int]:
        return cpu_seconds(self.anchor), connections(self.anchor)

    def check(self) -> None:
        with self.namespace:
            if (links := self.anchor.metric("anchor_links", kind="switch")) != SWITCHES:
                raise Failure(f"only {links:.0f} of {SWITCHES} idle switches have a link")


def measure(setting: Setting) -> Data:
    names = [REAL, EMULATED, *[OTHER] * ("ANCHOR_BENCH_OTHER_BIN" in os.environ)]
    data: Data = {name: {"cpu_us": [], "dials": []} for name in names}
    with ExitStack() as stack:
        say(f"Starting {SWITCHES} switches for each of: {'; '.join(names)}")
        networks = {name: Network(name, setting, stack) for name in names}
        time.sleep(SETTLING_SECONDS)
        # They run side by side, so whatever else the machine does falls on all alike.
        for _ in range(setting.rounds):
            before = {name: network.totals() for name, network in networks.items()}
            time.sleep(ROUND_SECONDS)
            for name, network in networks.items():
                (cpu, dials), (cpu_before, dials_before) = network.totals(), before[name]
                data[name]["cpu_us"].append((cpu - cpu_before) * 1e6 / SWITCHES / ROUND_SECONDS)
                data[name]["dials"].append((dials - dials_before) / ROUND_SECONDS)
        for name, network in networks.items():
            data[name]["kib"] = [(resident_kib(network.anchor) - network.unlinked_kib) / SWITCHES]
            network.check()
    return data


def report(data: Data) -> str:
    heads = [
        f"{SWITCHES} switches",
        "New connections a second",
        "The anchor's CPU time, µs a device each second",
        "Over real sidecars'",
        "Its memory for each link, KiB",
    ]
    share = {name: mean(data[name]["cpu_us"]) / mean(data[REAL]["cpu_us"]) for name in data}
    rows = [
        [
            name,
            number(mean(it["dials"])),
            number(mean(it["cpu_us"])),
            f"{share[name]:.2f}",
            number(it["kib"][0]),
        ]
        for name, it in data.items()
    ]
    verdict = "is" if abs(share[EMULATED] - 1) <= TOLERANCE else "is NOT"
    note = f"The emulated fleet's CPU time {verdict} within {TOLERANCE:.0%} of the real sidecars'."
    return f"{table('An idle network', heads, rows)}\n\n{note}"
