"""Named services with real Open vSwitch, beside release 0.1.0, and from stored files."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, Failure, free_address, run, wait_for
from anchor_mininet.wan import FAR_IPS, Link, Wan
from device import anchor, diagnosis, wait_healthy
from emulated import EchoController, endpoint, wait_connected, wait_linked
from harness import FIXTURES, require

FIXTURE = FIXTURES / "2/services"


@pytest.fixture
def echo(cleanup):
    return EchoController(cleanup).address


def allow(deployment, *names):
    return deployment.manage("group", "set", "default", *(f"--allow-service={n}" for n in names))


def echoes(stream):
    try:
        stream.sendall(b"x")
        return stream.recv(1) == b"x"
    except ConnectionError:
        return False


def reaches(address):
    try:
        with socket.create_connection(endpoint(address), PATIENCE) as stream:
            return echoes(stream)
    except ConnectionError:
        return False


def wait_stream(cleanup, address):
    wait_for(f"a stream through {address}", lambda: reaches(address))
    stream = cleanup.enter_context(socket.create_connection(endpoint(address), PATIENCE))
    assert echoes(stream)
    return stream


def wait_refusal(sidecar, reason):
    sidecar.wait_for(reason, lambda: sidecar.metric("anchor_refusals_total", reason=reason))


def test_ofctl_from_afar_leaves_the_bridges_controller_alone(deployment, controller, bridge, ovs):
    allow(deployment, "openflow.br0")
    br0, reached = bridge("br0", 1), free_address()
    options = [f"--reach=openflow.br0@s1={reached}"]
    deployment.add_controller("c0", controller().address, options=options)
    options = [f"--offer=openflow.br0=unix:{ovs.directory}/br0.mgmt"]
    s1 = deployment.add_switch("s1", 1, options=options)
    br0.dial(s1.address)
    br0.wait_controlled()
    s1.wait_log("c0 can call")
    disconnects = br0.disconnects()

    assert "dpid:0000000000000001" in ovs.ofctl("show", f"tcp:{reached}")
    flows = "".join(f"table=1,reg0={number},actions=drop\n" for number in range(3000))
    ovs.ofctl("add-flows", f"tcp:{reached}", "-", stdin=flows)
    assert ovs.ofctl("dump-flows", f"tcp:{reached}", "table=1").count("actions=drop") == 3000
    assert br0.disconnects() == disconnects


def test_a_controller_dials_a_passive_bridge_and_its_datapath_is_checked(
    deployment, bridge, ovs, daemon
):
    allow(deployment, "openflow.br0")
    br0, passive, reached = bridge("br0", 1), free_address(), free_address()
    host, port = endpoint(passive)
    ovs.vsctl("set-controller", "br0", f"ptcp:{port}:{host}")
    # Only a primary connection is sent packets.
    ovs.vsctl("set", "Controller", "br0", "type=primary")
    options = ["--no-openflow", f"--reach=openflow.br0@s1={reached}"]
    c0 = deployment.add_controller("c0", free_address(), options=options)
    s1 = deployment.add_switch("s1", 1, options=[f"--offer=openflow.br0=tcp:{passive}"])
    s1.wait_log("c0 can call")
    command = ["ovs-testcontroller", "-O", "OpenFlow13", "--unixctl=none", f"tcp:{reached}"]
    daemon("controller", command, ovs.env)
    br0.wait_controlled()
    anchor("doctor", "--state", s1.state, **ovs.variables)

    deployment.manage("device", "set", "s1", "--dpid=0x2")
    c0.wait_for("the stream to end", lambda: not c0.metric("anchor_service_streams"))
    with pytest.raises(Failure):
        ovs.ofctl("show", f"tcp:{reached}")
    wait_refusal(c0, "foreign_dpid")


def test_doctor_and_status_follow_a_host_without_openflow(deployment, echo, cleanup):
    up, down, server = free_address(), free_address(), free_address()
    options = ["--no-openflow", f"--offer=up={echo}", f"--reach=down@hv1={down}"]
    db0 = deployment.add_controller("db0", free_address(), options=options)
    token = deployment.enrol("switch", "hv1", "--no-openflow")
    options = ["--no-openflow", f"--reach=up={up}", f"--offer=down={server}"]
    hv1 = deployment.sidecar("switch", token, up, *options)
    assert "--allow-service down" in diagnosis(hv1.state, "services", "service_denied")
    allow(deployment, "up", "down")
    assert server in diagnosis(hv1.state, "services", "server_down")

    listener = cleanup.enter_context(socket.create_server(("0.0.0.0", endpoint(server)[1])))
    findings = wait_healthy(hv1.state)["findings"]
    # This host has no Open vSwitch to check.
    assert [it["reason"] for it in findings if it["reason"]] == ["server_exposed", "not_checked"]
    assert "leads to down on hv1" in json.dumps(wait_healthy(db0.state))
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        listener.accept()

    wait_stream(cleanup, up)
    wait_for("status", lambda: "offers up; no OpenFlow; 1 open" in deployment.manage("status"))
    assert "1 of up with db0" in deployment.manage("device", "show", "hv1")
    assert deployment.manage("group", "list").split()[-1] == "down,up"
    hv1.stop()
    assert "hv1 is not known to offer down" in diagnosis(db0.state, "services", "not_offered")


def test_invariant_13_streams_cross_a_thin_distant_path_and_an_outage(cleanup, tmp_path):
    require("wirefilter", "nft", "tc")
    # A socket's path must be short.
    sockets = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    wan = Wan(cleanup, sockets, Link(round_trip_ms=300, kbit_per_second=1000))
    up, down = "127.0.0.1:7001", "127.0.0.1:7002"
    with wan.far:
        deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", f"{FAR_IPS[0]}:6650"))
        allow(deployment, "up", "down")
        options = [f"--offer=up={EchoController(cleanup).address}", f"--reach=down={down}"]
        deployment.add_controller(
            "c0", free_address(), address=f"{FAR_IPS[0]}:6654", options=options
        )
        token = deployment.enrol("switch", "s1", "--no-openflow")
    with wan.near:
        options = [f"--offer=down={EchoController(cleanup).address}", f"--reach=up={up}"]
        deployment.sidecar("switch", token, up, "--no-openflow", *options).wait_log("c0 can call")
        streams = [cleanup.enter_context(socket.create_connection(endpoint(up), PATIENCE))]
    with wan.far:
        streams += [cleanup.enter_context(socket.create_connection(endpoint(down), PATIENCE))]
    assert all(map(echoes, streams))

    sent = os.urandom(100_000)

    def exchange(stream):
        stream.sendall(sent)
        stream.shutdown(socket.SHUT_WR)
        return b"".join(iter(lambda: stream.recv(65536), b""))

    with ThreadPoolExecutor() as pool:
        results = [pool.submit(exchange, stream) for stream in streams]
        with wan.outage():
            time.sleep(1)
        assert all(result.result() == sent for result in results)


def test_old_sidecars_refuse_services_cleanly_and_keep_their_openflow(
    deployment, release_0_1_0, echo, cleanup
):
    up, down = free_address(), free_address()
    c0 = deployment.add_controller("c0", echo, binary=release_0_1_0)
    old = deployment.add_switch("s1", 1, binary=release_0_1_0)
    new = deployment.add_switch("s2", 2, options=[f"--reach=up@c0={up}", f"--offer=down={echo}"])
    wait_linked(c0, old, new)
    assert not reaches(up)
    bridges = [cleanup.enter_context(wait_connected(*it)) for it in ((old, 1), (new, 2))]
    allow(deployment, "up", "down")
    assert not reaches(up)
    assert "upgrade its sidecar" in new.wait_log("no_services")

    options = ["--no-openflow", f"--reach=down={down}"]
    deployment.add_controller("db0", free_address(), enrol=["--priority=1"], options=options)
    stream = wait_stream(cleanup, down)
    deployment.manage("group", "set", "default", "--deny-service=up")
    assert echoes(stream) and all(bridge.echoes() for bridge in bridges)
    assert "db0" not in anchor("doctor", "--state", old.state, status=None).stdout

    hv1 = deployment.sidecar(
        "switch",
        deployment.enrol("switch", "hv1", "--no-openflow"),
        reached := free_address(),
        f"--reach=down@c0={reached}",
        "--no-openflow",
    )
    wait_linked(hv1)
    assert not reaches(reached)
    wait_refusal(hv1, "version")
    assert all(bridge.echoes() for bridge in bridges)


def serving_pair(deployment, echo):
    allow(deployment, "up")
    reached = free_address()
    options = [f"--offer=up={echo}"]
    c0 = deployment.add_controller("c0", free_address(), options=options)
    s1 = deployment.add_switch("s1", 1, options=[f"--reach=up={reached}"])
    wait_linked(c0, s1)
    return reached


def test_an_old_anchor_takes_no_service_and_ends_their_streams(
    deployment, release_0_1_0, echo, cleanup
):
    reached = serving_pair(deployment, echo)
    stream = wait_stream(cleanup, reached)
    deployment.anchor.restart_as(release_0_1_0)
    wait_for("the stream to end", lambda: not echoes(stream))
    for command in "group set default --allow-service=up", "device add switch h --no-openflow":
        with pytest.raises(Failure, match="upgrade the anchor"):
            deployment.manage(*command.split())
    [problem] = deployment.query("status")["problems"]
    assert "`--allow-service up` of group default is not enforced" in problem

    deployment.anchor.restart_as(anchor_binary())
    wait_stream(cleanup, reached)


def test_an_old_manager_revokes_and_erases_no_service(deployment, release_0_1_0, echo, cleanup):
    reached = serving_pair(deployment, echo)
    deployment.enrol("switch", "s2", "--dpid=0x2")
    stream = wait_stream(cleanup, reached)
    deployment.manager_binary = release_0_1_0
    with pytest.raises(Failure, match=r"--allow-service up.*upgrade the manager"):
        deployment.manage("group", "set", "default", "--lease=1h")
    deployment.manage("device", "revoke", "s2")
    assert echoes(stream) and reaches(reached)

    command = [anchor_binary(), "manager", "sync", "--manager", deployment.manager]
    said = subprocess.run(command, env=anchor_environment(), capture_output=True, text=True).stderr
    assert "anchor group set default --allow-service up" in said
    wait_for("the stream to end", lambda: not echoes(stream))


def test_an_old_manager_reads_the_status_of_anothers_host(deployment, release_0_1_0, tmp_path):
    deployment.enrol("switch", "hv1", "--no-openflow")
    options = ["--recovery-key", deployment.recovery_key, "--state", deployment.anchor.state]
    anchor("manager", "add", "lab", "--manager", tmp_path / "lab", *options)
    command = [release_0_1_0, "status", "--json", "--manager", tmp_path / "lab"]
    [device] = json.loads(run(*command, env=anchor_environment()))["devices"]
    assert (device["name"], device["dpids"]) == ("hv1", None)


def test_the_fixtures_pair_has_streams_with_no_anchor_and_then_with_it(
    tmp_path, daemon, echo, cleanup
):
    files = shutil.copytree(FIXTURE, tmp_path / "files")
    for path in files.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    up, down = free_address(), free_address()
    for kind, name, *options in [
        ("controller", "db0", f"--offer=up={echo}", f"--reach=down={down}"),
        ("switch", "hv1", f"--offer=down={echo}", f"--reach=up={up}"),
    ]:
        command = [anchor_binary(), "sidecar", kind, "--state", files / name, "--no-openflow"]
        daemon(name, [*command, *options], anchor_environment())
    streams = [wait_stream(cleanup, address) for address in (up, down)]

    serve = [anchor_binary(), "serve", "--state", files / "anchor"]
    daemon("anchor", serve, anchor_environment()).wait_listening("127.0.0.1:6650")

    def status_once_linked():
        status = json.loads(anchor("status", "--json", "--manager", files / "main").stdout)
        return all(device["streams"] for device in status["devices"]) and status

    status = wait_for("both sidecars to link", status_once_linked)
    assert status["groups"][0]["services"] == ["down", "up"]
    assert [device["dpids"] for device in status["devices"]] == [None, []]
    assert all(map(echoes, streams))
