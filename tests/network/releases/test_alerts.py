"""Alerts that release 0.1.0 does not know."""

import json

import second_implementation as second
from anchor_mininet.deployment import Deployment
from anchor_mininet.process import wait_for

DUPLICATE_DPID = 6


def test_release_0_1_0s_manager_reads_a_new_kind_of_alert(release_0_1_0, cleanup, tmp_path):
    deployment = cleanup.enter_context(
        Deployment(tmp_path / "anchor", manager_binary=release_0_1_0)
    )
    switch = second.Switch(deployment.enrol("switch", "s1", "--dpid=0x1").read_text())
    switch.link()
    switch.linked.send([DUPLICATE_DPID, 1, "br0", "br1"])

    wait_for("the alert", lambda: '"br0" and "br1"' in deployment.manage("events"))
    alert = json.loads(deployment.manage("events", "--alerts", "--json").splitlines()[-1])
    assert (alert["kind"], alert["device"]) == ("duplicate_dpid", "s1")
    assert [device["name"] for device in deployment.query("status")["devices"]] == ["s1"]
