"""`anchor replica`, against an etcd that asks for TLS and a password, and given wrong input."""

import json
import subprocess

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import free_address, run
from anchor_mininet.replicas import EtcdCluster, Loopback, Replicas
from harness import require, require_etcd


@pytest.fixture(autouse=True)
def _in_tmp_path(monkeypatch, tmp_path):
    require_etcd()
    monkeypatch.chdir(tmp_path)


def refused(status, cause, *arguments, stdin=""):
    command = [anchor_binary(), *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    assert cause in done.stderr


def certificate(name, authority=None):
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-noenc", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    if authority:
        command += ["-CA", f"{authority}.pem", "-CAkey", f"{authority}.key"]
        command += ["-addext", "basicConstraints=CA:FALSE"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
    run(*command)


def test_replicas_use_tls_and_a_user_confined_to_their_prefix(daemon, deployment, tmp_path):
    require("openssl")
    for names in [["ca"], ["other"], ["etcd", "ca"], ["client", "ca"], ["anchor", "ca"]]:
        certificate(*names)
    url = f"https://{free_address()}"
    serve = ["etcd", "--listen-client-urls", url, "--advertise-client-urls", url]
    serve += ["--cert-file=etcd.pem", "--key-file=etcd.key", "--trusted-ca-file=ca.pem"]
    etcd = daemon("etcd", [*serve, "--client-cert-auth", "--bcrypt-cost=4"])
    etcd.wait_log("ready to serve client requests")
    for command in [
        "user add root:secret",
        "user add anchor:pässword",
        "role add anchor",
        "role grant-permission anchor --prefix readwrite /anchor/",
        "user grant-role anchor anchor",
        "auth enable",
    ]:
        tls = ["--cacert=ca.pem", "--cert=client.pem", "--key=client.key"]
        run("etcdctl", "--endpoints", url, *tls, *command.split())
    (tmp_path / "right").write_text("pässword\r\n")
    (tmp_path / "wrong").write_text("password\n")

    def options(ca="ca", client="client", password="right"):
        words = [f"--etcd={url.replace('127.0.0.1', 'localhost')}", f"--etcd-ca={ca}.pem"]
        words += [f"--etcd-cert={client}.pem", f"--etcd-key={client}.key"] if client else []
        return words + (
            ["--etcd-user=anchor", f"--etcd-password-file={password}"] if password else []
        )

    deployment.anchor.stop()
    migrate = ["replica", "migrate", "--state", deployment.anchor.state]
    refused(2, "--etcd-ca", *migrate, "--etcd", url)
    refused(2, "no unencrypted certificate", *migrate, "--etcd", url, "--etcd-ca=ca.key")
    refused(3, "UnknownIssuer", *migrate, *options(ca="other"))
    refused(3, "refuses this anchor", *migrate, *options(client=None))
    refused(3, "authentication failed", *migrate, *options(password="wrong"))
    refused(3, "permission denied", *migrate, *options(password=None))
    refused(3, "permission denied", *migrate, *options(), "--etcd-prefix=/elsewhere")

    replicas = Replicas(deployment, options(), [Loopback(), Loopback()])
    first, second = replicas.hosts
    # Once stopped, the second changes to the certificate that names the user.
    by_certificate = ["set", *options(client="anchor", password=None)]
    refused(5, "another anchor process", "replica", *by_certificate, "--state", second.state)
    second.stop()
    refused(3, "failed", "replica", "set", *options(password="wrong"), "--state", second.state)
    replicas.command(second.state, *by_certificate)
    replicas.start(second)

    # A restart makes etcd forget the sessions of its users.
    etcd.kill()
    first.wait_log("closed its links")
    etcd.start()
    replicas.leader().stop()
    replicas.leader()
    deployment.enrol("switch", "s1", "--dpid=1")
    assert [device["name"] for device in deployment.query("device", "list")] == ["s1"]


def test_a_wrong_step_is_refused_by_name_and_loses_nothing(cleanup, deployment, tmp_path):
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()]))
    options, state = ["--etcd", etcd.urls[0]], ["--state", deployment.anchor.state]
    other = free_address()
    migrate = ["replica", "migrate", *state]
    refused(5, "not a replica", "replica", "add", other, *state)
    refused(5, "another anchor process", *migrate, *options)
    deployment.anchor.stop()
    refused(3, "Connection refused", *migrate, "--etcd", free_address())
    refused(2, "as a prefix", *migrate, *options, "--etcd-prefix=/")
    refused(2, "1s to 30d", *migrate, *options, "--step-key-every=0s")
    refused(2, deployment.address, *migrate, *options, "--address", other)

    (unfinished := deployment.anchor.state / "replica.unfinished").write_text("a cluster key")
    deployment.anchor.start()
    deployment.anchor.wait_log("a migration to etcd was not finished")
    assert not unfinished.exists()

    replicas = Replicas(deployment, options, [Loopback()])
    assert not list(deployment.anchor.state.glob("anchor.db*"))
    refused(2, "own address", "replica", "add", deployment.address, *state)
    text = replicas.command(replicas.leader().state, "add", other)
    token = tmp_path / "token"
    token.write_text(text)
    join = ["replica", "join", *options]
    refused(5, "already holds", *join, token, *state)
    refused(2, "not a replica's token", *join, "-", "--state=new", stdin=text[:-2])
    refused(4, "no invitation", *join, token, "--state=new", "--etcd-prefix=/other")
    run(anchor_binary(), *join, token, "--state=new")
    assert not token.exists()
    refused(4, "no invitation", *join, "-", "--state=again", stdin=text)
    refused(5, "a replica already", "replica", "migrate", *options, "--state=new")
    refused(4, f"{deployment.address} is the anchor", "replica", "add", "b:1", "--state=new")

    addresses = run(anchor_binary(), "address", "list", "--json", *state)
    assert json.loads(addresses) == [deployment.address, other]
    assert f"Serving       {deployment.address}\n" in replicas.command("new", "status")

    deployment.anchor.stop()
    replicas.command(deployment.anchor.state, "set", "--address", unannounced := free_address())
    deployment.anchor.start()
    deployment.anchor.wait_log(f"anchor address add {unannounced}")
