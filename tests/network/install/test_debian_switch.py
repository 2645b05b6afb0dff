"""A switch as Debian runs it: the package, systemd, journald and Open vSwitch's own scripts."""

import json
import re
from pathlib import Path

import pytest

from anchor_mininet.process import Failure, wait_for
from cures import commands
from harness import ROOT
from installed import System

JOURNALD = """[Unit]
DefaultDependencies=no
[Service]
Type=notify
StandardOutput=null
ExecStart=/lib/systemd/systemd-journald
"""

# The datapath that needs no kernel module.
OPEN_VSWITCH = """
mkdir -p /run/openvswitch /tmp/ovs
ovsdb-tool create /tmp/ovs/conf.db
ovsdb-server /tmp/ovs/conf.db --remote=punix:/var/run/openvswitch/db.sock --pidfile --detach
ovs-vsctl --no-wait init
mkdir /dev/net
mknod -m 666 /dev/net/tun c 10 200
ovs-vswitchd --disable-system --pidfile --detach
ovs-vsctl add-br br0 -- set Bridge br0 datapath_type=netdev fail_mode=secure \\
    other_config:datapath-id=0x1
"""

JOIN = """cd
anchor init --address 127.0.0.1:6650 --recovery-key master.key
systemctl enable --now anchor
anchor device add controller c0 --address 127.0.0.1:7002 | anchor join -
anchor device add switch s1 --dpid 0x1 | anchor join -
"""
OFFER = 'offer = ["ovsdb=unix:/run/openvswitch/db.sock"]\n'


def block(page, heading, language):
    """The first block of that language under the manual's heading."""
    section = (ROOT / "docs" / page).read_text().partition(f"# {heading}\n")[2]
    return re.search(rf"```{language}\n(.*?)```", section, re.DOTALL)[1]


def join(host, switch_settings):
    """Starts the package's three services, with s1 and c0 joined."""
    settings = '[sidecar.controller]\ncontroller = "unix:/mnt/c0.sock"\n'
    settings += 'reach = ["ovsdb@s1=127.0.0.1:16640"]\n'
    (host.root / "etc/anchor/anchor.toml").write_text(settings + switch_settings)
    host.sh(JOIN)


def faults(host):
    findings = json.loads(host.sh("anchor doctor --json || true"))["findings"]
    return {it["reason"]: it["cure"] for it in findings if it["reason"]}


@pytest.fixture
def host(tmp_path, cleanup, controller, package):
    """A host that runs systemd and has the package, with a controller at /mnt/c0.sock."""
    made = System(tmp_path / "layers", cleanup)
    (tmp_path / "shared").mkdir()
    controller(address=f"unix:{tmp_path}/shared/c0.sock")
    made.boot(tmp_path / "shared", cleanup)
    made.install(package)
    return made


def test_a_packaged_switch_from_install_to_removal(host):
    units = host.root / "etc/systemd/system"
    (units / "service.d/log.conf").write_text("[Service]\nStandardOutput=journal\n")
    (units / "systemd-journald.service.d").mkdir()
    (units / "systemd-journald.service.d/log.conf").write_text("")
    (units / "systemd-journald.service").write_text(JOURNALD)
    host.sh("systemctl daemon-reload")
    host.sh("test -s /etc/machine-id || systemd-machine-id-setup; systemctl start systemd-journald")
    host.sh(f"exec >/mnt/ovs.log 2>&1; {OPEN_VSWITCH}")

    join(host, block("open-vswitch.md", "A Unix socket", "toml") + OFFER)

    def cure(reason):
        for command in commands(wait_for(reason, lambda: faults(host).get(reason))):
            host.sh(f"cd; {command}")
        wait_for("the cure to work", lambda: reason not in faults(host))

    def journal(priority):
        return host.sh(f"journalctl --output=cat --priority={priority}..{priority} -t anchor")

    cure("socket_forbidden")
    host.sh("anchor group set default --allow-service ovsdb")
    cure("socket_forbidden")
    assert host.sh("ovs-vsctl --db=tcp:127.0.0.1:16640 --retry --timeout=50 list-br") == "br0\n"
    cure("not_attached")
    assert host.sh("ovs-vsctl get-controller br0").startswith("unix:/var/run/openvswitch/")
    host.sh("ovs-vsctl set-controller br0 $(ovs-vsctl get-controller br0 | sed s,/var,,)")
    cure("ignored_target")
    host.sh("anchor device revoke s1")
    cure("revoked")
    host.sh("systemctl disable anchor-switch")
    cure("not_enabled")

    wait_for("the warning", lambda: "on this host, at /root/master.key" in journal("warning"))
    assert "listening on" in journal("info") and "listening on" not in journal("warning")
    (units / "fails.service").write_text("[Service]\nExecStart=anchor status --manager /mnt/none\n")
    host.sh("systemctl daemon-reload; systemctl start fails")
    wait_for("the error", lambda: journal("err").startswith("error: /mnt/none is not"))

    remove = "dpkg --no-triggers --remove sdn-anchor"
    with pytest.raises(Failure, match=r"(?s)sidecar: br0.*anchor ovs detach BRIDGE"):
        host.sh(remove)
    wait_for("the channel", lambda: "has a channel to c0" in host.sh("anchor doctor || true"))
    assert "no controller until" in host.sh(f"systemctl stop anchor-switch; {remove} 2>&1")
    host.sh("test ! -e /usr/bin/anchor")


