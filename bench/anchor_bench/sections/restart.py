"""How soon a distant host's bridges are all back after their controller restarts.

The new Ryu listens before the old one is killed. Otherwise the result would depend on where in
Open vSwitch's back-off of 1 s it came up, which is ten round trips here.

An idle ovs-vswitchd looks at a connection in progress only every 500 ms, which can hide what the
sidecars cost. So it is also measured while something else keeps waking it, as on a busy host.
"""

import os
import socket
import time
from contextlib import ExitStack
from statistics import median

from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.testbed import Testbed
from anchor_mininet.wan import Link

from ..figures import table, with_spread
from ..setting import Setting, say, sized

BRIDGES = sized(128, short=4)
ROUND_TRIP_MS = 100
STATES = {"idle": "Idle", "awake": "Woken every 10 ms"}
# Reading Ryu's log any sooner would take a core from what is measured.
UNWATCHED_SECONDS = 3

# For each way and each of STATES, the milliseconds from the kill to the last bridge's return.
Data = dict[str, dict[str, list[float]]]


def _keep_awake(ovs: OpenVSwitch, seconds: float) -> None:
    end = time.monotonic() + seconds
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(f"{ovs.directory}/ovs-vswitchd.{ovs.vswitchd.process.pid}.ctl")
        while time.monotonic() < end:
            # White space is no command, but it ends the daemon's wait.
            control.sendall(b" ")
            time.sleep(0.01)


def _samples(setting: Setting, protected: bool) -> dict[str, list[float]]:
    samples: dict[str, list[float]] = {state: [] for state in STATES}
    with ExitStack() as stack:
        link = Link(ROUND_TRIP_MS)
        bed = Testbed(stack, setting.new_directory(), link, BRIDGES, protected=protected)
        bed.start_controller()
        bed.connect(max_backoff=1000)
        for state in setting.turns(list(STATES)):
            killed = bed.replace_controller()
            if state == "awake":
                _keep_awake(bed.ovs, UNWATCHED_SECONDS)
            else:
                time.sleep(UNWATCHED_SECONDS)
            samples[state].append(1000 * bed.wait_connected(killed))
            bed.dump()
        bed.check_settings()
    return samples


def measure(setting: Setting) -> Data:
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        say("Skipped the controller's restart, since Ryu is not installed")
        return {}
    # One after the other, since even idle bridges cost Open vSwitch time.
    return {way: _samples(setting, protected=way == "anchor") for way in ("direct", "anchor")}


def report(data: Data) -> str:
    if not data:
        return "A controller's restart: skipped."
    rows = []
    for state, label in STATES.items():
        direct, ours = data["direct"][state], data["anchor"][state]
        later = (median(ours) - median(direct)) / ROUND_TRIP_MS
        rows.append([label, with_spread(direct), with_spread(ours), f"{later:+.1f}"])
    title = f"A controller restarts, with {BRIDGES} bridges {ROUND_TRIP_MS} ms away"
    heads = ["Open vSwitch", "All back directly, ms", "Through ANCHOR, ms", "Later, in round trips"]
    return table(title, heads, rows)
