"""`--interface`: a management network that the main routing table does not reach."""

import socket
import subprocess
from pathlib import Path

import pytest

from anchor_mininet.deployment import AnchorDaemon, anchor_binary, anchor_environment
from anchor_mininet.process import wait_for
from anchor_mininet.replicas import EtcdCluster
from device import anchor, diagnosis, doctor, wait_healthy
from emulated import EchoController, connect, wait_connected, wait_linked
from harness import require_etcd

FAILED, USAGE, UNREACHABLE = 1, 2, 3
MGMT = ("--interface", "mgmt")
BRIDGES = "127.0.0.1:6633"


def ip(host, *commands):
    for command in commands:
        host.run("ip", *command.split())


def link_local(hosts):
    for number, host in enumerate(hosts, 1):
        ip(host, f"address add fe80::{number}/64 dev mgmt nodad")
    return "[fe80::1]"


def own_table(family, addresses, default):
    """The only route to the other host is in a table for sockets that are bound to `mgmt`."""

    def lay(hosts):
        for host, own, other in zip(hosts, addresses, reversed(addresses), strict=True):
            no_wait = "nodad" if family == "-6" else ""
            ip(
                host,
                f"address add {own} dev mgmt {no_wait}",
                f"{family} route add {other} dev mgmt table 100",
                f"{family} rule add oif mgmt table 100",
                f"{family} route add {default} dev data",
            )
        return f"[{addresses[0]}]" if family == "-6" else addresses[0]

    return lay


IPV4_TABLE = own_table("-4", ["192.0.2.1", "198.51.100.2"], "default")
IPV6_TABLE = own_table("-6", ["2001:db8:1::1", "2001:db8:2::2"], "default")


class Site:
    """Two hosts, joined by `mgmt`. Each also has `data`, which leads nowhere."""

    def __init__(self, namespace, cleanup):
        self.cleanup = cleanup
        self.hosts = self.centre, self.edge = namespace(), namespace()
        with self.centre:
            self.edge.plug("mgmt", name="mgmt")
        for host in self.hosts:
            ip(host, "address flush dev mgmt", "link add data up type veth peer name void")
            ip(host, "link set void arp off up")

    def start(self, name, address, *arguments):
        started = AnchorDaemon(arguments, Path(name).absolute(), address)
        self.cleanup.callback(started.stop)
        started.wait_ready()
        return started

    def serve(self, lay, *options):
        self.ip = lay(self.hosts)
        address = f"{self.ip}:6650"
        files = ["--state=anchor", "--manager=main", "--recovery-key=master.key"]
        self.said = anchor("init", *files, "--address", address).stderr
        with self.centre:
            self.anchor = self.start("anchor", address, "serve", *options)

    def manage(self, *arguments, **options):
        with self.centre:
            return anchor(*arguments, "--manager=main", *MGMT, **options)

    def enrol(self, kind, name, *options):
        Path(f"{name}.token").write_text(self.manage("device", "add", kind, name, *options).stdout)

    def controller(self, *options):
        address = f"{self.ip}:6654"
        self.enrol("controller", "c0", "--address", address)
        with self.centre:
            own = ["--join=c0.token", "--controller", EchoController(self.cleanup).address]
            c0 = self.start("c0", address, "sidecar", "controller", *own, *options)
            wait_linked(c0)
        return c0

    def joined_switch(self):
        self.enrol("switch", "s1", "--dpid=1")
        with self.edge:
            said = anchor("join", "s1.token", "--state=s1", *MGMT).stderr
        assert "`anchor sidecar switch --state s1 --interface mgmt`" in said

    def switch(self, *options):
        with self.edge:
            return self.start("s1", BRIDGES, "sidecar", "switch", *options)


