"""Real Open vSwitch and Ryu: in the clear, over their own TLS, and through pairs of relays."""

import os
import socket
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from anchor_mininet.controllers import ryu
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import Daemon, Failure, free_address

from .. import certificates
from ..figures import Ratio, number, table
from ..machine import Seat, pin
from ..pairs import FULL_TLS, OTHER_BUILD, PAIRS, Pair
from ..setting import Setting, say

APP = Path(__file__).parent.parent / "ryu_app.py"
OWN_TLS = "tls"
USUAL = ("direct", "relay", "haproxy", "anchor", *OTHER_BUILD, "anchor-batch")
IN_FLIGHT = (1, 32)
PATIENCE_SECONDS = 60

# Each round's replies a second, for each way.
Rates = dict[str, list[float]]
# The same for each number in flight.
Data = dict[int, Rates]


class Way:
    """A bridge of its own, connected to a Ryu of its own."""

    def __init__(
        self, name: str, dpid: int, ovs: OpenVSwitch, keys: Path, setting: Setting, stack: ExitStack
    ) -> None:
        address = free_address()
        command = ryu(app=APP)(address)
        if name == OWN_TLS:
            command += [f"--ofp-ssl-listen-port={address.rpartition(':')[2]}"]
            command += [f"--ctl-privkey={keys}/controller.key", f"--ctl-cert={keys}/controller.crt"]
            command += [f"--ca-certs={keys}/ca.crt"]
        path = f"{ovs.directory}/ryu{dpid}"
        listener = stack.enter_context(socket.create_server(path, family=socket.AF_UNIX))
        listener.settimeout(PATIENCE_SECONDS)
        env = {**os.environ, "ANCHOR_BENCH_CONTROL": path}
        self.ryu = Daemon(command, setting.new_directory() / "ryu.log", env)
        stack.callback(self.ryu.kill)
        self.ryu.wait_listening(address)
        pin(self.ryu, Seat.CONTROLLER, setting.threads)

        bridge = f"bench{dpid}"
        options = ["datapath_type=netdev", "fail_mode=secure", "protocols=OpenFlow13"]
        options += [f"other_config:datapath-id={dpid:016x}", "other_config:disable-in-band=true"]
        ovs.vsctl("add-br", bridge, "--", "set", "Bridge", bridge, *options)
        if name == OWN_TLS:
            ovs.vsctl("set-controller", bridge, f"ssl:{address}")
        else:
            ovs.vsctl(
                "set-controller", bridge, f"tcp:{Pair(name, setting, stack, address).address}"
            )
        control = stack.enter_context(listener.accept()[0])
        control.settimeout(PATIENCE_SECONDS)
        self.control = stack.enter_context(control.makefile("rw"))

    def rate(self, in_flight: int, milliseconds: int) -> float:
        print(in_flight, milliseconds, file=self.control, flush=True)
        if not (line := self.control.readline()):
            raise Failure(f"Ryu stopped: {self.ryu.log()[-1000:]}")
        return float(line)


def _ratios(rates: Rates) -> dict[str, Ratio]:
    return {name: Ratio.of(rates[name], rates[OWN_TLS]) for name in rates}


def _rounds(setting: Setting, ways: dict[str, Way], in_flight: int) -> Rates:
    rates: Rates = {name: [] for name in ways}
    for name in setting.turns(list(ways), lambda: _ratios(rates).values()):
        ways[name].rate(in_flight, setting.milliseconds // 5)
        rates[name].append(ways[name].rate(in_flight, setting.milliseconds))
    return rates


def measure(setting: Setting) -> Data:
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        say("Skipped Open vSwitch and Ryu, since Ryu is not installed")
        return {}
    names = [OWN_TLS, *setting.chosen(USUAL, [name for name in PAIRS if name not in FULL_TLS])]
    with ExitStack() as stack:
        keys = setting.new_directory()
        certificates.make(keys)
        # Its sockets' paths must be short.
        ovs = OpenVSwitch(Path(os.environ["TMPDIR"], "ovs"))
        stack.callback(ovs.stop)
        ovs.vsctl("set-ssl", keys / "switch.key", keys / "switch.crt", keys / "ca.crt")
        ways = {
            name: Way(name, dpid, ovs, keys, setting, stack) for dpid, name in enumerate(names, 1)
        }
        pin(ovs.vswitchd, Seat.SWITCHES, setting.threads)
        return {in_flight: _rounds(setting, ways, in_flight) for in_flight in IN_FLIGHT}


def report(data: Data) -> str:
    if not data:
        return "Open vSwitch and Ryu: skipped."
    rows = [["Their own TLS", *(f"1 = {number(median(r[OWN_TLS]))}/s" for r in data.values())]]
    rows += [
        [PAIRS[name].title, *(str(_ratios(rates)[name]) for rates in data.values())]
        for name in data[IN_FLIGHT[0]]
        if name != OWN_TLS
    ]
    heads = ["Channel", *(f"{in_flight} in flight" for in_flight in data)]
    return table("Replies a second, over their own TLS", heads, rows)
