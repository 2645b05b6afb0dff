"""A Ryu app that logs its switches' coming and going.

On SIGUSR1 it dumps their flows, and on SIGUSR2 it sends each 8 MB of flows. It sends nothing
otherwise, so an idle connection stays idle.
"""

import signal
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub

PUSHED_FLOWS = 8000


def note(event: str, dpid: int, flows: int = 0) -> None:
    print("witness", event, dpid, flows, time.monotonic(), flush=True)


def ask_for_dump(switch: Any) -> None:
    switch.send_msg(switch.ofproto_parser.OFPFlowStatsRequest(switch))


def push_flows(switch: Any) -> None:
    parser = switch.ofproto_parser
    padding = [parser.NXActionNote(note=[0] * 918)]
    instructions = [parser.OFPInstructionActions(switch.ofproto.OFPIT_APPLY_ACTIONS, padding)]
    for number in range(PUSHED_FLOWS):
        match = parser.OFPMatch(metadata=number)
        switch.send_msg(parser.OFPFlowMod(switch, match=match, instructions=instructions))
    switch.send_barrier()


class Witness(RyuApp):
    OFP_VERSIONS = (4,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        self.flows: Counter[Any] = Counter()
        self.orders: list[Callable[[Any], None]] = []
        signal.signal(signal.SIGUSR1, lambda *_: self.orders.append(ask_for_dump))
        signal.signal(signal.SIGUSR2, lambda *_: self.orders.append(push_flows))
        hub.spawn(self.follow_orders)

    def follow_orders(self) -> None:
        # A signal handler cannot wake eventlet, so this polls.
        while True:
            hub.sleep(0.1)
            if self.orders:
                order = self.orders.pop(0)
                for switch in list(self.switches.values()):
                    order(switch)

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def on_state(self, event: Any) -> None:
        switch = event.datapath
        if event.state == MAIN_DISPATCHER:
            self.switches[switch.id] = switch
            note("up", switch.id)
        elif switch in self.switches.values():
            del self.switches[switch.id]
            note("down", switch.id)

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def on_barrier(self, event: Any) -> None:
        note("pushed", event.msg.datapath.id, PUSHED_FLOWS)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def on_flows(self, event: Any) -> None:
        switch = event.msg.datapath
        self.flows[switch] += len(event.msg.body)
        if not event.msg.flags & switch.ofproto.OFPMPF_REPLY_MORE:
            note("dumped", switch.id, self.flows.pop(switch))
