"""Real Open vSwitch and Ryu: in the clear, over their own TLS, and through the sidecars."""

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from anchor_mininet.controllers import ryu
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import Daemon, free_address

from .. import certificates
from ..figures import number, table, with_spread
from ..machine import Seat, pin
from ..pairs import Pair
from ..setting import Setting, say

APP = Path(__file__).parent.parent / "ryu_app.py"
WAYS = {"plain": "Plain TCP", "tls": "Their own TLS", "anchor": "ANCHOR"}

# For each way, the app's reports: the figures for each number in flight.
Data = dict[str, list[dict[str, dict[str, float]]]]


def _start_ryu(setting: Setting, stack: ExitStack, tls: Path | None) -> tuple[Daemon, str]:
    address = free_address()
    command = ryu(app=APP)(address)
    if tls:
        command += [f"--ofp-ssl-listen-port={address.rpartition(':')[2]}"]
        command += [f"--ctl-privkey={tls}/controller.key", f"--ctl-cert={tls}/controller.crt"]
        command += [f"--ca-certs={tls}/ca.crt"]
    env = {**os.environ, "ANCHOR_BENCH_MILLISECONDS": str(setting.milliseconds)}
    daemon = Daemon(command, setting.new_directory() / "ryu.log", env)
    stack.callback(daemon.kill)
    return daemon, address


def _next_report(controller: Daemon, seen: int) -> dict[str, dict[str, float]]:
    def unseen() -> list[str]:
        return re.findall(r"^report (.*)\n", controller.log(), re.MULTILINE)[seen:]

    return dict(json.loads(controller.wait_for("Ryu's report", unseen)[0]))


def measure(setting: Setting) -> Data:
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        say("Skipped Open vSwitch and Ryu, since Ryu is not installed")
        return {}
    data: Data = {way: [] for way in WAYS}
    with ExitStack() as stack:
        keys = setting.new_directory()
        certificates.make(keys)
        ways = {way: _start_ryu(setting, stack, keys if way == "tls" else None) for way in WAYS}
        targets = {
            "plain": f"tcp:{ways['plain'][1]}",
            "tls": f"ssl:{ways['tls'][1]}",
            "anchor": f"tcp:{Pair('anchor', setting, stack, ways['anchor'][1]).address}",
        }
        # Its sockets' paths must be short.
        ovs = OpenVSwitch(Path(os.environ["TMPDIR"], "ovs"))
        stack.callback(ovs.stop)
        ovs.vsctl("set-ssl", keys / "switch.key", keys / "switch.crt", keys / "ca.crt")
        bridge = ["datapath_type=netdev", "fail_mode=secure", "protocols=OpenFlow13"]
        bridge += [f"other_config:datapath-id={1:016x}", "other_config:disable-in-band=true"]
        ovs.vsctl("add-br", "bench", "--", "set", "Bridge", "bench", *bridge)
        pin(ovs.vswitchd, Seat.SWITCHES, setting.threads)
        for way in setting.turns(list(WAYS)):
            # A Ryu process completes only its first TLS handshake, so each sample has a new one.
            controller, address = ways[way]
            controller.kill()
            controller.start()
            controller.wait_listening(address)
            pin(controller, Seat.CONTROLLER, setting.threads)
            ovs.vsctl("set-controller", "bench", targets[way])
            data[way].append(_next_report(controller, len(data[way])))
            ovs.vsctl("del-controller", "bench")
    return data


def report(data: Data) -> str:
    rows = [
        [
            WAYS[way],
            number(median(sample["1"]["p50_us"] for sample in samples)),
            *(with_spread([s[count]["per_second"] for s in samples]) for count in ("1", "32")),
        ]
        for way, samples in data.items()
    ]
    heads = ["Channel", "p50 with 1 in flight, µs", "Replies/s, 1 in flight", "32 in flight"]
    return table("Open vSwitch and Ryu", heads, rows) if rows else "Open vSwitch and Ryu: skipped."
