"""The Debian package, installed on private overlays, and the guide in docs/install.md.

No systemd runs here. A stand-in for systemctl records what is asked of it, and the test starts each
unit's commands as systemd would, tracing them to compare with the unit's system call filter.
"""

import os
import re
import shlex
import signal
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, run, wait_for
from harness import require

ROOT = Path(__file__).parents[2]
UNITS = ["anchor", "anchor-controller", "anchor-switch"]

PRIVATE_SYSTEM = """
set -e
mount -t tmpfs tmpfs "$0"
for top in etc usr var root $([ -L /lib ] || echo lib); do
    mkdir "$0/$top" "$0/$top.work"
    mount -t overlay overlay -o "lowerdir=/$top,upperdir=$0/$top,workdir=$0/$top.work" "/$top"
done
echo mounted
exec cat
"""


class System:
    """A mount namespace in which changes to the system's folders go to memory."""

    def __init__(self, folder, stack):
        folder.mkdir()
        command = [
            "unshare",
            "--mount",
            "--propagation=private",
            "sh",
            "-c",
            PRIVATE_SYSTEM,
            folder,
        ]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"mounted\n"
        self.root = Path(f"/proc/{holder.pid}/root")
        clean = ["env", "-i", "HOME=/root", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]
        self.enter = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt", *clean]

    def sh(self, script):
        return run(*self.enter, "sh", "-ec", script)

    def settings(self, unit, key):
        text = (self.root / f"lib/systemd/system/{unit}.service").read_text()
        return re.findall(f"^{key}=(.*)", text, re.MULTILINE)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    require("dpkg-deb", "dpkg-shlibdeps", "strip")
    env = os.environ | {"ANCHOR_BIN": anchor_binary()}
    return run(ROOT / "scripts/package", tmp_path_factory.mktemp("package"), env=env).strip()


@pytest.fixture
def system(package, tmp_path):
    require("systemd-analyze", "systemd-sysusers")
    with ExitStack() as stack:
        made = System(tmp_path / "layers", stack)
        # Without the trigger that indexes every man page of the host.
        made.sh(f"dpkg --no-triggers --install {package}")
        yield made


def test_the_units_are_valid_and_hardened(system):
    require("man")
    for unit in UNITS:
        path = f"/lib/systemd/system/{unit}.service"
        assert system.sh(f"systemd-analyze verify {path} 2>&1 | grep anchor || true") == ""
        system.sh(f"systemd-analyze verify {path}")
        system.sh(f"systemd-analyze security --offline=true --threshold=20 {path}")
    assert "--dpid-format" in system.sh("LC_ALL=C man anchor device-import")
    assert "EXIT STATUS" in system.sh("man anchor")
    complete = "COMP_WORDS=(anchor dev) COMP_CWORD=1; _anchor anchor dev anchor; echo $COMPREPLY"
    source = "source /usr/share/bash-completion/completions/anchor"
    assert system.sh(f"bash -c '{source}; {complete}'") == "device\n"
    system.sh("anchor config check")

    system.sh("anchor init --address 127.0.0.1:6650 --recovery-key /root/master.key")
    system.sh("dpkg --no-triggers --purge sdn-anchor")
    system.sh("test ! -e /usr/bin/anchor; test ! -e /etc/anchor; test -d /var/lib/anchor/anchor")


def system_calls(names):
    """Expands the groups among `names`, such as @system-service."""
    listing = run("systemd-analyze", "syscall-filter")
    groups = {}
    for group, members in re.findall(r"^(@\S+)\n((?: +.*\n)+)", listing, re.MULTILINE):
        groups[group] = re.findall(r"^ +([^#\s]+)$", members, re.MULTILINE)

    def expand(name):
        return set().union(*map(expand, groups[name])) if name in groups else {name}

    return set().union(*map(expand, names))


class Service:
    """A unit's commands, run as its user until the daemon says that it is ready."""

    def __init__(self, system, unit, daemon, cleanup, folder):
        self.system, self.unit, self.trace = system, unit, folder / f"{unit}.trace"
        (prepare,), (command,), (user,), (state,) = (
            system.settings(unit, key)
            for key in ("ExecStartPre", "ExecStart", "User", "StateDirectory")
        )
        assert Path(prepare.split()[-1]) == Path("/var/lib", state)
        system.sh(prepare.removeprefix("+"))

        self.notices = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.notices.bind(f"\0{unit}")
        self.notices.settimeout(PATIENCE)
        variables = [f"NOTIFY_SOCKET=@{unit}", "WATCHDOG_USEC=30000000"]
        strace = ["strace", "-f", "-o", self.trace, "-u", user]
        self.daemon = daemon(unit, [*system.enter, *variables, *strace, *shlex.split(command)])
        self.await_notices("READY=1", "WATCHDOG=1")
        self.pid = int(self.trace.read_text().split()[0])
        cleanup.callback(self.terminate)

    def await_notices(self, *wanted):
        missing = set(wanted)
        while missing:
            missing.discard(self.notices.recv(256).decode())

    def terminate(self):
        if self.daemon.process.poll() is None:
            os.kill(self.pid, signal.SIGTERM)
        return self.daemon.process.wait(PATIENCE)

    def stop(self):
        assert self.terminate() == 0
        self.await_notices("STOPPING=1")
        self.notices.close()
        trace = self.trace.read_text()
        allow, deny = self.system.settings(self.unit, "SystemCallFilter")
        allowed = system_calls(allow.split()) - system_calls(deny.lstrip("~").split())
        used = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
        assert "bind" in used and used - allowed == set()
        (families,) = self.system.settings(self.unit, "RestrictAddressFamilies")
        assert set(re.findall(r"socket\((AF_\w+)", trace)) <= set(families.split())


def test_add_join_and_attach_protect_a_switch(
    system, daemon, cleanup, tmp_path, controller, bridge, ovs
):
    require("strace")
    system.sh(
        "mount -t tmpfs tmpfs /usr/local/bin; cd /usr/local/bin;"
        "printf '#!/bin/sh\\necho \"$*\" >/root/systemctl\\n' >systemctl; chmod +x systemctl"
    )
    system.sh("mkdir -p /run/systemd; mount -t tmpfs tmpfs /run/systemd; mkdir /run/systemd/system")

    def start(unit):
        return Service(system, unit, daemon, cleanup, tmp_path)

    def join(name, *options):
        system.sh(f"cd; anchor join {name}.token {' '.join(options)}; test ! -e {name}.token")
        *request, unit = (system.root / "root/systemctl").read_text().split()
        assert request == ["enable", "--now", "--quiet"]
        return start(unit.removesuffix(".service"))

    said = system.sh("cd; anchor init --address localhost:6650 --recovery-key master.key 2>&1")
    assert "systemctl enable --now anchor.service" in said
    anchor = start("anchor")
    controller(address="127.0.0.1:6653")
    system.sh("cd; anchor device add controller c0 --address 127.0.0.1:6654 >c0.token")
    far = join("c0")

    switch = bridge("br0", 1)
    system.sh("cd; anchor device add switch s1 --dpid 0x1 >s1.token")
    near = join("s1")
    system.sh(f"OVS_RUNDIR={ovs.directory} anchor ovs attach br0; anchor doctor")
    switch.wait_controlled()

    # Root writes again into what is now the service's directory.
    near.stop()
    system.sh("cd; anchor device reissue s1 >s1.token")
    near = join("s1", "--rejoin")
    switch.wait_controlled()
    wait_for(
        "the switch's link", lambda: '"online": true' in system.sh("anchor device show s1 --json")
    )
    for service in (near, far, anchor):
        service.stop()
