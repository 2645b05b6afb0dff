"""A new user's first minutes: the manual's commands for hosts without the package, as written."""

import os
import re
import subprocess

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import is_listening, run, wait_for
from harness import ROOT, Bridge

# A host has its own state, home and Open vSwitch, each in the usual place.
OWN_FILES = """
set -e
mkdir -p "$0"/lib "$0"/home "$0"/ovs "$0"/bin /run/openvswitch
ln -s "$1" "$0"/bin/anchor
mount --bind "$0"/lib /var/lib
mount --bind "$0"/ovs /run/openvswitch
echo mounted
exec cat
"""


class Host:
    def __init__(self, network, directory, cleanup):
        self.network, self.directory, self.home = network, directory, directory / "home"
        unshare = ["unshare", "--mount", "--propagation=private", "sh", "-c", OWN_FILES]
        with network:
            holder = subprocess.Popen(
                [*unshare, directory, anchor_binary()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        assert cleanup.enter_context(holder).stdout.readline() == b"mounted\n"
        enter = ["nsenter", f"--target={holder.pid}", "--mount", "--net", "env", "-iC", self.home]
        # An installed package's settings and services stay out of it.
        variables = [f"HOME={self.home}", "ANCHOR_CONFIG=/dev/null"]
        self.shell = [*enter, *variables, f"PATH={directory}/bin:{os.environ['PATH']}", "sh", "-ec"]

    def sh(self, script):
        """Returns both of its outputs."""
        return run(*self.shell, f"exec 2>&1; {script}")

    def give(self, other, name):
        (other.home / name).parent.mkdir(parents=True, exist_ok=True)
        (self.home / name).rename(other.home / name)


def blocks(page):
    return re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_manual_protects_a_bridge_on_one_host(namespace, cleanup, controller, daemon, tmp_path):
    host = Host(namespace(), tmp_path / "host", cleanup)
    with host.network:
        controller(address="127.0.0.1:6653")
        ovs = OpenVSwitch(host.directory / "ovs")
        cleanup.callback(ovs.stop)
        br0 = Bridge(ovs, namespace, "br0", 1)
    [block] = [block for block in blocks("docs/install.md") if "anchor serve" in block]
    pasted = re.sub(r"^sudo ", "", block, flags=re.MULTILINE)

    # Pasted at once, with no pause for the daemons. They end with the shell's process namespace.
    script = f"{pasted}\necho pasted\nwait"
    (host.home / "pasted").write_text(script)
    session = daemon("shell", [*host.shell, "exec unshare --pid --kill-child sh -e pasted"])
    cleanup.callback(session.kill)
    session.wait_log("pasted")

    br0.wait_controlled()
    assert "has a channel to c0" in host.sh("anchor doctor --state S")
    assert not list(host.home.glob("*.token"))


def test_three_commands_protect_a_switch_on_its_own_host(
    lan, namespace, cleanup, controller, daemon, tmp_path
):
    """With no systemd here, each daemon is started by the command that the one before suggests."""
    anchor, c0, s1, manager = (
        Host(lan.host(), tmp_path / name, cleanup) for name in ("anchor", "c0", "s1", "manager")
    )
    lines = [line for block in blocks("docs/deployment.md") for line in block.splitlines()]

    def follow(host, start):
        [line] = {line for line in lines if line.startswith(start)}
        return host.sh(line)

    def start_as_told(host, said):
        command = re.search(r"`(anchor (?:serve|sidecar)[^`]*)`", said)[1]
        daemon(host.directory.name, [*host.shell, f"exec {command}"])

    start_as_told(anchor, follow(anchor, "anchor init"))
    anchor.give(manager, ".local/share/anchor/manager")
    with anchor.network:
        wait_for("the anchor", lambda: is_listening(":6650"))

    with c0.network:
        controller(address="127.0.0.1:6653")
    follow(manager, "anchor device add controller")
    manager.give(c0, "c0.token")
    start_as_told(c0, follow(c0, "anchor join c0"))

    with s1.network:
        ovs = OpenVSwitch(s1.directory / "ovs")
        cleanup.callback(ovs.stop)
        br0 = Bridge(ovs, namespace, "br0", 1)
    follow(manager, "anchor device add switch")
    manager.give(s1, "s1.token")
    start_as_told(s1, follow(s1, "anchor join s1"))
    assert "has a channel to c0" in follow(s1, "anchor ovs attach")

    br0.wait_controlled()
    for device in s1, c0:
        assert {line.split()[0] for line in device.sh("anchor doctor").splitlines()} == {"ok"}
    wait_for("the status", lambda: re.search(r"\ns1 .* yes .* c0", manager.sh("anchor status")))
