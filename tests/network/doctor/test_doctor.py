"""`anchor doctor` names each fault, and disturbs nothing."""

import re
import signal
import socket
from urllib.request import ProxyHandler, build_opener

import pytest

from anchor_mininet.deployment import Deployment
from anchor_mininet.process import free_address, run, wait_for
from device import anchor, diagnosis, doctor, wait_healthy
from harness import ROOT
from scripted import ScriptedController


@pytest.fixture
def c0(controller, deployment):
    plain = controller()
    sidecar = deployment.add_controller("c0", plain.address)
    sidecar.plain = plain
    return sidecar


def test_a_healthy_pair_is_examined_undisturbed(deployment, c0, bridge, ovs, monkeypatch):
    monkeypatch.setenv("OVS_RUNDIR", str(ovs.directory))
    s1, br0 = deployment.add_switch("s1", 1), bridge("br0", 1)
    assert "anchor ovs attach" in diagnosis(s1.state, "channels", "no_bridge")
    assert [it["reason"] for it in wait_healthy(c0.state)["findings"] if it["reason"]] == [
        "no_switch"
    ]
    assert c0.metric("anchor_openflow_messages_total") == 0
    br0.dial(s1.address)
    br0.wait_controlled()
    drops = br0.disconnects()

    for state, checks in (
        (s1.state, "peer channels bridge ovsdb"),
        (c0.state, "controller channels exposure"),
    ):
        wait_healthy(state)
        lines = [
            line.split()[:2] for line in anchor("doctor", "--state", state).stdout.splitlines()
        ]
        assert lines == [["ok", check] for check in f"state sidecar anchor policy {checks}".split()]

    assert br0.disconnects() == drops
    assert [sidecar.log().count("linked to the anchor") for sidecar in (s1, c0)] == [1, 1]
    assert deployment.manage("events", "--alerts") == ""


def test_faults_of_the_state_and_the_sidecar(deployment, tmp_path):
    state, token = deployment.directory / "s1-sidecar", deployment.enrol("switch", "s1", "--dpid=1")
    assert "anchor join" in diagnosis(state, "state", "not_joined")
    assert not state.exists()
    deployment.anchor.stop()
    anchor("join", token, "--state", state, "--wait", "0s", status=3)
    diagnosis(state, "state", "joining")
    deployment.anchor.start()
    anchor("join", token, "--state", state)

    file = state / "sidecar.state"
    saved = file.read_bytes()
    stopped = doctor(state)
    assert [it["reason"] for it in stopped["findings"]] == [None, "not_running", None]
    assert f"anchor sidecar switch --state {state}" in stopped["first_problem"]["cure"]
    assert file.read_bytes() == saved
    file.chmod(0o644)
    assert "chmod 600" in diagnosis(state, "state", "bad_state")
    file.chmod(0o600)
    file.write_bytes(saved[:-1])
    assert "damaged" in diagnosis(state, "state", "bad_state")
    file.write_bytes(saved)

    # The file that the state is staged in cannot be made.
    (state / "sidecar.state.new").mkdir()
    s1 = deployment.sidecar("switch", token, "127.0.0.1:6633")
    diagnosis(state, "state", "state_unwritable")
    s1.kill()
    diagnosis(state, "sidecar", "not_running")
    assert deployment.manage("events", "--alerts") == ""

    (state / "control.sock").unlink()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
        other.bind(str(tmp_path / "other"))
        (state / "control.sock").symlink_to(tmp_path / "other")
        diagnosis(state, "sidecar", "not_answering")


def test_faults_of_the_anchor(deployment, cleanup, tmp_path):
    s1 = deployment.add_switch("s1", 1)
    diagnosis(s1.state, "policy", "not_allowed")
    deployment.anchor.stop()
    assert deployment.address in diagnosis(s1.state, "anchor", "unreachable")
    with socket.create_server(("127.0.0.1", int(deployment.address.rpartition(":")[2]))):
        diagnosis(s1.state, "anchor", "timeout")
    cleanup.enter_context(Deployment(tmp_path / "another", deployment.address))
    diagnosis(s1.state, "anchor", "unknown_identity")
    s1.stop()
    assert doctor(s1.state)["findings"][-1]["reason"] == "unknown_identity"


