"""Stored associations: the format's fixture, and leases across a restart."""

import contextlib
import os
import shutil
from pathlib import Path

import cbor2
import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import run, wait_for
from emulated import EchoController, wait_connected
from harness import faketime_library

FIXTURE = Path(__file__).parents[1] / "fixtures/2/associations"


def test_the_fixtures_pair_connects_with_no_anchor(tmp_path, daemon, cleanup):
    files = shutil.copytree(FIXTURE, tmp_path / "files")
    for path in files.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    echo, sidecar = EchoController(cleanup), [anchor_binary(), "sidecar"]
    daemon("c0", [*sidecar, "controller", "--state", files / "c0", "--controller", echo.address])
    switch = daemon("s1", [*sidecar, "switch", "--state", files / "s1"])
    switch.address = "127.0.0.1:6633"
    with wait_connected(switch, 1) as bridge:
        assert bridge.echoes()


@pytest.mark.parametrize(("hours", "hours_left"), [(6, 18), (-6, 24), (25, None)])
def test_a_restart_takes_off_what_the_wall_clock_shows(deployment, cleanup, hours, hours_left):
    deployment.add_controller("c0", EchoController(cleanup).address)
    switch = deployment.add_switch("s1", 1)
    wait_connected(switch, 1).socket.close()
    switch.stop()
    deployment.anchor.stop()
    switch.env = os.environ | {
        "LD_PRELOAD": faketime_library(),
        "FAKETIME": f"{hours:+}h",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    switch.start()
    if hours_left is None:
        wait_for("its first attempt", lambda: "cannot link" in switch.log())
        assert switch.metric("anchor_associations") == 0
        return
    with wait_connected(switch, 1):
        gauge = "anchor_lease_remaining_seconds"
        wait_for("the gauge", lambda: switch.metric(gauge) != float("inf"))
        assert round(switch.metric(gauge) / 3600) == hours_left


def test_a_full_disk_keeps_no_revoked_association(deployment, cleanup, tmp_path):
    controller = deployment.add_controller("c0", EchoController(cleanup).address)
    controller.stop()
    saved = shutil.copytree(controller.state, tmp_path / "saved")
    run("mount", "-t", "tmpfs", "-o", "size=64k,mode=700", "tmpfs", controller.state)
    cleanup.callback(run, "umount", "--lazy", controller.state)
    shutil.copytree(saved, controller.state, dirs_exist_ok=True)
    controller.start()
    switch = deployment.add_switch("s1", 1)
    wait_connected(switch, 1).socket.close()
    switch.stop()

    def names_s1():
        with contextlib.suppress(FileNotFoundError):
            return cbor2.dumps("s1") in (controller.state / "associations").read_bytes()

    wait_for("the write", names_s1)
    with contextlib.suppress(OSError), (controller.state / "filler").open("wb", 0) as filler:
        for _ in range(32):
            filler.write(bytes(4096))

    deployment.manage("device", "revoke", "s1")
    wait_for("its removal", lambda: not names_s1())
