"""A learning switch for os-ken, which is packaged without one. OpenFlow 1.0, 1.3 and 1.5."""

from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls

V1_0, V1_3, V1_5 = 1, 4, 6


def add_flow(switch: Any, priority: int, port: int, **fields: Any) -> None:
    ofp, parser = switch.ofproto, switch.ofproto_parser
    if ofp.OFP_VERSION == V1_0:
        effect = {"actions": [parser.OFPActionOutput(port)]}
    else:
        output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
        effect = {"instructions": [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])]}
    match = parser.OFPMatch(**fields)
    switch.send_msg(parser.OFPFlowMod(switch, match=match, priority=priority, **effect))


def send_frame(switch: Any, frame: bytes, in_port: int, out_port: int) -> None:
    ofp, parser = switch.ofproto, switch.ofproto_parser
    origin = {"in_port": in_port}
    if ofp.OFP_VERSION == V1_5:
        origin = {"match": parser.OFPMatch(in_port=in_port)}
    actions = [parser.OFPActionOutput(out_port)]
    switch.send_msg(
        parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, actions=actions, data=frame, **origin)
    )


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = (V1_0, V1_3, V1_5)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[tuple[int, str], int] = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_features(self, event: Any) -> None:
        switch = event.msg.datapath
        self.logger.info("switch %016x connected", event.msg.datapath_id)
        # From 1.3 on, a switch drops what matches no flow.
        if switch.ofproto.OFP_VERSION != V1_0:
            add_flow(switch, 0, switch.ofproto.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        message, switch = event.msg, event.msg.datapath
        is_1_0 = switch.ofproto.OFP_VERSION == V1_0
        in_port = message.in_port if is_1_0 else message.match["in_port"]
        destination, source = message.data[0:6].hex(":"), message.data[6:12].hex(":")

        self.ports[switch.id, source] = in_port
        out_port = self.ports.get((switch.id, destination), switch.ofproto.OFPP_FLOOD)
        if out_port != switch.ofproto.OFPP_FLOOD:
            prefix = "dl" if is_1_0 else "eth"
            addresses = {f"{prefix}_src": source, f"{prefix}_dst": destination}
            add_flow(switch, 1, out_port, in_port=in_port, **addresses)
        send_frame(switch, message.data, in_port, out_port)
