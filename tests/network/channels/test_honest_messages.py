"""All that real Open vSwitch says passes the controller's sidecar, which checks its lengths."""

import contextlib
import socket
import struct
import threading

import pytest

from anchor_mininet.ovs import protocol_name
from anchor_mininet.process import PATIENCE, Failure, wait_for

VERSIONS = ["1.0", "1.1", "1.2", "1.3", "1.4", "1.5"]

# Commands of ovs-ofctl, by the first version that has them.
COMMANDS = {
    "1.0": [
        "show",
        "dump-desc",
        "dump-flows",
        "dump-aggregate",
        "dump-tables",
        "dump-ports",
        "dump-ports-desc",
        "dump-groups",
        "dump-tlv-map",
        "queue-stats",
        "queue-get-config",
        "get-frags",
    ],
    "1.1": ["dump-group-stats"],
    "1.2": ["dump-group-features"],
    "1.3": ["dump-meters", "meter-stats", "meter-features", "dump-table-features"],
    "1.4": ["dump-table-desc"],
}

# Matches of several lengths, so that the padding varies.
MATCHES = ["", "in_port=1", "tcp,tp_dst=80", "ip,nw_src=192.0.2.0/24", "dl_vlan=7"]


def pump(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


class Detour:
    """Leads ovs-ofctl through both sidecars to a bridge, in the place of its controller."""

    def __init__(self, cleanup, deployment, bridge):
        self.cleanup = cleanup
        self.bridge_socket = str(bridge.ovs.directory / f"{bridge.name}.mgmt")
        self.for_ofctl = self.listen()
        self.for_sidecar = self.listen()
        self.target = "tcp:{}:{}".format(*self.for_ofctl.getsockname())
        address = "{}:{}".format(*self.for_sidecar.getsockname())
        self.controller = deployment.add_controller("c0", address)
        self.switch = deployment.add_switch("s1", bridge.dpid)
        for sidecar in [self.controller, self.switch]:
            sidecar.wait_for("a link", lambda s=sidecar: s.metric("anchor_link_up"))
        threading.Thread(target=self.serve, daemon=True).start()

    def listen(self):
        listener = self.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(PATIENCE)
        self.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)
        return listener

    def serve(self):
        host, _, port = self.switch.address.rpartition(":")
        with contextlib.suppress(OSError):
            while True:
                ofctl, _ = self.for_ofctl.accept()
                bridge = socket.socket(socket.AF_UNIX)
                bridge.connect(self.bridge_socket)
                self.splice(bridge, socket.create_connection((host, int(port))))
                self.splice(ofctl, self.for_sidecar.accept()[0])

    def splice(self, one, other):
        for source, sink in [(one, other), (other, one)]:
            self.cleanup.enter_context(source)
            threading.Thread(target=pump, args=(source, sink), daemon=True).start()

    def wait_relayed(self, kind, count=1):
        def relayed():
            labels = {"direction": "to_controller", "type": kind}
            return self.controller.metric("anchor_openflow_messages_total", **labels)

        self.controller.wait_for(f"{count} of {kind}", lambda: relayed() >= count)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_reply_and_event_passes(version, ovs, bridge, deployment, daemon, cleanup, tmp_path):
    br0 = bridge("br0", 1, version)
    detour = Detour(cleanup, deployment, br0)
    ofctl = ["ovs-ofctl", "--no-names", "-O", protocol_name(version)]

    def ask(command, *arguments):
        return ovs.run(*ofctl, command, detour.target, *arguments)

    def add_flows(table):
        flows = [f"table={table},send_flow_rem,{match},actions=controller" for match in MATCHES]
        ovs.ofctl("add-flows", "br0", "-", stdin="\n".join(flows))

    def send_packet():
        ovs.ofctl("packet-out", "br0", f"in_port=1,packet={'ff' * 60},actions=table")

    add_flows(0)
    ask("add-group", "group_id=1,type=all,bucket=output:1")
    if version >= "1.3":
        ask("add-meter", "meter=1,pktps,band=type=drop,rate=100")
        ovs.run(*ofctl, "--bundle", "add-flow", detour.target, "table=2,actions=drop")
    for since, commands in COMMANDS.items():
        for command in commands if version >= since else []:
            ask(command)
    with pytest.raises(Failure, match="GROUP_EXISTS"):
        ask("add-group", "group_id=1,type=all")

    def monitor(packet_in_format):
        control = tmp_path / f"{packet_in_format}.ctl"
        options = [f"--unixctl={control}", f"--packet-in-format={packet_in_format}"]
        command = [*ofctl, *options, "monitor", detour.target, "65535"]
        daemon(packet_in_format, command, ovs.env).wait_listening(f"unix:{control}")
        ovs.appctl("-t", control, "ofctl/barrier")
        return control

    control = monitor("nxt_packet_in2")
    send_packet()
    wait_for(
        "Nicira's PACKET_IN", lambda: "NXT_PACKET_IN2" in control.with_suffix(".log").read_text()
    )
    ovs.appctl("-t", control, "exit")

    control = monitor("standard")
    if version >= "1.4":
        # SET_ASYNC, to add TABLE_STATUS for vacancies and REQUESTFORWARD for groups and meters.
        wire_version = VERSIONS.index(version) + 1
        set_async = struct.pack(">BBHIHHIHHI", wire_version, 28, 24, 1, 9, 8, 0x18, 11, 8, 0x3)
        ovs.appctl("-t", control, "ofctl/send", set_async.hex())
        ovs.appctl("-t", control, "ofctl/barrier")

    send_packet()
    detour.wait_relayed("packet_in")
    ovs.ofctl("del-flows", "br0", "table=0")
    detour.wait_relayed("flow_removed", len(MATCHES))
    ovs.vsctl("del-port", "br0-eth2")
    detour.wait_relayed("port_status")
    if version >= "1.4":
        ovs.ofctl("add-group", "br0", "group_id=2,type=select,bucket=output:1")
        ovs.ofctl("add-meter", "br0", "meter=2,pktps,band=type=drop,rate=100")
        detour.wait_relayed("requestforward", 2)
        limit = ["--id=@t", "create", "Flow_Table", f"flow_limit={len(MATCHES)}"]
        ovs.vsctl("--", *limit, "--", "set", "Bridge", "br0", "flow_tables:1=@t")
        ovs.ofctl("mod-table", "br0", "1", "vacancy:30,80")
        add_flows(1)
        detour.wait_relayed("table_status")

    ovs.appctl("-t", control, "ofctl/barrier")
    assert detour.controller.metric("anchor_refusals_total", reason="bad_openflow") == 0
