"""What a device costs the anchor, when a thousand or ten thousand start at the same instant."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from anchor_mininet.deployment import AnchorDaemon, Deployment
from anchor_mininet.process import free_address

from ..figures import number, table
from ..load import Program
from ..machine import cpu_seconds, resident_kib
from ..pairs import load_program
from ..setting import Setting, say

FLEETS = (1000, 10_000)
# By then the anchor has written the stepped keys, and the devices no longer act in step.
SETTLING_SECONDS = 10
# Several of a device's heartbeats, and of its looks for a recovery parcel.
IDLE_SECONDS = 20
ROWS = {
    "import_s": "`device import`, s",
    "join_s": "All join and link once, s",
    "cold_s": "From the anchor's start until all are associated, s",
    "retries": "Attempts that failed meanwhile",
    "cold_cpu_us": "The anchor's CPU time meanwhile, µs a device",
    "steady_cpu_us": "Its CPU time afterwards, µs a device each second",
    "peak_mib": "Its peak memory, MiB",
    "device_kib": "Its memory for each device, KiB",
}

# The figures of ROWS, for each number of devices.
Data = dict[str, dict[str, float]]
# Starts an anchor in the directory. Its `anchor` must serve again once it is restarted.
Deploy = Callable[[Path, ExitStack], Deployment]


def on_sqlite(directory: Path, stack: ExitStack) -> Deployment:
    return stack.enter_context(Deployment(directory))


def _wait_linked(sidecar: AnchorDaemon) -> None:
    sidecar.wait_ready()
    sidecar.wait_for("its link", lambda: sidecar.metric("anchor_link_up"))


def _measure(count: int, deployment: Deployment) -> dict[str, float]:
    anchor = deployment.anchor
    directory = deployment.directory
    # No channel is opened, so nothing need listen behind it.
    controller = deployment.add_controller("c0", free_address())
    _wait_linked(controller)
    empty_kib = resident_kib(anchor)
    rows = [f"s{dpid},switch,{dpid:#x}\n" for dpid in range(1, count + 1)]
    (directory / "fleet.csv").write_text("".join(["name,kind,dpid\n", *rows]))

    started = time.monotonic()
    deployment.manage("device", "import", directory / "fleet.csv", "--tokens", directory / "tokens")
    imported = time.monotonic()
    with Program([load_program(), "fleet", directory / "tokens"], [anchor, controller]) as fleet:
        fleet.expect("joined", count)
        joined = time.monotonic()
        controller.stop()
        anchor.stop()

        cold = time.monotonic()
        anchor.start()
        anchor.wait_ready()
        controller.start()
        _wait_linked(controller)
        fleet.go_on()
        retries = fleet.expect("associated", count)["retries"]
        associated = time.monotonic()
        cold_cpu = cpu_seconds(anchor)

        time.sleep(SETTLING_SECONDS)
        settled_cpu = cpu_seconds(anchor)
        time.sleep(IDLE_SECONDS)
        return {
            "import_s": imported - started,
            "join_s": joined - imported,
            "cold_s": associated - cold,
            "retries": retries,
            "cold_cpu_us": cold_cpu * 1e6 / count,
            "steady_cpu_us": (cpu_seconds(anchor) - settled_cpu) * 1e6 / count / IDLE_SECONDS,
            "peak_mib": resident_kib(anchor, peak=True) / 1024,
            "device_kib": (resident_kib(anchor) - empty_kib) / count,
        }


def measure(setting: Setting, deploy: Deploy = on_sqlite) -> Data:
    data: Data = {}
    for count in FLEETS:
        say(f"{count:,} devices")
        with ExitStack() as stack:
            data[f"{count:,}"] = _measure(count, deploy(setting.new_directory(), stack))
    return data


def report(data: Data, title: str = "One anchor") -> str:
    rows = [[name, *(number(fleet[key]) for fleet in data.values())] for key, name in ROWS.items()]
    return table(title, ["Devices", *data], rows)
