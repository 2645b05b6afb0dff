"""`anchor ovs attach` and `detach`, on real bridges."""

import json
import re
import signal
import threading
from contextlib import contextmanager

import pytest

from anchor_mininet.process import free_address, run, wait_for
from device import anchor, attach, detach, doctor
from harness import require

SETTINGS = "target,connection_mode,max_backoff,inactivity_probe,other_config,external_ids"


def rows(ovs):
    table = json.loads(ovs.vsctl("--format=json", f"--columns={SETTINGS}", "list", "Controller"))
    found = [dict(zip(table["headings"], row, strict=True)) for row in table["data"]]
    return sorted(found, key=str)


def targets(ovs):
    return sorted(row["target"] for row in rows(ovs))


@pytest.fixture
def c0(controller, deployment):
    plain = controller()
    plain.sidecar = deployment.add_controller("c0", plain.address)
    return plain


@pytest.fixture
def s1(deployment, c0):
    return deployment.add_switch("s1", 1)


@contextmanager
def no_ping_lost(daemon, br0):
    with br0.hosts[0]:
        ping = daemon("ping", ["ping", "-n", "-i0.01", "-w120", br0.hosts[1].ip])

    def answered():
        return {int(number) for number in re.findall(r"icmp_seq=(\d+) ttl", ping.log())}

    ping.wait_for("the first pings", lambda: len(answered()) >= 20)
    yield
    so_far = len(answered())
    ping.wait_for("more pings", lambda: len(answered()) >= so_far + 50)
    ping.stop()
    assert answered() == set(range(1, max(answered()) + 1))
    print(f"{len(answered())} pings in a row were answered")


def tls_controller(daemon, ovs, directory):
    """Sets up ovs-pki as Open vSwitch's manual does, and returns the controller's target."""
    require("ovs-pki")
    directory.mkdir()
    pki = ["env", "-C", directory, "ovs-pki", f"--dir={directory}/pki", f"--log={directory}/log"]
    run(*pki, "init")
    files = {}
    for own, peer in ("controller", "switch"), ("switch", "controller"):
        run(*pki, "req+sign", own, own)
        names = f"{own}-privkey.pem", f"{own}-cert.pem", f"pki/{peer}ca/cacert.pem"
        files[own] = [directory / name for name in names]
    ovs.vsctl("set-ssl", *files["switch"])
    address, (key, certificate, authority) = free_address(), files["controller"]
    listen = f"pssl:{address.rpartition(':')[2]}:127.0.0.1"
    options = ["--unixctl=none", "-OOpenFlow13", "-p", key, "-c", certificate, "-C", authority]
    daemon("tls", ["ovs-testcontroller", *options, listen]).wait_listening(address)
    return f"ssl:{address}"


@pytest.mark.parametrize("transport", ["tcp", "ssl"])
def test_a_live_bridge_moves_and_returns_with_no_ping_lost(
    transport, c0, s1, ovs, bridge, daemon, tmp_path
):
    br0 = bridge("br0", 1)
    br0.dial(c0.address, inactivity_probe=17000, other_config="dscp=10", external_ids="by=me")
    if transport == "ssl":
        target = tls_controller(daemon, ovs, tmp_path / "tls")
        ovs.vsctl("set", "Controller", "br0", f'target="{target}"')
        ovs.vswitchd.wait_log(f"br0<->{target}: connected")
    br0.wait_controlled()
    ovs.ofctl("add-flow", "br0", "udp,tp_dst=4242,actions=drop")
    [before] = rows(ovs)

    def connections_to(target):
        return ovs.vswitchd.log().count(f"br0<->{target}: connected")

    with no_ping_lost(daemon, br0):
        flows = set(br0.flows())
        done = attach(ovs, "br0", s1)
        assert "datapath 0x0000000000000001 has a channel to c0" in done.stdout
        assert done.stderr == ""
        [moved] = rows(ovs)
        assert moved["target"] == f"tcp:{s1.address}"
        assert moved | {key: before[key] for key in ("target", "external_ids")} == before

        assert "already attached" in attach(ovs, "br0", s1).stdout
        assert rows(ovs) == [moved]
        assert connections_to(moved["target"]) == 1

        detach(ovs, "br0")
        assert rows(ovs) == [before]
        wait_for("the old controller", lambda: connections_to(before["target"]) == 2)
        assert "nothing here to undo" in detach(ovs, "br0").stdout
        assert flows <= set(br0.flows())


def test_several_controllers_keep_their_own_connections(deployment, controller, ovs, bridge):
    plain = [controller(name=name) for name in ("c0", "c1")]
    for name, each in zip(("c0", "c1"), plain, strict=True):
        deployment.add_controller(name, each.address)
    best, to_c0, to_c1 = free_address(), free_address(), f"unix:{ovs.directory}/c1.sock"
    pinned = ["--listen", f"{to_c0}=c0", "--listen", f"{to_c1}=c1"]
    s1 = deployment.add_switch("s1", 1, listen=best, options=pinned)
    bridge("br0", 1).dial(*(each.address for each in plain))
    before = rows(ovs)

    done = attach(ovs, "br0", s1)
    assert "a channel to c0" in done.stdout and "a channel to c1" in done.stdout
    assert targets(ovs) == [f"tcp:{to_c0}", to_c1]

    assert "its 2 controllers become 1" in attach(ovs, "br0", s1, "--to", best).stderr
    assert targets(ovs) == [f"tcp:{best}"] * 2
    assert "it listens on" in attach(ovs, "br0", s1, "--to", plain[0].address, status=2).stderr

    detach(ovs, "br0")
    assert rows(ovs) == before


