"""A Ryu app that has each new switch send numbered frames straight back, and times them."""

import json
import os
import time
from collections import deque
from statistics import median
from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls

SECONDS = int(os.environ["ANCHOR_BENCH_MILLISECONDS"]) / 1000
# The first warms both programs up, and the second takes its place in the report.
IN_FLIGHT = (1, 1, 32)


class Bounce(RyuApp):
    OFP_VERSIONS = (4,)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_features(self, event: Any) -> None:
        self.switch = event.msg.datapath
        self.stages = deque(IN_FLIGHT)
        self.report: dict[int, dict[str, float]] = {}
        self.unanswered: deque[tuple[bytes, float]] = deque()
        self.sent = 0

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def start_stage(self, _: Any = None) -> None:
        self.started = time.monotonic()
        self.latencies: list[float] = []
        for _ in range(self.stages[0]):
            self.send()

    def send(self) -> None:
        ofp, parser = self.switch.ofproto, self.switch.ofproto_parser
        self.sent += 1
        frame = bytes.fromhex("020000000002 020000000001 88b5") + self.sent.to_bytes(50, "big")
        self.unanswered.append((frame, time.monotonic()))
        back = [parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)]
        self.switch.send_msg(
            parser.OFPPacketOut(self.switch, ofp.OFP_NO_BUFFER, ofp.OFPP_LOCAL, back, frame)
        )

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        now = time.monotonic()
        frame, sent_at = self.unanswered.popleft()
        if event.msg.data != frame:
            print(f"expected {frame.hex()}, but got {event.msg.data.hex()}", flush=True)
            # Ryu would log an exception and carry on.
            os._exit(1)
        self.latencies.append(now - sent_at)
        if now - self.started < SECONDS:
            self.send()
        elif not self.unanswered:
            self.report[self.stages.popleft()] = {
                "per_second": len(self.latencies) / (now - self.started),
                "p50_us": median(self.latencies) * 1e6,
            }
            if self.stages:
                self.start_stage()
            else:
                print("report", json.dumps(self.report), flush=True)
