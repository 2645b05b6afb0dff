"""A switch whose only way to the anchor and the controller is through its own bridge."""

import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import PATIENCE, run
from device import anchor, attach, detach
from scripted import FLOW_MOD, MATCH_ALL, ScriptedController


@pytest.fixture
def site(cleanup, lan, tmp_path):
    """br0 has the host's address and its only cable, and no flow. The switch has joined."""
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", f"{lan.ip}:6650"))
    # This controller adds no flow, so only the hidden ones can carry anything.
    with (controller_host := lan.host()):
        plain = ScriptedController(cleanup)
        c0 = deployment.add_controller("c0", plain.address, address=f"{controller_host.ip}:6654")
    token = deployment.enrol("switch", "s1", "--dpid=0x1")

    with (host := lan.host()):
        anchor("join", token, "--state", deployment.directory / "s1-sidecar")
        ovs = OpenVSwitch(tmp_path / "ovs")
        cleanup.callback(ovs.stop)
        settings = ["datapath_type=netdev", "fail_mode=secure", "protocols=OpenFlow13"]
        settings += ["other_config:datapath-id=0x1", 'other_config:hwaddr="02:00:00:00:00:01"']
        ovs.vsctl("add-br", "br0", "--", "set", "Bridge", "br0", *settings)
        ovs.vsctl("add-port", "br0", "eth0")
        # With the userspace datapath, the kernel too hears the cable, and must not answer on it.
        run("ip", "address", "flush", "eth0")
        run("ip", "link", "set", "eth0", "arp", "off")
        run("ip", "address", "add", f"{host.ip}/24", "dev", "br0")
        run("ip", "link", "set", "br0", "up")
        run("ip", "neighbour", "flush", "all")
        s1 = deployment.sidecar("switch", token, "127.0.0.1:6633")
    run("ip", "neighbour", "flush", "all")
    return SimpleNamespace(deployment=deployment, plain=plain, c0=c0, host=host, ovs=ovs, s1=s1)


def paths(ovs):
    return [target for target in ovs.vsctl("get-controller", "br0").split() if "ssl:" in target]


def test_an_in_band_bridge_starts_from_nothing(site, lan, namespace, tmp_path):
    ovs, s1, deployment = site.ovs, site.s1, site.deployment
    with site.host, ThreadPoolExecutor() as pool:
        assert not site.host.pings(lan.ip)
        assert s1.metric("anchor_link_up") == 0
        attached = pool.submit(attach, ovs, "br0", s1)
        connection = site.plain.accept()
        assert "has a channel to c0" in attached.result().stdout
    assert paths(ovs) == [f"ssl:{deployment.address}", f"ssl:{site.c0.address}"]

    # Nothing else gets through, and a controller that deletes every flow does not cut itself off.
    assert not site.host.pings(lan.ip)
    delete_all = bytes(16) + b"\xff\x03" + bytes(6) + b"\xff" * 12 + bytes(4)
    connection.send(FLOW_MOD, delete_all + MATCH_ALL)
    assert connection.dump_flows() == []

    # The paths also serve a switch further down, though not its ARP requests.
    lan_mac = run("ip", "-brief", "link", "show", "lan").split()[2]
    with site.host:
        (behind := namespace()).plug("downlink", "192.0.2.99")
        ovs.vsctl("add-port", "br0", "downlink")
        run("ip", "link", "set", "downlink", "arp", "off")
    with behind:
        run("ip", "neighbour", "add", lan.ip, "lladdr", lan_mac, "dev", "eth0")
        socket.create_connection((lan.ip, 6650), PATIENCE).close()

    # As after a reboot: no flow, no neighbour, no association.
    with site.host:
        s1.kill()
        ovs.vswitchd.kill()
        run("ip", "neighbour", "flush", "all")
        ovs.vswitchd.start()
        s1.start()
    assert site.plain.accept().dpid == 1

    # The rows that open the paths never spoke to what is there.
    assert deployment.anchor.metric("anchor_refusals_total") == 0
    assert "refused a connection" not in site.c0.log()

    # When an address changes, attaching again follows it, though it is now a name.
    (hosts := tmp_path / "hosts").write_text(f"{site.c0.address.partition(':')[0]} c0.example\n")
    script = 'mount --bind "$0" /etc/hosts && exec "$@" 2>&1'
    with_hosts = ["unshare", "--mount", "sh", "-c", script, hosts, anchor_binary()]
    deployment.manage("device", "set", "c0", "--address", "c0.example:6655")
    with site.host:
        again = ["ovs", "attach", "br0", "--state", s1.state, "--wait", "0s", "--force"]
        assert "c0.example must be in /etc/hosts" in ovs.run(*with_hosts, *again)
        moved = site.c0.address.replace("6654", "6655")
        assert paths(ovs) == [f"ssl:{deployment.address}", f"ssl:{moved}"]
        detach(ovs, "br0")
    assert ovs.vsctl("get-controller", "br0") == ""


def test_the_hosts_address_is_on_another_internal_port(site, lan):
    ovs = site.ovs
    with site.host, ThreadPoolExecutor() as pool:
        ovs.vsctl("add-port", "br0", "mgmt0", "--", "set", "Interface", "mgmt0", "type=internal")
        run("ip", "address", "flush", "br0")
        run("ip", "address", "add", f"{site.host.ip}/24", "dev", "mgmt0")
        run("ip", "link", "set", "mgmt0", "up")
        attached = pool.submit(attach, ovs, "br0", site.s1)
        site.plain.accept()
        assert "has a channel to c0" in attached.result().stdout
        assert not site.host.pings(lan.ip)
        detach(ovs, "br0")
    assert ovs.vsctl("get-controller", "br0") == ""


def test_no_path_is_opened_that_could_become_a_tls_connection(site, tmp_path):
    site.ovs.vsctl("set-ssl", *(tmp_path / name for name in ("key", "certificate", "authority")))
    with site.host:
        assert "ovs-vsctl del-ssl" in attach(site.ovs, "br0", site.s1, status=1).stderr
    assert site.ovs.vsctl("get-controller", "br0") == ""
