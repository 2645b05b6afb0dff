"""`anchor doctor` on a manager and on the anchor's host, and `anchor manager list`."""

import json
import os
import shutil
from pathlib import Path

from anchor_mininet.deployment import Deployment
from anchor_mininet.process import free_address, wait_for
from cures import carry_out, commands
from device import anchor
from harness import faketime_library


def faults(*options, **variables):
    done = anchor("doctor", "--json", *options, status=None, **variables)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    return {it["reason"]: it for it in report["findings"] if it["reason"]}


def follow(finding, **placeholders):
    [command] = commands(finding["cure"])
    for word, value in placeholders.items():
        command = command.replace(word, value)
    return carry_out(command, os.curdir, ANCHOR_STATE="anchor")


def test_what_a_recovery_would_need(site, cleanup):
    def found(**variables):
        return faults("--manager", "main", **variables)

    first, spare = found(), free_address()
    assert {reason: it["status"] for reason, it in first.items()} == {
        "no_spare_address": "warning",
        "no_backup": "warning",
    }
    follow(first["no_backup"], FILE="backup")
    follow(first["no_spare_address"], **{"HOST:PORT": spare})
    assert [(it["status"], it["detail"]) for it in found().values()] == [
        ("warning", f"{spare} does not answer")
    ]
    cleanup.enter_context(Deployment(Path("other").absolute(), spare))
    stranger = found()["unknown_identity"]
    assert stranger["status"] == "problem"
    follow(stranger)

    site.enrol("s1", 1)
    assert found()["pending"]["status"] == "warning"
    site.run("device revoke s1")
    stale = found()["stale_backup"]
    assert stale["status"] == "problem"
    follow(stale, FILE="backup")
    assert list(found()) == ["no_spare_address"]
    later = {"LD_PRELOAD": faketime_library(), "FAKETIME": "+40d", "DONT_FAKE_MONOTONIC": "1"}
    assert "40 days old" in found(**later)["old_backup"]["detail"]
    assert site.run("events --alerts") == ""

    site.anchor.stop()
    assert found()["no_link"]["status"] == "problem"


def test_devices_that_are_not_at_work(site, release_0_1_0):
    site.run("device add switch late --dpid 0x2 --expires 1s")
    s1 = site.switch("s1", 1, release_0_1_0)
    wait_for("the token to expire", lambda: "token_expired" in faults("--manager", "main"))
    found = faults("--manager", "main")
    assert found["no_channel"]["detail"].startswith("s1: ")
    assert "0.1.0 (s1)" in found["mixed_releases"]["detail"]
    assert follow(found["token_expired"]).startswith("anchor1-")
    s1.stop()
    wait_for("the status", lambda: "Problem: s1: offline" in site.run("status"))
    assert not site.query("status")["ok"]


def test_the_anchors_host(site, daemon):
    def found():
        return faults("--state", "anchor", ANCHOR_MANAGER="main")

    said = anchor("doctor", "--state", "anchor", ANCHOR_MANAGER="main").stdout
    assert said.count("a recovery key is on this host") == 2
    for key in "master.key", "main/recovery.key":
        shutil.move(key, f"{key}.offline")
    assert list(found()) == ["no_spare_address"]

    site.anchor.stop()
    [start] = commands(found()["not_running"]["cure"])
    site.serve(free_address())
    assert found()["unreachable"]["status"] == "problem"
    site.anchor.stop()
    daemon("again", [site.anchor.command[0], *start.split()[1:]], site.env)
    wait_for("the anchor", lambda: list(found()) == ["no_spare_address"])


def test_the_managers_are_listed(site):
    site.enrol("s1", 1)
    site.run("manager add east --manager east --state anchor")
    listed = site.query("manager list --manager east")
    assert [(it["name"], it["is_self"], it["devices"], it["groups"]) for it in listed] == [
        ("east", True, 0, []),
        ("main", False, 1, ["default"]),
    ]
    assert "main (this one)" in site.run("manager list")
