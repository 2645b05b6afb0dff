"""Two real bridges with one datapath ID."""

import json

from anchor_mininet.process import wait_for


def test_two_bridges_with_one_datapath_id_raise_an_alert_that_names_both(
    deployment, controller, bridge
):
    deployment.add_controller("c0", controller("ryu").address)
    sidecar = deployment.add_switch("s1", 7)
    for name in ("left", "right"):
        bridge(name, 7).dial(sidecar.address)

    def alerts():
        lines = deployment.manage("events", "--alerts", "--json").splitlines()
        return [alert for alert in map(json.loads, lines) if alert["kind"] == "duplicate_dpid"]

    alert = wait_for("the alert", alerts)[0]
    assert alert["device"] == "s1"
    for text in (alert["detail"], sidecar.wait_log("both claim datapath")):
        assert "left at " in text
        assert "right at " in text
        assert "0000000000000007" in text
