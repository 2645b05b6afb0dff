"""Each query of the Grafana dashboard, against real Prometheus on a live network."""

import json
import re
import socket
from urllib.parse import quote, urlencode

from anchor_mininet.process import free_address
from harness import ROOT, require
from test_monitoring import get

DASHBOARD = json.loads((ROOT / "packaging/grafana/dashboard.json").read_text())
# What Grafana puts in their place when "All" is chosen.
VARIABLES = {"$job": "sdn", "$instance": ".*", "$__rate_interval": "10m", "$__range": "6h"}


def filled(query):
    return re.sub(r"\$\w+", lambda variable: VARIABLES[variable[0]], query)


def test_every_query_has_data(deployment, controller, bridge, daemon, tmp_path):
    require("prometheus")
    far = deployment.add_controller("c0", controller().address)
    near = deployment.add_switch("s1", 1, 2)
    targets = [each.metrics_address for each in (deployment.anchor, far, near)]
    job = {"job_name": "sdn", "scrape_interval": "500ms", "static_configs": [{"targets": targets}]}
    config, address = tmp_path / "prometheus.yml", free_address()
    config.write_text(json.dumps({"scrape_configs": [job]}))
    options = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/series"]
    server = daemon("prometheus", ["prometheus", *options, f"--web.listen-address={address}"])
    server.wait_listening(address)

    def result(query):
        status, body = get(address, f"/api/v1/query?query={quote(filled(query))}")
        assert status in (200, 503), body
        series = json.loads(body)["data"]["result"] if status == 200 else []
        return [(each["metric"], each["value"][1]) for each in series if each["value"][1] != "NaN"]

    # A rate needs a sample from before the traffic, the refusal and the channel that ends.
    server.wait_for("a scrape of each daemon", lambda: result("sum(up) == 3"))
    bridges = [bridge("br1", 1), bridge("br2", 2)]
    for switch in bridges:
        switch.dial(near.address)
        switch.wait_controlled()
    host, _, port = deployment.address.rpartition(":")
    with socket.create_connection((host, int(port))) as plain:
        plain.sendall(b"\x04\x00\x00\x08\x00\x00\x00\x01")
        plain.recv(100)
    bridges[1].dial(free_address())

    panels = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
    for title, panel in panels.items():
        assert panel["targets"], title
        renamed = [step["options"]["renameByName"] for step in panel.get("transformations", [])]
        for target in panel["targets"]:
            [(labels, _), *_] = server.wait_for(title, lambda t=target: result(t["expr"]))
            shown = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
            assert set(shown).union(*renamed) - {"Value"} == set(labels), title

    for title, expected in {
        "Pairs": [({"switch": "s1", "controller": "c0"}, "1")],
        "Switches at each controller": [({"controller": "c0"}, "1")],
        "Serving": [({}, "1")],
        "Daemons down": [({}, "0")],
        "Alerts": [({}, "0")],
    }.items():
        query = panels[title]["targets"][0]["expr"]
        server.wait_for(f"{title} to be right", lambda q=query, e=expected: result(q) == e)
    refusals = result(panels["Refusals by reason"]["targets"][0]["expr"])
    assert {"reason": "plain_openflow"} in [labels for labels, _ in refusals]

    offered = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        path = f"/api/v1/label/{label}/values?{urlencode({'match[]': filled(series)})}"
        offered[variable["name"]] = set(json.loads(get(address, path)[1])["data"])
    assert offered == {"job": {"sdn"}, "instance": set(targets)}

    deployment.manage("device", "revoke", "s1")
    pairs = panels["Pairs"]["targets"][0]["expr"]
    server.wait_for("the revoked switch to go", lambda: not result(pairs))
