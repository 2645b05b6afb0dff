"""How soon a distant host's bridges are all back after their controller restarts.

The new Ryu listens before the old one is killed. Otherwise the result would depend on where in
Open vSwitch's back-off of 1 s it came up, which is ten round trips here.
"""

import os
import time
from contextlib import ExitStack
from statistics import median

from anchor_mininet.testbed import Testbed
from anchor_mininet.wan import Link

from ..figures import table, with_spread
from ..setting import Setting, say

BRIDGES = 128
ROUND_TRIP_MS = 100
WAYS = {"direct": "Direct", "anchor": "ANCHOR"}

# For each way, the milliseconds from the kill until the last bridge's OpenFlow handshake is over.
Data = dict[str, list[float]]


def _samples(setting: Setting, protected: bool) -> list[float]:
    samples = []
    with ExitStack() as stack:
        link = Link(ROUND_TRIP_MS)
        bed = Testbed(stack, setting.new_directory(), link, BRIDGES, protected=protected)
        bed.start_controller()
        bed.connect(max_backoff=1000)
        for _ in range(setting.rounds):
            killed = bed.replace_controller()
            # Looking too soon would take a core from what is measured.
            time.sleep(3)
            samples.append(1000 * bed.wait_connected(killed))
            bed.dump()
        bed.check_settings()
    return samples


def measure(setting: Setting) -> Data:
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        say("Skipped the controller's restart, since Ryu is not installed")
        return {}
    # One after the other, since even idle bridges keep Open vSwitch busy.
    return {way: _samples(setting, protected=way == "anchor") for way in WAYS}


def report(data: Data) -> str:
    if not data:
        return "A controller's restart: skipped."
    rows = [
        [
            WAYS[way],
            with_spread(samples),
            f"{median(samples) / ROUND_TRIP_MS:.1f}",
            f"{(median(samples) - median(data['direct'])) / ROUND_TRIP_MS:+.1f}",
        ]
        for way, samples in data.items()
    ]
    title = f"A controller restarts, with {BRIDGES} bridges {ROUND_TRIP_MS} ms away"
    return table(title, ["Channel", "All back, ms", "In round trips", "Beside direct"], rows)