@pytest.fixture
def site(namespace, cleanup, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Site(namespace, cleanup)


def listeners(host):
    return {line.split()[3] for line in host.run("ss", "-Hltn").splitlines()}


@pytest.mark.parametrize("lay", [link_local, IPV4_TABLE, IPV6_TABLE], ids=["link", "v4", "v6"])
def test_a_network_runs_over_its_interface_and_not_without(site, lay):
    site.serve(lay, *MGMT)
    c0 = site.controller(*MGMT)
    site.enrol("switch", "other", "--dpid=2")
    with site.edge:
        anchor("join", "other.token", "--state=other", "--wait=1s", status=UNREACHABLE)
    site.joined_switch()
    s1 = site.switch(*MGMT)
    with site.edge, wait_connected(s1, 1):
        findings = wait_healthy("s1")["findings"]
        assert "keep to mgmt" in next(it["detail"] for it in findings if it["check"] == "interface")
        assert {BRIDGES, s1.metrics_address} == listeners(site.edge)
        with site.centre:
            assert {"*%mgmt:6650", "*%mgmt:6654", c0.metrics_address} < listeners(site.centre)
            assert doctor("anchor")["ok"] and doctor("c0")["ok"]
        wait_for("a sound network", lambda: not site.manage("doctor", status=None).returncode)


def test_join_and_doctor_follow_the_sidecars_table_unless_told_otherwise(site):
    site.serve(link_local, *MGMT)
    site.enrol("switch", "s1", "--dpid=1")
    Path("anchor.toml").write_text('interface = "absent"\n[sidecar.switch]\ninterface = "mgmt"\n')
    join = ["join", "s1.token", "--state=s1", "--config=anchor.toml"]
    with site.edge:
        refused = anchor(*join, status=FAILED, ANCHOR_INTERFACE="typo")
        assert "no interface typo" in refused.stderr
        assert "--interface" not in anchor(*join).stderr
        report = anchor("doctor", "--state=s1", "--config=anchor.toml", status=FAILED).stdout
        assert "keep to mgmt" in report and "knows this device" in report
        wait_linked(site.switch("--config=anchor.toml"))


def test_a_link_local_address_names_its_cure(site):
    site.serve(link_local, *MGMT)
    assert "needs --interface NAME" in site.said
    add = ["device", "add", "controller", "c0", "--address"]
    refused = site.manage(*add, "[fe80::1%mgmt]:6654", status=USAGE).stderr
    assert "leave it out, and give each host --interface NAME" in refused
    assert "needs --interface NAME" in site.manage(*add, "[fe80::1]:6654").stderr

    def error(*arguments):
        return anchor(*arguments, status=UNREACHABLE).stderr.splitlines()[-1]

    site.enrol("switch", "s2", "--dpid=2")
    join = ["join", "s2.token", "--state=s2", "--wait=1s"]
    with site.edge:
        assert "--interface NAME" in error(*join)
        assert "only the interface data was tried" in error(*join, "--interface=data")
    with site.centre:
        assert "--interface NAME" in error("status", "--manager=main")
        assert "--interface NAME" in error("device", "revoke", "s2", "--manager=main")
    site.joined_switch()
    s1 = site.switch()
    s1.wait_log("needs --interface NAME")
    with site.edge:
        assert "--interface NAME" in diagnosis("s1", "interface", "needs_interface")


def test_a_listen_address_may_have_a_zone(site):
    site.serve(link_local, "--listen=[fe80::1%mgmt]:6650")
    listen = ["--listen=[fe80::1]:6654", "--listen=127.0.0.1:6654", "--listen=[::]:6655"]
    site.controller(*MGMT, *listen, "--listen=127.0.0.1:6655")
    expected = {"[fe80::1]%mgmt:6650", "[fe80::1]%mgmt:6654", "*%mgmt:6655", "127.0.0.1%lo:6655"}
    assert expected < listeners(site.centre)

    # As in front of a hardware switch.
    site.joined_switch()
    site.switch(*MGMT, "--listen=[fe80::2%mgmt]:6633", "--allow-from=fe80::1")
    with site.centre:
        wait_for("a channel", lambda: connect("fe80::2%mgmt:6633", 1)).socket.close()
        site.anchor.stop()
        refused = anchor("serve", "--state=anchor", "--listen=[fe80::1]:6650", status=FAILED)
        assert "--interface NAME" in refused.stderr


def test_plain_legs_on_another_network_are_not_bound(site, namespace):
    site.serve(link_local, *MGMT)
    with site.centre:
        (far := namespace()).plug("plain", "203.0.113.2")
    ip(site.centre, "address add 203.0.113.1/24 dev plain")
    with far:
        server = site.cleanup.enter_context(socket.create_server(("203.0.113.2", 6653)))
    site.enrol("controller", "c0", "--address=[fe80::1]:6654")
    with site.centre:
        own = ["--join=c0.token", "--controller=203.0.113.2:6653", "--allow-remote-plain"]
        wait_linked(site.start("c0", ":6654", "sidecar", "controller", *own, *MGMT))
    site.joined_switch()
    site.switch(*MGMT, "--listen=0.0.0.0:6633", "--allow-remote-plain")
    assert "0.0.0.0:6633" in listeners(site.edge)
    with site.edge, socket.create_connection(("127.0.0.1", 6633)) as bridge:
        bridge.sendall(bytes([4, 0, 0, 8, 0, 0, 0, 0]))
        server.settimeout(60)
        server.accept()[0].close()


def test_doctor_names_a_missing_or_wrong_interface(site):
    site.serve(IPV4_TABLE, *MGMT)
    site.joined_switch()
    with site.edge:
        start = ["sidecar", "switch", "--state=s1", "--interface=typo"]
        assert "no interface typo" in anchor(*start, status=FAILED).stderr
        said = anchor("doctor", "--state=s1", "--interface=typo", status=FAILED).stderr
        assert "no interface typo" in said

        s1 = site.switch("--interface=data")
        assert "through data" in diagnosis("s1", "interface", "wrong_interface")
        ip(site.edge, "link delete data")
        assert "no interface data" in diagnosis("s1", "interface", "no_interface")
        said = anchor("doctor", "--state=s1", *MGMT, status=FAILED).stdout
        assert "runs with data, and not mgmt" in said
        s1.stop()

        # The right interface is not blamed for an anchor whose host says that it is down.
        ip(site.centre, "route add 198.51.100.2 dev mgmt")
        site.anchor.stop()
        site.switch(*MGMT)
        diagnosis("s1", "anchor", "unreachable")


@pytest.mark.parametrize("lay", [link_local, IPV4_TABLE], ids=["link", "v4"])
def test_doctor_names_an_anchor_on_the_wrong_interface(site, lay):
    site.serve(lay, "--interface=data")
    with site.centre:
        assert "through data" in diagnosis("anchor", "interface", "wrong_interface")


def test_a_listener_kept_by_systemd_moves_to_the_new_interface(site):
    site.serve(link_local, *MGMT)
    site.anchor.stop()
    with site.centre:
        for before, options, after in ("data", MGMT, "*%mgmt:6650"), ("mgmt", (), "*:6650"):
            with socket.socket(socket.AF_INET6) as kept:
                kept.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                kept.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, before.encode())
                kept.bind(("::", 6650))
                kept.listen()
                script = 'LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=listener exec "$@" 3<&0 <&-'
                command = ["sh", "-c", script, "-", anchor_binary(), "serve", "--state=anchor"]
                with subprocess.Popen(
                    [*command, *options], stdin=kept, env=anchor_environment()
                ) as served:
                    try:
                        wait_for(after, lambda after=after: listeners(site.centre) == {after})
                    finally:
                        served.terminate()


def test_a_replica_reaches_etcd_through_the_interface(site, tmp_path):
    require_etcd()
    site.serve(IPV4_TABLE, *MGMT)
    site.anchor.stop()
    # etcd's host is an ordinary one.
    site.edge.ip = "198.51.100.2"
    ip(site.edge, "route add 192.0.2.1 dev mgmt")
    etcd = site.cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [site.edge]))
    with site.centre:
        anchor("replica", "migrate", "--state=anchor", "--etcd", etcd.urls[0], *MGMT)
        site.anchor.start()
        site.anchor.wait_ready()
        wait_for("it to serve", lambda: site.anchor.metric("anchor_serving"))
    site.joined_switch()
