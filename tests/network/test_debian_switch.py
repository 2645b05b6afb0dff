"""A switch as Debian runs it: the package, systemd, journald and Open vSwitch's own scripts."""

import json
import re

import pytest

from anchor_mininet.process import Failure, wait_for
from cures import commands
from installed import ROOT, System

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
mknod /dev/net/tun c 10 200
ovs-vswitchd --disable-system --pidfile --detach
ovs-vsctl add-br br0 -- set Bridge br0 datapath_type=netdev fail_mode=secure \\
    other_config:datapath-id=0x1
"""


def test_a_packaged_switch_from_install_to_removal(tmp_path, cleanup, controller, package):
    host = System(tmp_path / "layers", cleanup)
    (tmp_path / "shared").mkdir()
    controller(address=f"unix:{tmp_path}/shared/c0.sock")
    host.boot(tmp_path / "shared", cleanup)
    units = host.root / "etc/systemd/system"
    (units / "service.d/log.conf").write_text("[Service]\nStandardOutput=journal\n")
    (units / "systemd-journald.service.d").mkdir()
    (units / "systemd-journald.service.d/log.conf").write_text("")
    (units / "systemd-journald.service").write_text(JOURNALD)
    host.install(package)
    host.sh("test -s /etc/machine-id || systemd-machine-id-setup; systemctl start systemd-journald")
    host.sh(f"exec >/mnt/ovs.log 2>&1; {OPEN_VSWITCH}")

    manual = (ROOT / "docs/open-vswitch.md").read_text().partition("## A Unix socket")[2]
    settings = re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1]
    settings += 'offer = ["ovsdb=unix:/run/openvswitch/db.sock"]\n'
    settings += '[sidecar.controller]\ncontroller = "unix:/mnt/c0.sock"\n'
    settings += 'reach = ["ovsdb@s1=127.0.0.1:16640"]\n'
    (host.root / "etc/anchor/anchor.toml").write_text(settings)
    host.sh(
        """cd
        anchor init --address 127.0.0.1:6650 --recovery-key master.key
        systemctl enable --now anchor
        anchor device add controller c0 --address 127.0.0.1:7002 | anchor join -
        anchor device add switch s1 --dpid 0x1 | anchor join -"""
    )

    def faults():
        findings = json.loads(host.sh("anchor doctor --json || true"))["findings"]
        return {it["reason"]: it["cure"] for it in findings if it["reason"]}

    def cure(reason):
        for command in commands(wait_for(reason, lambda: faults().get(reason))):
            host.sh(f"cd; {command}")
        wait_for("the cure to work", lambda: reason not in faults())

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
