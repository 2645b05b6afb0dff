"""`anchor ovs attach` and `detach` lose no flow, group or meter, whatever goes wrong."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from itertools import count

import pytest

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, free_address, wait_for
from harness import FIXTURES

STRIP_VLAN = "priority=7,in_port=2,actions=strip_vlan,output:1"
FLOWS = {
    "10": [
        STRIP_VLAN,
        "priority=8,in_port=2,actions=mod_vlan_vid:5,mod_dl_dst:02:00:00:00:00:09,enqueue:1:2",
        "priority=9,in_port=2,actions=dec_ttl,output:1",
        "priority=10,dl_vlan=0xffff,send_flow_rem,cookie=0x7,idle_timeout=900,actions=output:1",
        "priority=11,ip,nw_proto=2,actions=drop",
        "table=4,actions=learn(table=5,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])",
    ],
    "11": ["table=1,dl_vlan=3,actions=set_vlan_vid:4,write_actions(output:1),goto_table:2"],
    "12": ["table=1,priority=2,ipv6,actions=set_field:2001:db8::1->ipv6_dst,group:9"],
    "13": [
        "table=2,cookie=0x5,udp,no_byte_counts,actions=meter:7,group:9",
        "table=2,priority=1,tun_metadata0=0x1234,actions=load:1->NXM_NX_REG0[0..3]",
        "table=6,priority=3,check_overlap,tcp,actions=drop",
        "table=6,priority=3,ip,actions=drop",
        "table=6,priority=3,in_port=1,actions=drop",
    ],
    "14": ["table=3,importance=4,hard_timeout=900,actions=clear_actions"],
    "15": ["table=3,priority=1,ip,actions=meter:7,move:ip_src->ip_dst,ct(commit,table=4)"],
}
GROUPS = [
    "group_id=8,type=select,selection_method=hash,fields=ip_src,bucket=weight:3,output:1",
    "group_id=9,type=all,bucket=group:8,bucket=output:2",
    "group_id=10,type=ff,bucket=watch_group:9,output:2",
]


class Switch:
    """br0 with no controller, and a sidecar that leads to none, so that nothing adds flows."""

    def __init__(self, ovs, sidecar):
        self.ovs, self.sidecar = ovs, sidecar
        ovs.vsctl("add-br", "br0", "--", "set", "Bridge", "br0", "datapath_type=netdev")
        self.set("fail_mode=secure", "other_config:datapath-id=0x1")

    def set(self, *settings):
        self.ovs.vsctl("set", "Bridge", "br0", *settings)

    def add_row(self, target, *columns):
        row = ["--id=@c", "create", "Controller", f'target="{target}"', *columns]
        self.ovs.vsctl("--", *row, "--", "add", "Bridge", "br0", "controller", "@c")

    def add_flows(self, version, flows, *options):
        command = ["ovs-ofctl", f"-OOpenFlow{version}", *options, "add-flows", "br0", "-"]
        self.ovs.run(*command, stdin="\n".join(flows))

    def fill(self):
        self.ovs.ofctl("add-tlv-map", "br0", "{class=0xffff,type=0,len=4}->tun_metadata0")
        self.ovs.ofctl("add-meter", "br0", "meter=7,kbps,burst,band=type=drop,rate=9,burst_size=5")
        self.ovs.ofctl("add-groups", "br0", "-", stdin="\n".join(GROUPS))
        for version, flows in FLOWS.items():
            self.add_flows(version, flows)

    def flows(self):
        """As ovs-vswitchd holds them, untranslated."""
        dump = self.ovs.appctl("bridge/dump-flows", "br0")
        lines = re.sub(r"duration=.*n_bytes=\d+, ", "", dump).splitlines()
        return sorted(
            line for line in lines if not re.match(r"table_id=254|priority=18\d{4}", line)
        )

    def tables(self):
        dumps = [
            self.ovs.ofctl("--no-stats", f"dump-{table}", "br0")
            for table in ("flows", "groups", "meters", "tlv-map")
        ]
        return self.flows(), [sorted(dump.splitlines()) for dump in dumps]

    def targets(self):
        return self.ovs.vsctl("get-controller", "br0").split()

    def leftovers(self):
        files = [file.name for file in self.ovs.directory.glob("br0.anchor*")]
        return files + [name for name in self.ovs.vsctl("list-br").split() if name != "br0"]

    def start(self, command, *options, **variables):
        if command == "attach":
            to = () if "--to" in options else ("--to", self.sidecar.address)
            options = ("--state", self.sidecar.state, "--force", "--wait", "0s", *to, *options)
        return subprocess.Popen(
            [anchor_binary(), "ovs", command, "br0", *options],
            env=anchor_environment() | self.ovs.variables | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        )

    def run(self, command, *options, status=0):
        process = self.start(command, *options)
        said = process.communicate(timeout=10 * PATIENCE)[0]
        assert process.returncode == status, said
        return said

    def assert_round_trip(self, read=None):
        read = read or self.tables
        before, targets = read(), self.targets()
        self.run("attach")
        assert read() == before
        assert f"tcp:{self.sidecar.address}" in self.targets()
        self.run("detach")
        assert (read(), self.targets(), self.leftovers()) == (before, targets, [])

    @contextmanager
    def paused(self, command, pattern, step=1):
        """Runs `command` until its `step`th call of ovs-ofctl that matches the shell pattern.

        Yields the process, or None if it ended first. That call goes on when the block ends.
        """
        folder = self.ovs.directory.parent / "pause"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / "ovs-ofctl").write_text(f"""#!/bin/sh
            case "$*" in {pattern})
                echo >> {folder}/calls
                if [ "$(wc -l < {folder}/calls)" = {step} ]; then
                    touch {folder}/paused
                    while [ -e {folder}/paused ]; do sleep 0.02; done
                    kill -0 $PPID || exit 1
                fi
            esac
            exec {shutil.which("ovs-ofctl")} "$@"
            """)
        (folder / "ovs-ofctl").chmod(0o755)
        process = self.start(command, PATH=f"{folder}:{os.environ['PATH']}")
        flag = folder / "paused"
        try:
            wait_for("the pause", lambda: flag.exists() or process.poll() is not None)
            yield process if flag.exists() else None
        finally:
            flag.unlink(missing_ok=True)
            process.said = process.communicate(timeout=PATIENCE)[0]


@pytest.fixture
def br0(ovs, deployment):
    return Switch(ovs, deployment.add_switch("s1", 1))


def test_one_flow_that_only_openflow_10_accepts(br0):
    br0.add_flows("10", [f"tcp,tp_dst={port},actions=output:1" for port in range(1, 101)])
    br0.add_flows("10", [STRIP_VLAN])
    br0.assert_round_trip()


def test_tables_of_every_version_return_exactly(br0):
    br0.fill()
    br0.assert_round_trip()


def test_an_action_that_spoils_the_dumps_of_old_versions(br0):
    br0.add_flows("13", ["in_port=1,actions=encap(nsh),encap(ethernet),output:2"])
    br0.add_flows("10", [STRIP_VLAN, "in_port=3,actions=mod_vlan_vid:5,output:1"])
    br0.assert_round_trip()


def test_a_flow_is_not_translated_into_one_that_acts_differently(br0):
    # OpenFlow 1.3 spells this with a push, which would tag a tagged packet twice.
    br0.add_flows("10", ["in_port=2,actions=mod_vlan_vid:5,output:1"])
    br0.assert_round_trip(br0.flows)


@pytest.mark.parametrize("version", FLOWS)
def test_a_bridge_that_allows_one_version(br0, version):
    br0.set(f"protocols=OpenFlow{version}")
    br0.ovs.ofctl("add-group", "br0", "group_id=9,type=all,bucket=output:1,bucket=output:2")
    br0.add_flows(version, ["table=1,cookie=0x5,ip,actions=mod_nw_dst:192.0.2.1,group:9"])
    br0.add_flows(version, ["dl_vlan=3,actions=strip_vlan,goto_table:1"])
    br0.assert_round_trip(lambda: (br0.flows(), br0.ovs.ofctl("dump-groups", "br0")))


@pytest.mark.parametrize("command", ["attach", "detach"])
@pytest.mark.parametrize(
    "made_by, flow, allowed",
    [("10", STRIP_VLAN, "13"), ("13", "ip,actions=write_actions(output:1)", "10")],
)
def test_tables_that_would_not_return_are_left_alone(br0, command, made_by, flow, allowed):
    if command == "detach":
        br0.run("attach")
    br0.add_flows(made_by, ["udp,actions=drop", flow])
    br0.set(f"protocols=OpenFlow{allowed}")
    before = br0.flows(), br0.targets(), []

    said = br0.run(command, status=1)
    assert (br0.flows(), br0.targets(), br0.leftovers()) == before
    assert flow.partition("actions=")[2] in said and "`protocols`" in said

    br0.set("protocols=OpenFlow10,OpenFlow13")
    br0.run(command)
    assert br0.flows() == before[0]


def test_a_standalone_bridge_keeps_its_own_lowest_flow(br0):
    br0.set("fail_mode=standalone")
    br0.add_flows("13", ["priority=0,actions=controller"])
    br0.run("attach")
    assert br0.flows() == ["priority=0,actions=CONTROLLER:65535"]
    br0.add_flows("13", ["priority=0,actions=drop"])
    br0.run("detach")
    assert br0.flows() == ["priority=0,actions=drop"]


@pytest.mark.parametrize("victim", ["attach", "detach"])
def test_a_crash_at_any_step_is_mended_by_either_command(br0, victim):
    br0.ovs.ofctl("add-meter", "br0", "meter=7,kbps,band=type=drop,rate=100")
    br0.ovs.ofctl("add-group", "br0", "group_id=9,type=all,bucket=output:1")
    br0.add_flows("13", ["udp,actions=meter:7,group:9"])
    br0.add_flows("10", ["in_port=2,actions=output:1"])
    before = br0.tables()
    other = {"attach": "detach", "detach": "attach"}[victim]
    for step in count(1):
        br0.run(other)
        with br0.paused(victim, "*add-*|*dump-groups*", step) as process:
            if process is None:
                break
            process.kill()
            process.wait()
        mender = [victim, other][step % 2]
        br0.run(mender)
        targets = [f"tcp:{br0.sidecar.address}"] if mender == "attach" else []
        assert (br0.tables(), br0.targets(), br0.leftovers()) == (before, targets, []), step
    assert step > 4


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_waits_until_the_tables_are_back(br0, number):
    br0.add_flows("13", ["udp,actions=drop"])
    before = br0.tables()
    for command in "attach", "detach":
        with br0.paused(command, "*add-flows*/br0.mgmt*") as process:
            assert br0.flows() == []
            os.killpg(process.pid, number)
        assert (br0.tables(), br0.leftovers()) == (before, [])
    assert br0.targets() == []


def test_ctrl_c_during_the_rehearsal_changes_nothing(br0):
    br0.add_flows("13", ["udp,actions=drop"])
    before = br0.tables()
    with br0.paused("attach", "*add-flows*") as process:
        os.killpg(process.pid, signal.SIGINT)
    assert (br0.tables(), br0.targets(), br0.leftovers()) == (before, [], [])
    assert "interrupted" in process.said


@pytest.mark.parametrize("command", ["attach", "detach"])
def test_a_flow_that_comes_during_the_rehearsal_is_kept(br0, command):
    if command == "detach":
        br0.run("attach")
    br0.add_flows("13", ["udp,actions=drop"])
    with br0.paused(command, "*dump-meters*"):
        br0.add_flows("10", ["tcp,actions=drop"])
    assert br0.flows() == ["tcp,actions=drop", "udp,actions=drop"]


def test_a_second_command_waits_for_the_first(br0):
    br0.add_flows("13", ["udp,actions=drop"])
    with br0.paused("attach", "*add-flows*/br0.mgmt*"):
        second = br0.start("detach")
        with pytest.raises(subprocess.TimeoutExpired):
            second.wait(1)
    second.communicate(timeout=PATIENCE)
    assert (second.returncode, br0.flows(), br0.targets()) == (0, ["udp,actions=drop"], [])


@pytest.mark.parametrize("command", ["attach", "detach"])
def test_what_release_0_1_0_left_after_a_failure_is_put_back(br0, command):
    marks = "external_ids={anchor-format=1,anchor-added=sidecar}"
    br0.add_row("unix:anchor-is-attaching", "connection_mode=out-of-band", marks)
    br0.ovs.ofctl("add-meter", "br0", "meter=7,kbps,band=type=drop,rate=100")
    br0.add_flows("13", ["tcp,actions=output:2"])
    saved = {
        "meters": "meter=7 kbps bands= type=drop rate=100\n",
        "groups": "group_id=9,type=all,bucket=bucket_id:0,actions=output:1\n",
        "flows": " cookie=0x5, table=3, udp actions=meter:7,group:9\n"
        " reset_counts priority=7,in_port=2 actions=pop_vlan,output:1\n"
        " tcp actions=output:1\n",
    }
    for table, text in saved.items():
        (br0.ovs.directory / f"br0.anchor-{table}").write_text(text)

    said = br0.run(command)
    restored = [STRIP_VLAN, "table_id=3, udp,actions=meter:7,group:9"]
    assert br0.flows() == [*restored, "tcp,actions=output:2"]
    assert "had saved (2)" in said and br0.leftovers() == []
    assert br0.targets() == ([f"tcp:{br0.sidecar.address}"] if command == "attach" else [])


def test_a_saved_copy_stays_until_all_of_it_is_back(br0):
    good = (FIXTURES / "2/ovs/br0.anchor-tables").read_text()
    copy = br0.ovs.directory / "br0.anchor-tables"
    for bad, cause in (
        (good.replace("tables 1", "tables 2"), "line 1 of"),
        (good + "flow OpenFlow13\n", "line 7 of"),
        (good + "flow OpenFlow13 ip actions=group:404\n", "`ip actions=group:404`"),
    ):
        copy.write_text(bad)
        for command in "attach", "detach":
            said = br0.run(command, status=1)
            assert cause in said and str(copy) in said
            assert (copy.read_text(), br0.targets()) == (bad, [])
    copy.write_text(good)
    br0.run("detach")
    assert br0.flows() == [STRIP_VLAN, "table_id=2, tun_metadata0=0x1234,actions=meter:7,group:9"]
    assert br0.leftovers() == []


def test_a_passive_row_that_is_primary(br0):
    br0.add_row(f"ptcp:{free_address().rpartition(':')[2]}:127.0.0.1", "type=primary")
    br0.fill()
    br0.assert_round_trip()


def test_a_controller_that_open_vswitch_ignores(br0, tmp_path):
    br0.add_row(f"unix:{tmp_path}/outside.sock")
    br0.add_flows("13", ["udp,actions=drop"])
    br0.assert_round_trip()


def test_a_listener_that_open_vswitch_would_ignore(br0, tmp_path):
    br0.add_row(f"tcp:{free_address()}")
    br0.add_flows("13", ["udp,actions=drop"])
    br0.sidecar.stop()
    before = br0.tables(), br0.targets()
    said = br0.run("attach", "--to", f"unix:{tmp_path}/outside.sock", status=1)
    assert (br0.tables(), br0.targets()) == before
    assert f"listen in {br0.ovs.directory}" in said

    # As /run/openvswitch is to /var/run/openvswitch.
    (tmp_path / "alias").symlink_to(br0.ovs.directory)
    br0.run("attach", "--to", f"unix:{tmp_path}/alias/inside.sock")
    assert (br0.tables(), br0.targets()) == (before[0], [f"unix:{br0.ovs.directory}/inside.sock"])


def test_a_listener_that_a_service_row_has_taken(br0):
    br0.add_row(f"tcp:{free_address()}")
    br0.add_row(f"tcp:{br0.sidecar.address}", "type=service")
    br0.add_flows("13", ["udp,actions=drop"])
    before = br0.tables(), br0.targets()
    assert "service connection" in br0.run("attach", status=1)
    assert (br0.tables(), br0.targets()) == before


def test_a_controller_returns_to_the_target_of_an_in_band_row(br0):
    target = f"ssl:{free_address()}"
    moved = f'external_ids={{anchor-format=1,anchor-restore="{target}"}}'
    br0.add_row(f"tcp:{br0.sidecar.address}", moved)
    br0.add_row(target, "type=service", "external_ids={anchor-format=1,anchor-added=in-band}")
    br0.add_flows("13", ["udp,actions=drop"])
    br0.run("detach")
    assert (br0.flows(), br0.targets()) == (["udp,actions=drop"], [target])


def test_a_hundred_thousand_flows(br0):
    br0.add_flows(
        "14", [f"reg0={number},actions=output:1" for number in range(100_000)], "--bundle"
    )
    before = br0.flows()
    assert "kept its flows (100000)" in br0.run("attach")
    assert br0.flows() == before
