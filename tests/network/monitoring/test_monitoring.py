"""Metrics, alert rules, health and logs, as Prometheus and a log collector see them."""

import http.client
import json
import os
import re
import subprocess
from urllib.parse import quote

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, free_address, run, wait_for
from harness import ROOT, require

RULES = ROOT / "packaging/prometheus/alerts.yml"


def get(address, path):
    connection = http.client.HTTPConnection(address, timeout=PATIENCE)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


@pytest.fixture
def daemons(deployment, controller, bridge):
    """The anchor and both sidecars, with a bridge under control through them."""
    far = deployment.add_controller("c0", controller().address)
    near = deployment.add_switch("s1", 1)
    switch = bridge("br0", 1)
    switch.dial(near.address)
    switch.wait_controlled()
    return deployment.anchor, far, near


def test_the_alert_rules_fire_as_they_should():
    require("promtool")
    run("promtool", "test", "rules", RULES.with_suffix(".test.yml"))
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    for file in (RULES.with_suffix(".test.yml"), ROOT / "docs/monitoring.md"):
        assert set(re.findall(r"Anchor[A-Z]\w+", file.read_text())) == alerts


def test_a_real_prometheus_scrapes_metrics_that_match_the_manual(daemons, daemon, tmp_path):
    require("prometheus", "promtool")
    config, address = tmp_path / "prometheus.yml", free_address()
    job = {
        "job_name": "anchor",
        "static_configs": [{"targets": [d.metrics_address for d in daemons]}],
    }
    settings = {"global": {"scrape_interval": "1s"}, "rule_files": [str(RULES)]}
    config.write_text(json.dumps(settings | {"scrape_configs": [job]}))
    options = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/series"]
    server = daemon("prometheus", ["prometheus", *options, f"--web.listen-address={address}"])
    server.wait_listening(address)

    def holds(expression):
        status, body = get(address, f"/api/v1/query?query={quote(expression)}")
        return status == 200 and json.loads(body)["data"]["result"]

    for expression in [
        "sum(up) == 3",
        "sum(anchor_channels) == 2",
        "anchor_pair_channels == 1",
        'count(anchor_openflow_messages_total{direction="to_controller",type="packet_in"}) == 2',
        "count(3600 < anchor_lease_remaining_seconds <= 86400) == 2",
    ]:
        server.wait_for(expression, lambda expression=expression: holds(expression))

    # A series for ended channels appears with the first of them.
    daemons[1].stop()
    near = daemons[2]
    wait_for("a channel to end", lambda: near.metric("anchor_channels_ended_total"))
    daemons[1].start()
    daemons[1].wait_ready()
    wait_for("the pair", lambda: daemons[0].metric("anchor_pair_channels"))
    pages = [get(d.metrics_address, "/metrics")[1] for d in daemons]
    for page in pages:
        run("promtool", "check", "metrics", stdin=page)
    served = set(re.findall(r"^# TYPE (\w+)", "".join(pages), re.MULTILINE))
    assert set(re.findall(r"anchor_\w+", RULES.read_text())) <= served
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"^\| `(anchor_\w+)", manual, re.MULTILINE)) == served


def test_readiness_follows_the_link_and_health_does_not(deployment):
    sidecar = deployment.add_switch("s1", 1)
    for ready in (deployment.anchor, sidecar):
        wait_for("readiness", lambda ready=ready: get(ready.metrics_address, "/readyz")[0] == 200)
    deployment.anchor.kill()
    wait_for("the loss of readiness", lambda: get(sidecar.metrics_address, "/readyz")[0] == 503)
    assert "no link to the anchor" in get(sidecar.metrics_address, "/readyz")[1]
    assert get(sidecar.metrics_address, "/healthz") == (200, "ok\n")


def test_json_logs_are_json_to_the_last_line(deployment):
    sidecar = deployment.add_switch("s1", 1, options=["--log-format", "json"])
    sidecar.wait_log("joined as s1")
    rival = subprocess.run(sidecar.command, capture_output=True, text=True, timeout=PATIENCE)
    sidecar.stop()
    events = [json.loads(line) for line in (sidecar.log() + rival.stderr).splitlines()]
    assert all({"timestamp", "level", "message"} <= event.keys() for event in events)
    assert events[-1]["level"] == "ERROR"


@pytest.mark.parametrize("fault", ["closed", "full disk", "unread"])
def test_a_broken_log_does_not_stop_the_daemon(deployment, cleanup, fault):
    token = deployment.enrol("switch", "s1", "--dpid", "0x1")
    reader, log = os.pipe()
    if fault == "unread":
        cleanup.callback(os.close, reader)
        os.set_blocking(log, False)
        os.write(log, bytes(1 << 20))
        os.set_blocking(log, True)
    else:
        os.close(reader)
    if fault == "full disk":
        os.close(log)
        log = os.open("/dev/full", os.O_WRONLY)
    state = deployment.directory / "s1"
    command = [anchor_binary(), "sidecar", "switch", "--join", token, "--state", state]
    process = cleanup.enter_context(subprocess.Popen(command, stderr=log))
    cleanup.callback(process.kill)
    os.close(log)
    wait_for("the sidecar to link", lambda: deployment.query("device", "show", "s1")["online"])
    process.terminate()
    assert process.wait(PATIENCE) == 0
