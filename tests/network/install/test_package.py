"""The Debian package, installed on private overlays, and the guide in docs/install.md.

A stand-in for systemctl records what is asked of it, and the test starts each unit's commands as
systemd would, tracing them to compare with the unit's system call filter. test_upgrade.py runs the
units under a real systemd.
"""

import os
import re
import shlex
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from anchor_mininet.process import PATIENCE, run, wait_for
from harness import ROOT, require
from installed import System

UNITS = ["anchor", "anchor-controller", "anchor-switch"]


class Installed(System):
    def settings(self, unit, key):
        text = (self.root / f"lib/systemd/system/{unit}.service").read_text()
        return re.findall(f"^{key}=(.*)", text, re.MULTILINE)


@pytest.fixture
def system(package, tmp_path):
    require("systemd-analyze", "systemd-sysusers")
    with ExitStack() as stack:
        made = Installed(tmp_path / "layers", stack)
        made.install(package)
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


def test_the_copyright_file_has_the_licence_of_every_crate_in_the_binary(system):
    text = (system.root / "usr/share/doc/sdn-anchor/copyright").read_text()
    # Panic messages name the source files that were compiled in.
    binary = (system.root / "usr/bin/anchor").read_bytes().decode("latin-1")
    found = set(re.findall(r"/registry/src/[^/]+/([\w-]+)-(\d+\.\d+\.\d+[^/]*)/src/", binary))
    # The standard library's own crates are not in the lock file.
    lock = (ROOT / "Cargo.lock").read_text()
    linked = {
        f"{name} v{version}"
        for name, version in found
        if f'"{name}"\nversion = "{version}"' in lock
    }
    listed = dict(re.findall(r"^(\S+ v\S+), .*\n    (.*)", text, re.MULTILINE))
    assert len(linked) > 20 and linked - set(listed) == set()

    texts = dict(re.findall(r"^=+ \[(\d+)\] =+$(.*?)(?=^=+ \[|\Z)", text, re.MULTILINE | re.DOTALL))
    (tokio,) = (entry for crate, entry in listed.items() if crate.startswith("tokio v"))
    assert any("Tokio Contributors" in texts[number] for number in re.findall(r"\[(\d+)", tokio))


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
