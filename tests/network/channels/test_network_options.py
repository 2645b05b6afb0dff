"""What real networks ask of the sidecars: true addresses, hardware switches and DSCP."""

import re
import socket
import struct
from collections import defaultdict

import pytest

from anchor_mininet.deployment import Deployment
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import PATIENCE, run, wait_for
from device import anchor, diagnosis
from harness import ROOT, Bridge, require
from scripted import HEADER, HELLO, ScriptedController

MANUAL = (ROOT / "docs/open-vswitch.md").read_text()
ETH_P_ALL, ETH_P_IP, ETH_P_IPV6 = 0x0003, 0x0800, 0x86DD


def say_hello(cleanup, address):
    host, _, port = address.rpartition(":")
    stream = cleanup.enter_context(socket.create_connection((host, int(port)), PATIENCE))
    stream.sendall(HEADER.pack(4, HELLO, HEADER.size, 1))
    return stream


@pytest.fixture
def deployment(cleanup, lan, tmp_path):
    return cleanup.enter_context(Deployment(tmp_path / "anchor", f"{lan.ip}:6650"))


def test_an_unchanged_controller_sees_the_switchs_address(
    deployment, lan, cleanup, daemon, tmp_path
):
    """The manual's recipe, in which HAProxy reads the header."""
    require("haproxy")
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 6653)))
    listener.settimeout(PATIENCE)
    (tmp_path / "haproxy.cfg").write_text(re.search(r"```haproxy\n(.*?)```", MANUAL, re.DOTALL)[1])
    run("sh", "-ec", "\n".join(re.findall(r"^ip (?:rule|route) .*", MANUAL, re.MULTILINE)))
    daemon("haproxy", ["haproxy", "-db", "-f", tmp_path / "haproxy.cfg"]).wait_listening(":6655")
    options = ["--proxy-protocol"]
    c0 = deployment.add_controller(
        "c0", "127.0.0.1:6655", address=f"{lan.ip}:6654", options=options
    )
    wait_for("the controller's link", lambda: c0.metric("anchor_link_up"))

    for number in 1, 2:
        with (host := lan.host()):
            say_hello(cleanup, deployment.add_switch(f"s{number}", number).address)
        stream, (source, _) = listener.accept()
        with stream:
            stream.settimeout(PATIENCE)
            assert (source, stream.recv(64)) == (host.ip, HEADER.pack(4, HELLO, HEADER.size, 1))


def test_a_box_in_front_of_a_switch_accepts_only_that_switch(
    deployment, lan, controller, namespace, cleanup, tmp_path
):
    deployment.add_controller("c0", controller().address, address=f"{lan.ip}:6654")
    box, switch, neighbour = lan.host(), lan.host(), lan.host()
    listen = f"{box.ip}:6653"
    with box:
        token = deployment.enrol("switch", "other", "--dpid=2")
        start = ["sidecar", "switch", "--state", tmp_path / "other", "--join", token]
        assert "--allow-from" in anchor(*start, "--listen", listen, status=2).stderr
        anchor(*start, "--listen", listen, "--allow-from", "0.0.0.0", status=2)
        s1 = deployment.add_switch("s1", 1, listen=listen, options=["--allow-from", switch.ip])

    for host in neighbour, box:
        with host, pytest.raises(ConnectionError):
            say_hello(cleanup, listen).recv(1)
    assert "--allow-from" in diagnosis(s1.state, "channels", "foreign_source")
    with box:
        assert s1.metric("anchor_refusals_total", reason="foreign_source") == 2
        assert s1.metric("anchor_openflow_messages_total") == 0

    with switch:
        ovs = OpenVSwitch(tmp_path / "ovs")
        cleanup.callback(ovs.stop)
        br0 = Bridge(ovs, namespace, "br0", 1)
    br0.dial(listen)
    br0.wait_controlled()


def classes_on(tap):
    """The DSCP values of the TCP segments with data, by direction and the server's port."""
    classes = defaultdict(set)
    tap.setblocking(False)
    while True:
        try:
            packet, (_, protocol, *_) = tap.recvfrom(65536)
        except BlockingIOError:
            return classes
        if protocol == ETH_P_IP and packet[9] == socket.IPPROTO_TCP:
            dscp, segment = packet[1] >> 2, packet[(packet[0] & 15) * 4 :]
        elif protocol == ETH_P_IPV6 and packet[6] == socket.IPPROTO_TCP:
            dscp, segment = int.from_bytes(packet[:2], "big") >> 6 & 63, packet[40:]
        else:
            continue
        source, destination = struct.unpack_from("!HH", segment)
        if len(segment) > (segment[12] >> 4) * 4:
            way = f"to {destination}" if destination < source else f"from {source}"
            classes[way].add(dscp)


@pytest.mark.parametrize(
    "host, switch, controller",
    [("192.0.2.1", None, None), ("192.0.2.1", 46, 0), ("[2001:db8::1]", 10, 46)],
)
def test_links_and_channels_are_marked(host, switch, controller, lan, cleanup, tmp_path):
    def marking(dscp):
        return [] if dscp is None else ["--dscp", dscp]

    far = lan.host()
    run("ip", "address", "add", "2001:db8::1/64", "dev", "lan", "nodad")
    far.run("ip", "address", "add", "2001:db8::2/64", "dev", "eth0", "nodad")
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    cleanup.enter_context(tap).bind((far.port, ETH_P_ALL))
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", f"{host}:6650"))
    plain = ScriptedController(cleanup)
    c0 = deployment.add_controller(
        "c0", plain.address, address=f"{host}:6654", options=marking(controller)
    )
    wait_for("the controller's link", lambda: c0.metric("anchor_link_up"))
    token, listen = deployment.enrol("switch", "s1", "--dpid=1"), "127.0.0.1:6633"
    with far:
        deployment.sidecar("switch", token, listen, *marking(switch))
        stream = say_hello(cleanup, listen)
    cleanup.enter_context(plain.listener.accept()[0]).sendall(b"\x04\x00\x00\x08\x00\x00\x00\x02")
    assert stream.recv(8)

    switch, controller = (48 if dscp is None else dscp for dscp in (switch, controller))
    expected = {"to 6650": switch, "from 6650": 48, "to 6654": switch, "from 6654": controller}
    assert classes_on(tap) == {way: {dscp} for way, dscp in expected.items()}