def test_the_shipped_drop_in_keeps_the_database_open_to_the_sidecar(host):
    join(host, f"[sidecar.switch]\n{OFFER}")
    host.sh("anchor group set default --allow-service ovsdb")
    unit = Path("/lib/systemd/system/ovsdb-server.service").read_text()
    # Debian's unit needs these to outlive a reload, as Red Hat's does.
    unit += "PIDFile=/run/openvswitch/ovsdb-server.pid\nEnvironment=OVS_CTL_OPTS=--system-id=s1\n"
    (host.root / "etc/systemd/system/ovsdb-server.service").write_text(unit)
    host.sh("systemctl daemon-reload; systemctl start ovsdb-server")
    assert "socket_forbidden" in faults(host)

    def is_reached():
        ask = "get Open_vSwitch . _uuid"
        afar = host.sh(f"ovs-vsctl --db=tcp:127.0.0.1:16640 --retry --timeout=50 {ask}")
        return afar == host.sh(f"ovs-vsctl {ask}")

    host.sh(block("services.md", "Open vSwitch's sockets", "sh"))
    assert is_reached()
    for verb in ("restart", "reload"):
        server = host.sh("cat /run/openvswitch/ovsdb-server.pid")
        host.sh(f"systemctl {verb} ovsdb-server")
        assert host.sh("cat /run/openvswitch/ovsdb-server.pid") != server
        assert is_reached()


def test_join_says_that_the_service_lacks_its_interface(host):
    said = host.sh(JOIN.replace("0x1 | anchor join -", "0x1 | anchor join - --interface lo 2>&1"))
    assert 'Set `interface = "lo"` in /etc/anchor/anchor.toml' in said


def test_an_open_vswitch_that_is_not_root(host):
    join(host, block("open-vswitch.md", "A Unix socket", "toml"))
    host.sh("chmod 666 /mnt/c0.sock")
    # Red Hat's user and group. Being in the group anchor is of no use to the daemon.
    host.sh("groupadd --force hugetlbfs; useradd --gid hugetlbfs --groups anchor openvswitch")
    host.sh("chmod 1777 /tmp; mkdir /tmp/ovs; chown openvswitch /run/openvswitch /tmp/ovs")
    script = OPEN_VSWITCH.replace("--detach", "--detach --user openvswitch:hugetlbfs")
    script = script.replace("ovsdb-tool", "setpriv --reuid=openvswitch ovsdb-tool")
    host.sh(f"exec >/mnt/ovs.log 2>&1; {script}")

    with pytest.raises(Failure, match="the user of ovs-vswitchd may not open"):
        host.sh("anchor ovs attach br0")
    assert host.sh("ovs-vsctl get-controller br0") == ""
    host.sh("anchor ovs attach --force br0")
    status = "ovs-vsctl --if-exists get Controller br0 status:last_error"
    wait_for("the daemon to be refused", lambda: "Permission denied" in host.sh(status))

    def wait_channel():
        wait_for("the channel", lambda: "has a channel to c0" in host.sh("anchor doctor || true"))
        assert "daemon_forbidden" not in faults(host)

    host.sh(*commands(faults(host)["daemon_forbidden"]))
    wait_channel()
    host.sh("systemctl restart anchor-switch")
    assert "daemon_forbidden" in faults(host)
    host.sh(block("open-vswitch.md", "Daemons that do not run as root", "sh"))
    wait_channel()
    host.sh("systemctl stop anchor-switch; systemctl start anchor-switch; anchor ovs attach br0")
