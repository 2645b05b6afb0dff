"""The commands of docs/deployment.md, as written, with a network namespace for each host."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from anchor_mininet.controllers import APPS
from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import is_listening, run, wait_for
from harness import ROOT, Bridge, require, ryu_python

GUIDE = (ROOT / "docs/deployment.md").read_text()
# Each block of commands, by the comment on its first line.
BLOCKS = dict(re.findall(r"```sh\n# (.*?)\n(.*?)```", GUIDE, re.DOTALL))
IN_FOREGROUND = re.compile(r"anchor (serve|sidecar)|\w+-manager |\./pox\.py")
CONTROLLERS = ["Ryu", "os-ken", *(["POX"] if os.environ.get("ANCHOR_POX") else [])]


def install(directory, name, *command):
    directory.mkdir(exist_ok=True)
    script = directory / name
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    script.chmod(0o755)


@pytest.fixture
def follow(daemon, tmp_path, monkeypatch):
    """follow(title) runs that block, and returns the output of its last command."""
    monkeypatch.chdir(tmp_path)
    install(tmp_path / "bin", "anchor", anchor_binary())

    def run_block(title, **variables):
        env = anchor_environment() | variables | {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}
        # The hosts share a file system, so each needs its own place for the default state.
        env |= {"ANCHOR_STATE": f"{title} state", "ANCHOR_MANAGER": "manager"}
        output = ""
        for line in BLOCKS[title].splitlines():
            if IN_FOREGROUND.match(line):
                daemon(title, ["sh", "-c", f"exec {line}"], env)
            else:
                output = run("sh", "-c", line, env=env)
        return output

    return run_block


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_guide_protects_a_switch(controller, follow, cleanup, lan, namespace, tmp_path):
    if controller == "Ryu":
        install(tmp_path / "bin", "ryu-manager", ryu_python(), APPS / "ryu_manager.py")
    elif controller == "os-ken":
        require("osken-manager")
        (tmp_path / "learning_switch.py").symlink_to(APPS / "learning_switch.py")
    else:
        install(tmp_path, "pox.py", sys.executable, Path(os.environ["ANCHOR_POX"], "pox.py"))
    anchor_host, controller_host, switch_host = lan.host(), lan.host(), lan.host()

    with anchor_host:
        follow("On the anchor's host")
        wait_for("the anchor", lambda: is_listening("192.0.2.2:6650"))
    follow("On the workstation")
    with controller_host:
        follow(controller)
        follow("On the controller's host")
    with switch_host:
        ovs = OpenVSwitch(tmp_path / "ovs")
        cleanup.callback(ovs.stop)
        br0 = Bridge(ovs, namespace, "br0", 1, "1.0" if controller == "POX" else "1.3")
        ovs.vsctl("del-fail-mode", "br0")
        follow("On the switch's host", **ovs.variables)
    br0.wait_controlled()

    assert br0.connects()
    wait_for(
        "the status to show s1 with c0",
        lambda: re.search(r"\ns1 .* joined +yes .* c0", follow("Checking, on the workstation")),
    )
    assert not list(tmp_path.glob("*.token"))
    listeners = controller_host.run("ss", "-Hltn").splitlines()
    exposed = [line.split()[3] for line in listeners if "127.0.0.1:" not in line]
    assert {address.rpartition(":")[2] for address in exposed} == {"6654"}


def test_moving_a_live_bridge_keeps_its_flows(follow, deployment, controller, ovs, bridge):
    c0 = controller()
    br0 = bridge("br0", 1)
    br0.dial(c0.address)
    br0.wait_controlled()
    ovs.ofctl("add-flow", "br0", "udp,tp_dst=4242,actions=drop")
    deployment.add_controller("c0", c0.address)
    deployment.add_switch("s1", 1, listen="127.0.0.1:6633")

    follow("Moving a live bridge", **ovs.variables)

    ovs.vswitchd.wait_log("br0<->tcp:127.0.0.1:6633: connected")
    br0.wait_controlled()
    assert any("tp_dst=4242" in flow for flow in br0.flows())
