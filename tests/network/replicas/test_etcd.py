"""Anchors on an etcd that is slow, distant, watched by its own alerts, or has odd certificates."""

import asyncio
import re
import subprocess
import threading
import urllib.request
from contextlib import suppress

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, free_address, run, wait_for
from anchor_mininet.replicas import EtcdCluster, Loopback, Replicas
from harness import ROOT, require, require_etcd

ALERTS = ROOT / "packaging/prometheus/alerts.yml"
# What etcd's own alert, etcdHighNumberOfFailedGRPCRequests, counts against each method.
FAILED = (
    "Unknown|FailedPrecondition|ResourceExhausted|Internal|Unavailable|DataLoss|DeadlineExceeded"
)


@pytest.fixture(autouse=True)
def _in_tmp_path(monkeypatch, tmp_path):
    require_etcd()
    monkeypatch.chdir(tmp_path)


def scrape(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}/metrics", timeout=PATIENCE) as page:
        return page.read().decode()


def total(url, name, labels):
    values = re.findall(rf"^{name}\{{.*{labels}.*\}} (\S+)$", scrape(url), re.MULTILINE)
    assert values, f"etcd has no {name}"
    return sum(map(float, values))


def wait_renewals(url, count):
    def renewals():
        return total(url, "grpc_server_msg_received_total", '"LeaseKeepAlive"')

    wanted = renewals() + count
    wait_for("more renewals", lambda: renewals() >= wanted)


def test_renewals_trip_no_alert_of_etcds_and_a_standby_exports_our_counters(
    cleanup, deployment, tmp_path
):
    (url,) = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()])).urls
    leader, standby = Replicas(deployment, ["--etcd", url], [Loopback()] * 2).hosts

    # `increase` misses the first event of a series that did not exist at zero.
    def counters(anchor):
        names = "|".join(set(re.findall(r"\banchor_\w+_total\b", ALERTS.read_text())))
        page = scrape(f"http://{anchor.metrics_address}")
        return set(re.findall(rf"^((?:{names})\S*) ", page, re.MULTILINE))

    assert any('alert="true"' in series for series in counters(standby))
    assert counters(standby) == counters(leader)

    wait_renewals(url, 16)
    standby.stop()
    wait_renewals(url, 2)
    assert total(url, "grpc_server_handled_total", f'grpc_code="(?:{FAILED})"') == 0


def test_a_slow_password_check_is_made_once_and_takes_no_anchor_down(cleanup, deployment, tmp_path):
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()], ["--bcrypt-cost=14"]))
    (url,) = etcd.urls
    for command in ["user add root:secret", "auth enable"]:
        etcd.ctl("--command-timeout=60s", *command.split())
    (tmp_path / "password").write_text("secret")
    options = ["--etcd", url, "--etcd-user=root", "--etcd-password-file=password"]
    Replicas(deployment, options, [Loopback()]).leader()
    wait_renewals(url, 5)
    deployment.enrol("switch", "s1", "--dpid=1")
    assert "closed its links" not in deployment.anchor.log()
    # One for the migration, and one for the daemon.
    assert total(url, "grpc_server_started_total", '"Authenticate"') == 2


class Distance:
    """A TCP relay that holds all bytes for half of `round_trip`, which may be changed."""

    def __init__(self, cleanup, url):
        self.round_trip = 0
        self.target = url.removeprefix("http://").split(":")
        self.address = free_address()
        loop = asyncio.new_event_loop()
        server = loop.run_until_complete(asyncio.start_server(self.carry, *self.address.split(":")))
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        cleanup.callback(server.close)
        cleanup.callback(thread.join)
        cleanup.callback(loop.call_soon_threadsafe, loop.stop)

    async def carry(self, from_near, to_near):
        from_far, to_far = await asyncio.open_connection(*self.target)
        await asyncio.gather(self.copy(from_near, to_far), self.copy(from_far, to_near))

    async def copy(self, reader, writer):
        later = asyncio.get_running_loop().call_later
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                later(self.round_trip / 2, writer.write, data)
        later(self.round_trip / 2, writer.close)


def test_an_anchor_serves_from_an_etcd_that_is_over_a_second_away(cleanup, deployment, tmp_path):
    (url,) = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()])).urls
    path = Distance(cleanup, url)
    replicas = Replicas(deployment, ["--etcd", path.address], [Loopback()])
    replicas.leader().stop()

    path.round_trip = 1.2
    streams = total(url, "grpc_server_started_total", '"LeaseKeepAlive"')
    replicas.start(deployment.anchor)
    replicas.leader()
    deployment.enrol("switch", "s1", "--dpid=1")
    assert "closed its links" not in deployment.anchor.log()
    assert total(url, "grpc_server_started_total", '"LeaseKeepAlive"') == streams + 1


def certificate(name, curve="P-256", version=3):
    key = ["-newkey", "ec", "-pkeyopt", f"ec_paramgen_curve:{curve}", "-noenc"]
    request = ["openssl", "req", *key, "-keyout", f"{name}.key", "-subj", f"/CN={name}"]
    if name == "ca":
        run(*request, "-x509", "-out", "ca.pem")
        return
    sign = ["-CA", "ca.pem", "-CAkey", "ca.key", "-out", f"{name}.pem", "-config", "/dev/null"]
    if version == 3:
        sign += ["-addext", "subjectAltName=IP:127.0.0.1"]
    elif "-x509v1" in subprocess.getoutput("openssl req -help"):
        sign += ["-x509v1"]
    run(*request, *sign)
    assert f"Version: {version}" in run("openssl", "x509", "-text", "-in", f"{name}.pem")


@pytest.mark.parametrize(
    ("odd", "how", "cause"),
    [
        ("client", {"version": 1}, "--etcd-cert is an X.509 version 1"),
        ("etcd", {"version": 1}, "etcd's certificate is an X.509 version 1"),
        ("client", {"curve": "P-521"}, "--etcd-key is damaged, or of a kind"),
        ("etcd", {"curve": "P-521"}, "P-521"),
        ("ca", {"curve": "P-521"}, "P-521"),
    ],
)
def test_a_certificate_that_cannot_be_used_is_named(odd, how, cause, daemon, deployment):
    require("openssl")
    for name in ("ca", "etcd", "client"):
        certificate(name, **(how if name == odd else {}))
    url = f"https://{free_address()}"
    serve = ["etcd", "--listen-client-urls", url, "--advertise-client-urls", url]
    serve += ["--cert-file=etcd.pem", "--key-file=etcd.key", "--trusted-ca-file=ca.pem"]
    serve += ["--heartbeat-interval=10", "--election-timeout=100"]
    daemon("etcd", serve).wait_log("ready to serve client requests")
    deployment.anchor.stop()
    migrate = [anchor_binary(), "replica", "migrate", "--state", deployment.anchor.state]
    migrate += [
        "--etcd",
        url,
        "--etcd-ca=ca.pem",
        "--etcd-cert=client.pem",
        "--etcd-key=client.key",
    ]
    done = subprocess.run(migrate, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 3 and cause in done.stderr, done.stderr
    assert "quorum" not in done.stderr
