"""Losing the leader of OVN's southbound cluster, for a direct and a protected chassis at once."""

import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from anchor_mininet.namespaces import Namespace
from anchor_mininet.ovn import Ovn
from anchor_mininet.ovn_sidecars import ProtectedOvn
from anchor_mininet.process import run

from ..figures import number, table
from ..setting import Setting, say

FAULTS = {"killed": "Its database is killed", "unplugged": "Its host is unplugged"}

# For each fault, and each round: the seconds of each chassis to reconnect, and to apply a change.
Data = dict[str, list[dict[str, list[float]]]]


def lose_leader(stack: ExitStack, fault: str) -> dict[str, list[float]]:
    """Both chassis use the leader, and so sit through one and the same election."""
    own = Namespace()
    stack.callback(own.close)
    stack.enter_context(own)
    # Not under the results, whose path may be too long for a Unix socket.
    ovn = Ovn(Path(stack.enter_context(TemporaryDirectory())), stack, members=3)
    protected = ProtectedOvn(ovn)
    ovn.listen("ptcp:6642")
    direct, ours = both = [ovn.add_chassis(name) for name in ("direct", "ours")]
    protected.protect(ours)
    leader = ovn.leader()
    ovn.steer(direct, [f"tcp:{central.net.ip}:6642" for central in ovn.centrals], leader)
    ovn.steer(ours, protected.remotes(ours), leader)
    # Each then last heard from the leader at the same moment, and times its probes from that.
    change = ovn.change()
    for chassis in both:
        chassis.wait_applied(change)

    lost = time.time()
    if fault == "killed":
        leader.database.kill()
    else:
        run("ip", "link", "set", leader.net.port, "nomaster")
    change = ovn.change()
    applied = {chassis: chassis.wait_applied(change) for chassis in both}
    return {c.name: [c.connections()[-1].time - lost, applied[c] - lost] for c in both}


def measure(setting: Setting) -> Data:
    data: Data = {fault: [] for fault in FAULTS}
    for fault in setting.turns(list(FAULTS)):
        say(FAULTS[fault])
        with ExitStack() as stack:
            data[fault].append(lose_leader(stack, fault))
    return data


def report(data: Data) -> str:
    rows = []
    for fault, rounds in data.items():
        for index, until in enumerate(("last reconnection", "next change applied")):
            direct, ours = ([it[name][index] for it in rounds] for name in ("direct", "ours"))
            more = [(one - other) * 1000 for one, other in zip(ours, direct, strict=True)]
            spread = f"{median(more):+.0f} ({min(more):+.0f} to {max(more):+.0f})"
            rows.append(
                [FAULTS[fault], until, number(median(direct)), number(median(ours)), spread]
            )
    heads = ["The leader", "Until the", "Direct, s", "ANCHOR, s", "Difference, ms"]
    return table("Losing the leader of OVN's southbound cluster", heads, rows)
