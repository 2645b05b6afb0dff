"""What a device costs the anchor, when thousands join together, and then start together."""

import resource
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from anchor_mininet.deployment import Deployment
from anchor_mininet.process import free_address

from ..figures import number, table
from ..fleet import Fleet, connections, enrol, wait_linked
from ..machine import cpu_seconds, resident_kib
from ..setting import Setting, say, sized

# What one manager may enrol.
LARGEST = sized(50_000, short=60)
SMALL = sized(1000, short=10)
LARGE = sized(10_000, short=30)
# For the anchor's files and listeners, and for handshakes beside the links.
SPARE_DESCRIPTORS = 500
ROWS = {
    "import_s": "`device import`, s",
    "join_s": "All join and link once, s",
    "join_retries": "Attempts to join that failed",
    "cold_s": "From the anchor's start until all are associated, s",
    "retries": "Attempts that failed meanwhile",
    "extra_dials": "Connections beyond a link and an association each",
    "cold_cpu_us": "The anchor's CPU time meanwhile, µs a device",
    "peak_mib": "Its peak memory, MiB",
    "device_kib": "Its memory for each device, KiB",
}

# The figures of ROWS, for each fleet.
Data = dict[str, dict[str, float]]
# Starts an anchor in the directory. Its `anchor` must serve again once it is restarted.
Deploy = Callable[[Path, ExitStack], Deployment]


def on_sqlite(directory: Path, stack: ExitStack) -> Deployment:
    return stack.enter_context(Deployment(directory))


def _measure(
    count: int, has_exchange: bool, deployment: Deployment, stack: ExitStack
) -> dict[str, float]:
    anchor = deployment.anchor
    # No channel is opened, so nothing need listen behind it.
    controller = deployment.add_controller("c0", free_address())
    wait_linked(controller)
    empty_kib = resident_kib(anchor)

    started = time.monotonic()
    tokens = enrol(deployment, count)
    import_s = time.monotonic() - started
    fleet = Fleet(tokens, deployment, stack)
    started = time.monotonic()
    join_retries = fleet.join(has_exchange)
    join_s = time.monotonic() - started
    controller.stop()
    anchor.stop()

    started = time.monotonic()
    anchor.start()
    anchor.wait_ready()
    controller.start()
    wait_linked(controller)
    dials = connections(anchor)
    retries = fleet.associate()
    return {
        "import_s": import_s,
        "join_s": join_s,
        "join_retries": join_retries,
        "cold_s": time.monotonic() - started,
        "retries": retries,
        "extra_dials": connections(anchor) - dials - 2 * count,
        "cold_cpu_us": cpu_seconds(anchor) * 1e6 / count,
        "peak_mib": resident_kib(anchor, peak=True) / 1024,
        "device_kib": (resident_kib(anchor) - empty_kib) / count,
    }


def measure_fleets(setting: Setting, deploy: Deploy, fleets: list[tuple[int, bool]]) -> Data:
    """Each fleet is a number of devices, and whether their links have the key exchange."""
    data: Data = {}
    for count, has_exchange in fleets:
        name = f"{count:,}" if has_exchange else f"{count:,}, no exchange"
        say(f"Devices: {name}")
        with ExitStack() as stack:
            deployment = deploy(setting.new_directory(), stack)
            data[name] = _measure(count, has_exchange, deployment, stack)
    return data


def measure(setting: Setting) -> Data:
    most = min(LARGEST, resource.getrlimit(resource.RLIMIT_NOFILE)[1] - SPARE_DESCRIPTORS)
    fleets = [(SMALL, True), (LARGE, False), (LARGE, True)]
    fitting = [fleet for fleet in fleets if fleet[0] < most]
    return measure_fleets(setting, on_sqlite, [*fitting, (most, True)])


def report(data: Data, title: str = "One anchor") -> str:
    rows = [[name, *(number(fleet[key]) for fleet in data.values())] for key, name in ROWS.items()]
    return table(title, ["Devices", *data], rows)
