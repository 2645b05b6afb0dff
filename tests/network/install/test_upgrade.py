"""The package's units under a real systemd: a restart or an upgrade refuses no connection."""

import re
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from anchor_mininet.process import PATIENCE, is_listening, run, wait_for
from anchor_mininet.replicas import greeted
from installed import System

UNITS = "anchor anchor-controller anchor-switch"
HELLO = bytes([4, 0, 0, 8, 0, 0, 0, 0])

SWITCH_UNIT = """[Service]
ReadWritePaths=/mnt/sockets
"""

# Keeps a unit between its old process and its new one for as long as /mnt/hold exists.
HOLD = """[Service]
ExecStartPre=+/bin/sh -c 'touch /mnt/%N.starting; while [ -e /mnt/hold ]; do sleep 0.02; done'
"""


class Host(System):
    """Runs an anchor and both sidecars as the package's services."""

    def __init__(self, tmp_path, cleanup, package):
        super().__init__(tmp_path / "layers", cleanup)
        self.shared = tmp_path / "shared"
        self.socket = self.shared / "sockets/s1"
        self.socket.parent.mkdir(parents=True)
        self.socket.parent.chmod(0o777)
        self.boot(self.shared, cleanup)
        units = self.root / "etc/systemd/system"
        (units / "service.d/hold.conf").write_text(HOLD)
        (units / "anchor-switch.service.d").mkdir()
        (units / "anchor-switch.service.d/socket.conf").write_text(SWITCH_UNIT)
        self.install(package)
        self.configure('listen = ["127.0.0.1:7001", "unix:/mnt/sockets/s1"]')
        self.sh(
            """cd
            anchor init --address 127.0.0.1:6650 --recovery-key master.key
            systemctl enable --now anchor
            anchor device add controller c0 --address 127.0.0.1:7002 | anchor join -
            anchor device add switch s1 --dpid 0x1 | anchor join -"""
        )
        wait_for("a channel", lambda: greeted("127.0.0.1:7001"))

    def configure(self, switch, controller=""):
        text = f"[sidecar.switch]\n{switch}\n[sidecar.controller]\n{controller}\n"
        (self.root / "etc/anchor/anchor.toml").write_text(text)

    def stored(self, unit):
        return int(self.sh(f"systemctl show --value --property=NFileDescriptorStore {unit}"))

    @contextmanager
    def halfway_through(self, command, units):
        """Runs `command`, and holds it while `units` have no daemon."""
        marks = [self.shared / f"{unit}.starting" for unit in units.split()]
        for mark in marks:
            mark.unlink()
        (self.shared / "hold").touch()
        with ThreadPoolExecutor() as pool:
            restart = pool.submit(self.sh, command)
            try:
                wait_for("the daemons to stop", lambda: all(mark.exists() for mark in marks))
                yield
            finally:
                (self.shared / "hold").unlink()
            restart.result()


@pytest.fixture
def host(tmp_path, cleanup, package, controller):
    controller(address="127.0.0.1:6653")
    return Host(tmp_path, cleanup, package)


def connect(cleanup, address):
    family = socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX
    connection = cleanup.enter_context(socket.socket(family))
    connection.settimeout(PATIENCE)
    connection.connect(address)
    connection.sendall(HELLO)
    return connection


def test_a_bridge_that_connects_during_an_upgrade_or_after_a_crash_is_served(host, cleanup):
    upgrade = "dpkg --no-triggers --install /root/package.deb"
    crash = "systemctl kill --signal=KILL anchor-switch"
    for command, units in [(upgrade, UNITS), (crash, "anchor-switch")]:
        with host.halfway_through(command, units):
            bridges = [connect(cleanup, to) for to in [("127.0.0.1", 7001), str(host.socket)]]
            assert is_listening("127.0.0.1:7002") and is_listening("127.0.0.1:6650")
        for bridge in bridges:
            assert bridge.recv(2) == HELLO[:2]


def test_an_upgrade_from_0_2_0_hands_the_sockets_to_the_sidecars_own_program(
    host, cleanup, last_release
):
    def programs():
        pids = host.sh("systemctl show --value -p MainPID anchor-switch anchor-controller").split()
        return {host.sh(f"readlink /proc/{pid}/exe").strip() for pid in pids}

    # As that release's package left the host.
    host.sh(f"systemctl stop {UNITS}; rm /usr/bin/anchor /usr/bin/anchor-sidecar")
    shutil.copy(last_release, host.root / "usr/bin/anchor")
    host.sh("sed -i 's,bin/anchor-sidecar,bin/anchor sidecar,' /lib/systemd/system/anchor-*")
    host.sh(f"systemctl daemon-reload; systemctl start {UNITS}")
    wait_for("a channel", lambda: greeted("127.0.0.1:7001"))
    assert programs() == {"/usr/bin/anchor"}

    with host.halfway_through("dpkg --no-triggers --install /root/package.deb", UNITS):
        bridge = connect(cleanup, ("127.0.0.1", 7001))
    assert bridge.recv(2) == HELLO[:2]
    assert programs() == {"/usr/bin/anchor-sidecar"}


def test_a_controllers_enrolled_port_stays_open_though_no_setting_names_it(host, cleanup):
    with host.halfway_through("systemctl restart anchor-controller", "anchor-controller"):
        bridge = connect(cleanup, ("127.0.0.1", 7001))
        backlog = ["ss", "-Hltn", "sport", "=", ":7002"]
        wait_for("the other sidecar to call", lambda: int(run(*backlog).split()[1]))
    assert bridge.recv(2) == HELLO[:2]
    assert [host.stored(unit) for unit in UNITS.split()] == [1, 1, 2]


def test_no_socket_outlives_its_setting_its_enrolment_or_its_service(host):
    # The wider address cannot be bound while the old socket listens.
    host.configure('listen = ["0.0.0.0:7001"]\nallow-remote-plain = true', "dscp = 10")
    host.sh("systemctl restart anchor-switch anchor-controller")
    wait_for("a channel", lambda: greeted("127.0.0.1:7001"))
    assert not is_listening("unix:/mnt/sockets/s1")
    assert re.search(r"\btos:0x28\b", run("ss", "-Hltn", "--tos", "sport", "=", ":7002"))

    host.sh("anchor device set c0 --address 127.0.0.1:7003")
    wait_for("the move", lambda: is_listening("127.0.0.1:7003"))
    wait_for("the old port to close", lambda: not is_listening("127.0.0.1:7002"))
    wait_for("systemd to notice", lambda: [host.stored(u) for u in UNITS.split()] == [1, 1, 1])

    host.sh(f"systemctl stop {UNITS}")
    wait_for(
        "every port to close", lambda: not any(is_listening(f":{p}") for p in (6650, 7001, 7003))
    )
