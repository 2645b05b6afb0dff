"""What the daemons and commands meet on a real host: resolvers, two IP families, and USB sticks."""

import shutil
import socket
import subprocess
import threading
from contextlib import suppress

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, free_address, run, wait_for
from anchor_mininet.replicas import greeted
from harness import require
from installed import System


class NameServer:
    """Gives every name 127.0.0.1, on a port 53 of the test's own namespace."""

    CONFIGURATION = "nameserver 127.0.0.77\n"

    def __init__(self, cleanup):
        self.socket = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind(("127.0.0.77", 53))
        self.socket.settimeout(PATIENCE)
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        with suppress(OSError):
            while True:
                query, client = self.socket.recvfrom(512)
                question = query[12 : query.index(0, 12) + 5]
                wants_ipv4 = question[-4:-2] == b"\0\1"
                header = query[:2] + bytes([0x81, 0x80, 0, 1, 0, wants_ipv4, 0, 0, 0, 0])
                record = bytes.fromhex("c00c 0001 0001 00000000 0004 7f000001")
                self.socket.sendto(header + question + record * wants_ipv4, client)


@pytest.mark.parametrize("existing", ["/run", "/run/resolver/private"])
def test_names_resolve_once_a_dangling_resolv_conf_is_filled(
    existing, cleanup, tmp_path, deployment, daemon
):
    NameServer(cleanup)
    state = tmp_path / "s1"
    run(anchor_binary(), "join", deployment.enrol("switch", "s1", "--dpid=1"), "--state", state)
    deployment.anchor.stop()
    moved = free_address()
    deployment.anchor.command += ["--listen", moved]
    deployment.anchor.start()

    system = System(tmp_path / "layers", cleanup)
    cleanup.callback(shutil.rmtree, "/run/resolver", ignore_errors=True)
    system.sh(f"mkdir -p {existing}; ln -sf ../run/resolver/private/resolv.conf /etc/resolv.conf")
    by_name = moved.replace("127.0.0.1", "anchor.test")
    command = [anchor_binary(), "sidecar", "switch", "--state", state, "--anchor", by_name]
    sidecar = daemon("s1", [*system.enter, *command])
    sidecar.wait_listening("127.0.0.1:6633")
    system.sh("mkdir -p /run/resolver/private")
    (system.root / "run/resolver/private/resolv.conf").write_text(NameServer.CONFIGURATION)
    sidecar.wait_log(f"linked to the anchor at {by_name}")


@pytest.mark.parametrize("hosts", [["0.0.0.0", "[::]"], ["[::]", "127.0.0.1", "0.0.0.0"]])
def test_every_daemon_listens_on_addresses_that_overlap(hosts, deployment, controller):
    def listen(address):
        return [f"--listen={host}:{address.rpartition(':')[2]}" for host in hosts]

    deployment.anchor.stop()
    deployment.anchor.command += listen(deployment.address)
    deployment.anchor.start()
    deployment.anchor.wait_ready()
    far, near = free_address(), free_address()
    deployment.add_controller("c0", controller().address, address=far, options=listen(far))
    token = deployment.enrol("switch", "s1", "--dpid=1")
    deployment.sidecar("switch", token, near, "--allow-remote-plain", *listen(near))
    wait_for("a channel", lambda: greeted(near))
    for address in (deployment.address, far, near):
        for host in ("127.0.0.1", "::1"):
            socket.create_connection((host, int(address.rpartition(":")[2])), PATIENCE).close()


@pytest.fixture
def stick(cleanup, tmp_path):
    """An exFAT file system, through FUSE since not every kernel has its own."""
    require("mkfs.exfat", "mount.exfat-fuse", "losetup")
    image, folder = tmp_path / "stick.img", tmp_path / "stick"
    folder.mkdir()
    run("truncate", "--size=8M", image)
    run("mkfs.exfat", image)
    device = run("losetup", "--find", "--show", image).strip()
    cleanup.callback(run, "losetup", "--detach", device)
    run("mount.exfat-fuse", device, folder)
    cleanup.callback(run, "umount", folder)
    return folder


def test_the_master_key_works_from_a_stick_but_no_daemon_runs_from_one(stick, deployment, tmp_path):
    def anchor(*arguments):
        command = [anchor_binary(), *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)

    key = stick / "master.key"
    shutil.copyfile(deployment.recovery_key, key)
    assert key.stat().st_mode & 0o077
    done = anchor("recover", "--state", tmp_path / "new", "--recovery-key", key)
    assert done.returncode == 0 and "umask=077" in done.stderr, done.stderr
    assert key.read_bytes() != deployment.recovery_key.read_bytes(), "it records the recovery"

    token = deployment.enrol("switch", "s1", "--dpid=1")
    assert anchor("join", token, "--state", stick / "s1").returncode == 0
    done = anchor("sidecar", "switch", "--state", stick / "s1")
    assert done.returncode == 5 and "move the state" in done.stderr, done.stderr
