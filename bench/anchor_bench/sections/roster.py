"""What adding or revoking one device costs in a large roster, beside a small one."""

import os
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from anchor_mininet.deployment import Deployment
from anchor_mininet.process import Word, free_address
from anchor_mininet.replicas import Replicas, inventory

from ..figures import Ratio, number, table
from ..setting import Setting, say, sized
from .scale import Deploy, on_sqlite

SMALL, LARGE = 100, sized(24_000, short=1100)
# Each round takes this many devices, so that the default rounds see the roster submitted whole.
DEVICES_PER_ROUND = sized(30, short=2)
COMMANDS = ("add", "revoke")

# For each row, each command's milliseconds in the small roster and in the large.
Data = dict[str, dict[str, list[list[float]]]]


def _network(deployment: Deployment, switches: int) -> Deployment:
    directory = deployment.directory
    if (deployment.anchor.state / "replica.key").exists():
        Replicas.command(deployment.anchor.state, "format", "2")
    # A linked controller, whose acknowledgement each revocation waits for.
    controller = deployment.add_controller("c0", free_address())
    controller.wait_for("its link", lambda: controller.metric("anchor_link_up"))
    tokens = directory / "tokens"
    deployment.manage("device", "import", inventory(directory, switches), "--tokens", tokens)
    return deployment


def _milliseconds(deployment: Deployment, *arguments: Word) -> float:
    started = time.perf_counter()
    deployment.manage("device", *arguments)
    return (time.perf_counter() - started) * 1000


def compare(setting: Setting, deploy: Deploy, devices: int) -> dict[str, list[list[float]]]:
    samples: dict[str, list[list[float]]] = {command: [[], []] for command in COMMANDS}
    with ExitStack() as stack:
        networks = [_network(deploy(setting.new_directory(), stack), n) for n in (SMALL, LARGE)]
        for turn in range(devices):
            name, dpid = f"new{turn}", f"--dpid={2 * LARGE + turn:#x}"
            for at in (1, 0) if turn % 2 else (0, 1):
                samples["add"][at].append(_milliseconds(networks[at], "add", "switch", name, dpid))
                samples["revoke"][at].append(_milliseconds(networks[at], "revoke", name))
    return samples


def measure(setting: Setting, deploy: Deploy = on_sqlite) -> Data:
    say(f"Rosters of {SMALL:,} and {LARGE:,} devices")
    data = {"": compare(setting, deploy, setting.rounds * DEVICES_PER_ROUND)}
    if released := os.environ.get("ANCHOR_RELEASED_BIN"):

        def as_released(directory: Path, stack: ExitStack) -> Deployment:
            return stack.enter_context(
                Deployment(directory, binary=released, manager_binary=released)
            )

        if deploy is on_sqlite:
            data[", last release"] = compare(setting, as_released, 2 * setting.rounds)
    return data


def report(data: Data, title: str = "One device added or revoked") -> str:
    heads = ["Command", f"Among {SMALL:,}, ms", f"Among {LARGE:,}, ms", "Ratio", "Slowest, ms"]
    rows = [
        [
            f"`device {command}`{release}",
            *(number(median(samples)) for samples in (small, large)),
            str(Ratio.of(large, small)),
            number(max(large)),
        ]
        for release, commands in data.items()
        for command, (small, large) in commands.items()
    ]
    return table(title, heads, rows)
