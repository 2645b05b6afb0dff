"""A Ryu app that has its switch send numbered frames straight back, and times them.

Once the switch is connected, each line on its control socket gives a number in flight and a
duration in milliseconds, and is answered with the replies a second.
"""

import os
import socket
import time
from collections import deque
from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub


class Bounce(RyuApp):
    OFP_VERSIONS = (4,)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_connected(self, event: Any) -> None:
        self.switch = event.datapath
        self.unanswered: deque[bytes] = deque()
        self.sent = 0
        self.finished = hub.Event()
        hub.spawn(self.serve)

    def serve(self) -> None:
        control = socket.socket(socket.AF_UNIX)
        control.connect(os.environ["ANCHOR_BENCH_CONTROL"])
        for line in control.makefile():
            control.sendall(f"{self.rate(*map(int, line.split()))}\n".encode())

    def rate(self, in_flight: int, milliseconds: int) -> float:
        started, sent = time.monotonic(), self.sent
        self.ends = started + milliseconds / 1000
        self.finished.clear()
        for _ in range(in_flight):
            self.send()
        self.finished.wait()
        return (self.sent - sent) / (time.monotonic() - started)

    def send(self) -> None:
        ofp, parser = self.switch.ofproto, self.switch.ofproto_parser
        self.sent += 1
        frame = bytes.fromhex("020000000002 020000000001 88b5") + self.sent.to_bytes(50, "big")
        self.unanswered.append(frame)
        back = [parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)]
        self.switch.send_msg(
            parser.OFPPacketOut(self.switch, ofp.OFP_NO_BUFFER, ofp.OFPP_LOCAL, back, frame)
        )

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        frame = self.unanswered.popleft()
        if event.msg.data != frame:
            print(f"expected {frame.hex()}, but got {event.msg.data.hex()}", flush=True)
            # Ryu would log an exception and carry on.
            os._exit(1)
        if time.monotonic() < self.ends:
            self.send()
        elif not self.unanswered:
            self.finished.set()