def test_a_bridge_with_no_controller_keeps_its_tables(s1, ovs, bridge):
    br0 = bridge("br0", 1)
    ovs.ofctl("add-meter", "br0", "meter=7,kbps,band=type=drop,rate=100")
    ovs.ofctl("add-group", "br0", "group_id=9,type=all,bucket=output:1,bucket=output:2")
    ovs.ofctl("add-flow", "br0", "table=3,cookie=0x5,udp,actions=meter:7,group:9")

    def tables():
        flows = [flow for flow in br0.flows() if "table=3" in flow]
        return flows, ovs.ofctl("dump-groups", "br0"), ovs.ofctl("dump-meters", "br0")

    before = tables()
    assert "kept its flows (1)" in attach(ovs, "br0", s1).stdout
    assert (tables(), targets(ovs)) == (before, [f"tcp:{s1.address}"])
    br0.wait_controlled()
    detach(ovs, "br0")
    assert (tables(), targets(ovs)) == (before, [])
    assert not list(ovs.directory.glob("br0.anchor*"))


def test_a_bridge_with_defaults_and_an_awkward_name(deployment, c0, ovs):
    name = "-a,b=[c]$d"
    ovs.vsctl("--", "add-br", name, "--", "set", "Bridge", name, "datapath_type=netdev")
    ovs.vsctl("--", "set", "Bridge", name, "protocols=OpenFlow13")
    s1 = deployment.add_switch("s1", int(ovs.vsctl("get", "Bridge", name, "datapath_id")[1:-1], 16))

    switch = f"unix:{ovs.directory}/{name}.mgmt"

    def flows():
        return ovs.ofctl("dump-flows", switch)

    warnings = attach(ovs, name, s1).stderr
    assert f"`ovs-vsctl set-fail-mode '{name}' secure`" in warnings
    assert "its datapath ID can change" in warnings
    wait_for("the controller's first flow", lambda: "CONTROLLER" in flows())
    assert "NORMAL" not in flows()
    ovs.ofctl("add-flow", switch, "cookie=0x5,priority=0,actions=controller")
    detach(ovs, name)
    assert "NORMAL" in flows()


def test_a_bridge_that_would_be_cut_off_is_left_alone(deployment, c0, s1, ovs, bridge):
    bridge("br0", 1).dial(c0.address)
    bridge("br1", 2).dial(c0.address)
    before = rows(ovs)

    def refusal(name, *options, status=1):
        said = attach(ovs, name, s1, *options, status=status).stderr
        assert rows(ovs) == before
        return said

    assert "no bridge named" in refusal("br0 -- del-br br1", status=2)
    assert "`anchor device set s1 --dpid 0x0000000000000001 --dpid 0x0000000000000002`" in refusal(
        "br1", status=4
    )
    assert "Open vSwitch's database" in refusal("br0", "--db", ovs.directory / "absent.sock")
    assert "a controller's" in attach(ovs, "br0", c0.sidecar, status=2).stderr
    c0.sidecar.stop()
    wait_for("the refusal", lambda: "the sidecar of c0" in refusal("br0", "--wait", "0s"))
    s1.stop()
    assert "no sidecar runs" in refusal("br0", "--wait", "0s")

    forced = attach(ovs, "br0", s1, "--wait", "0s", "--force", "--to", s1.address)
    assert "warning: br0: no sidecar runs" in forced.stderr
    assert f"tcp:{s1.address}" in targets(ovs)


def test_attach_says_why_no_channel_came(c0, s1, ovs, bridge):
    bridge("br0", 1).dial(c0.address)
    ovs.vsctl(
        "--id=@c",
        "create",
        "Controller",
        'target="ptcp:6699:127.0.0.1"',
        "--",
        "add",
        "Bridge",
        "br0",
        "controller",
        "@c",
    )
    c0.stop()

    def failure():
        said = attach(ovs, "br0", s1, "--wait", "1s", status=1).stderr
        return "cannot reach its controller" in said and said

    said = wait_for("the cause", failure)
    assert "`anchor ovs detach` undoes that" in said
    assert "ptcp:6699:127.0.0.1 still gives OpenFlow access" in said


@pytest.mark.parametrize("setting", ["datapath-id=1", "datapath-id=0x0", "hwaddr=1"])
def test_a_datapath_id_that_open_vswitch_ignores(setting, s1, ovs):
    settings = ["datapath_type=netdev", f"other_config:{setting}"]
    ovs.vsctl("add-br", "br0", "--", "set", "Bridge", "br0", *settings)
    if setting.startswith("datapath-id"):
        assert f"ignores other_config:{setting};" in attach(ovs, "br0", s1, status=4).stderr
    assert "its datapath ID can change" in attach(ovs, "br0", s1, "--force").stderr


def test_the_default_wait_outlasts_a_slow_controller(c0, s1, ovs, bridge, cleanup):
    bridge("br0", 1).dial(free_address())
    wait_for("the path", lambda: '"the sidecar of c0' in json.dumps(doctor(s1.state)))
    c0.process.send_signal(signal.SIGSTOP)
    wake = threading.Timer(13, c0.process.send_signal, [signal.SIGCONT])
    wake.start()
    cleanup.callback(wake.join)
    done = anchor("ovs", "attach", "br0", "--state", s1.state, **ovs.variables)
    assert "has a channel to c0" in done.stdout


def test_marks_from_a_later_release_are_left_alone(ovs, bridge):
    bridge("br0", 1).dial(free_address(), external_ids="anchor-format=2")
    before = rows(ovs)
    socket = f"unix:{ovs.directory}/db.sock"
    assert "upgrade anchor" in anchor("ovs", "detach", "br0", "--db", socket, status=1).stderr
    assert rows(ovs) == before
