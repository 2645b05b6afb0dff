"""What the audit log says of spent tokens, and of who made a change."""

import json
import socket
import subprocess

import pytest

import second_implementation as second
from anchor_mininet.deployment import Deployment, anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, run, wait_for


def events(deployment, kind=None):
    found = map(json.loads, deployment.manage("events", "--json").splitlines())
    return [event for event in found if kind in (None, event["kind"])]


@pytest.mark.parametrize("release", ["old", "new"])
def test_a_token_that_another_host_has_used_is_recorded(deployment, release_0_1_0, release):
    token = deployment.enrol("switch", "s1", "--dpid=0x1")
    binary = release_0_1_0 if release == "old" else anchor_binary()

    def join_late():
        command = [binary, "join", token, "--state", deployment.directory / "late"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode and "used already" in done.stderr

    first = second.Switch(token.read_text(), link=False)
    join_late()
    [alert] = wait_for("the alert", lambda: events(deployment, "token_reused"))
    assert alert["alert"] and alert["device"] == "s1" and "from 127.0.0.1:" in alert["detail"]
    assert not events(deployment, "token_unproved")

    first.link()
    wait_for("the join", lambda: events(deployment, "join"))
    join_late()
    [hint] = wait_for("the record", lambda: events(deployment, "token_unproved"))
    assert not hint["alert"] and hint["device"] == "s1" and "unproved" in hint["detail"]
    assert events(deployment, "token_reused") == [alert]


def test_a_change_names_its_user_and_host_through_sudo_and_a_restart(deployment):
    def manage_for(user, *arguments):
        environment = anchor_environment() | {"SUDO_USER": user, "USER": "not-this"}
        run(anchor_binary(), *arguments, "--manager", deployment.manager, env=environment)

    manage_for("", "device", "add", "switch", "s1", "--dpid=0x1")
    manage_for("ana", "device", "revoke", "s1")
    manage_for("x\n9 forged\x1b[2J" + "y" * 500, "group", "set", "east")
    deployment.anchor.restart_as(anchor_binary())

    host = socket.gethostname()
    authors = {event["kind"]: event.get("author") for event in events(deployment)}
    assert authors["enrolment"] == {"user": "root", "host": host, "account": "root"}
    assert authors["revocation"] == {"user": "ana", "host": host, "account": "root"}
    assert authors["policy_change"]["user"] == "x?9 forged?[2J".ljust(128, "y")
    assert authors["administration"] is None
    assert f"(by ana on {host}, as root)\n" in deployment.manage("events")


def test_authors_do_no_harm_beside_release_0_1_0(release_0_1_0, cleanup, tmp_path):
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", binary=release_0_1_0))
    deployment.enrol("switch", "old-anchor", "--dpid=0x1")
    deployment.anchor.restart_as(anchor_binary())
    deployment.enrol("switch", "both-new", "--dpid=0x2")
    deployment.manager_binary = release_0_1_0
    deployment.enrol("switch", "old-manager", "--dpid=0x3")

    def enrolments():
        return {event["device"]: "author" in event for event in events(deployment, "enrolment")}

    nobody = {"old-anchor": False, "both-new": False, "old-manager": False}
    assert enrolments() == nobody
    deployment.manager_binary = anchor_binary()
    assert enrolments() == nobody | {"both-new": True}
    deployment.anchor.restart_as(release_0_1_0)
    assert enrolments() == nobody