def test_an_anchor_restored_from_an_old_copy(deployment, tmp_path):
    s1, state = deployment.add_switch("s1", 1), deployment.anchor.state
    diagnosis(s1.state, "policy", "not_allowed")
    deployment.anchor.stop()
    run("cp", "-a", state, tmp_path / "copy")
    deployment.anchor.start()
    deployment.anchor.wait_ready()
    deployment.enrol("controller", "c0", "--address", free_address())
    diagnosis(s1.state, "peer", "controller_offline")
    deployment.anchor.stop()
    state.rename(tmp_path / "newer")
    (tmp_path / "copy").rename(state)
    deployment.anchor.start()
    assert "anchor manager sync" in diagnosis(s1.state, "anchor", "anchor_behind")


def test_faults_of_policy(deployment, c0):
    s1 = deployment.add_switch("s1", 1, listen=f"{free_address()}=c9")
    assert "pinned to c9, but s1 may use only c0" in diagnosis(s1.state, "policy", "not_allowed")
    deployment.manage("device", "revoke", "s1", "c0")
    assert "`anchor device add switch s1 " in diagnosis(s1.state, "policy", "revoked")
    diagnosis(c0.state, "policy", "revoked")


def test_faults_of_the_other_sidecar(deployment, controller):
    plain, address = controller(), free_address()
    c0 = deployment.add_controller(
        "c0", plain.address, address=address, options=["--listen", address]
    )
    s1 = deployment.add_switch("s1", 1)
    for wrong, reason in (
        (free_address(), "unreachable"),
        (plain.address, "plain_openflow"),
        (deployment.address, "wrong_service"),
    ):
        deployment.manage("device", "set", "c0", "--address", wrong)
        assert "`anchor device set c0 --address`" in diagnosis(s1.state, "peer", reason)
    c0.stop()
    assert "`anchor doctor` on c0" in diagnosis(s1.state, "peer", "controller_offline")


def test_a_sidecar_that_cannot_listen(deployment, c0):
    deployment.manage("device", "set", "c0", "--address", c0.plain.address)
    assert "`anchor device set c0 --address" in diagnosis(c0.state, "sidecar", "not_listening")
    deployment.manage("device", "set", "c0", "--address", free_address())
    wait_healthy(c0.state)


def test_a_manager_that_is_named_is_examined(c0, tmp_path):
    wait_healthy(c0.state)
    done = anchor("doctor", "--state", c0.state, "--manager", tmp_path / "mistyped", status=None)
    assert done.returncode != 0 and "mistyped" in done.stdout + done.stderr


def test_faults_of_the_controller_and_the_bridge(deployment, c0, bridge):
    s1, br0 = deployment.add_switch("s1", 1), bridge("br0", 2)
    br0.dial(s1.address)
    assert "datapath 0x0000000000000002" in diagnosis(s1.state, "channels", "foreign_dpid")
    assert "foreign_dpid" in [it["reason"] for it in wait_healthy(c0.state)["findings"]]
    c0.plain.stop()
    assert c0.plain.address in diagnosis(c0.state, "controller", "controller_down")
    assert "`anchor doctor` on c0" in diagnosis(s1.state, "controller", "controller_down")


def test_a_controller_that_is_stuck(deployment, c0, bridge):
    s1 = deployment.add_switch("s1", 1)
    c0.plain.process.send_signal(signal.SIGSTOP)
    bridge("br0", 1).dial(s1.address)
    diagnosis(s1.state, "channels", "no_handshake")


@pytest.mark.parametrize("host, port", [("0.0.0.0", 7000), ("::", 6633)])
def test_a_controller_that_is_open_to_the_network(host, port, deployment, cleanup):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    exposed = cleanup.enter_context(socket.create_server((host, port), family=family))
    plain = "127.0.0.1:7000" if port == 7000 else ScriptedController(cleanup).address
    # The sidecar's own port is no exposure, though it is one of OpenFlow's.
    options = ["--listen", "0.0.0.0:6653"]
    c0 = deployment.add_controller("c0", plain, address="127.0.0.1:6653", options=options)

    said = f"listens on {'[::]' if ':' in host else host}:{port}, where"
    assert said in diagnosis(c0.state, "exposure", "controller_exposed")
    assert "WARN" in c0.wait_log(said)
    wait_for("the gauge", lambda: c0.metric("anchor_controller_exposed") == 1)
    exposed.setblocking(False)
    with pytest.raises(BlockingIOError):
        exposed.accept()


def test_the_manual_explains_every_reason(deployment):
    manual = (ROOT / "docs/troubleshooting.md").read_text()
    page = (
        build_opener(ProxyHandler({}))
        .open(f"http://{deployment.anchor.metrics_address}/metrics")
        .read()
        .decode()
    )
    reasons = re.findall(r'^anchor_refusals_total\{reason="(\w+)"', page, re.MULTILINE)
    assert reasons and [reason for reason in reasons if f"`{reason}`" not in manual] == []
