"""Stored associations: the format's fixture, and leases across a restart."""

import contextlib
import shutil
import uuid

import cbor2
import pytest

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import run, wait_for
from emulated import EchoController, wait_connected, wait_linked
from harness import FIXTURES, faketime_library

FIXTURES_BOOT = "00000000-0000-4000-8000-000000000003"
HOUR = 3600


def clock_at(date):
    """The environment of a program whose wall clock says `date`, in libfaketime's words."""
    return anchor_environment() | {
        "LD_PRELOAD": faketime_library(),
        "FAKETIME": date,
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }


def in_boot(boot, folder):
    """What to put before a command, for it to see this ID of the boot."""
    (folder / boot).write_text(f"{boot}\n")
    script = 'mount --bind "$0" /proc/sys/kernel/random/boot_id; exec "$@"'
    return ["unshare", "--mount", "sh", "-ec", script, str(folder / boot)]


def later_by(seconds):
    """What to put before a command, for it to see the host up for that much longer."""
    return ["unshare", "--time", f"--boottime={seconds}"]


def hours_left(switch):
    """Of its lease, while the anchor is away. None if it has no association."""
    switch.wait_log("cannot link")
    if not switch.metric("anchor_associations"):
        return None
    with wait_connected(switch, 1):
        gauge = "anchor_lease_remaining_seconds"
        wait_for("the gauge", lambda: switch.metric(gauge) != float("inf"))
        return round(switch.metric(gauge) / HOUR)


def copy_of_fixture(number, tmp_path):
    files = shutil.copytree(FIXTURES / number / "associations", tmp_path / "files")
    for path in files.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    return files


@pytest.mark.parametrize("number", ["2", "3"])
def test_the_fixtures_pair_connects_with_no_anchor(tmp_path, daemon, cleanup, number):
    files = copy_of_fixture(number, tmp_path)
    echo, sidecar = EchoController(cleanup), [anchor_binary(), "sidecar"]
    daemon("c0", [*sidecar, "controller", "--state", files / "c0", "--controller", echo.address])
    switch = daemon("s1", [*sidecar, "switch", "--state", files / "s1"])
    switch.address = "127.0.0.1:6633"
    with wait_connected(switch, 1) as bridge:
        assert bridge.echoes()


def test_the_fixtures_lease_runs_out_in_the_boot_that_wrote_it(tmp_path, daemon):
    state = copy_of_fixture("3", tmp_path) / "s1"
    command = [anchor_binary(), "sidecar", "switch", "--state", state]
    daemon("s1", [*in_boot(FIXTURES_BOOT, tmp_path), *later_by(1000 * HOUR), *command])
    wait_for("its removal", lambda: not stored_pairs(state))


def stored_pairs(state):
    with contextlib.suppress(FileNotFoundError):
        return cbor2.loads((state / "associations").read_bytes()[9:-32])[4]


@pytest.fixture
def killed_switch(deployment, cleanup):
    """killed_switch(date) associates a sidecar at that date, and ends it and the anchor."""

    def make(date, binary=None):
        deployment.add_controller("c0", EchoController(cleanup).address)
        switch = deployment.add_switch("s1", 1, binary=binary)
        wait_linked(switch)
        switch.stop()
        switch.env = clock_at(date)
        switch.start()
        wait_connected(switch, 1).socket.close()
        wait_for("the write", lambda: stored_pairs(switch.state))
        switch.kill()
        deployment.anchor.stop()
        switch.log_file.unlink()
        return switch

    return make


@pytest.mark.parametrize(
    ("before", "after", "hours_up", "expected"),
    [
        ("@1970-01-02 00:00:00", "+0h", 0, 24),
        ("+0h", "+25h", 6, 18),
        ("+0h", "-6h", 25, None),
    ],
)
def test_within_a_boot_only_its_own_clock_counts(killed_switch, before, after, hours_up, expected):
    switch = killed_switch(before)
    switch.env = clock_at(after)
    switch.command[:0] = later_by(hours_up * HOUR)
    switch.start()
    assert hours_left(switch) == expected


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("@2030-01-01 00:00:00", "@2030-01-01 06:00:00", 18),
        ("@2030-01-01 06:00:00", "@2030-01-01 00:00:00", 24),
        ("@2030-01-01 00:00:00", "@2030-01-02 01:00:00", None),
        ("@2030-01-01 00:00:00", "@1970-01-02 00:00:00", 24),
        ("@1970-01-02 00:00:00", "@2030-01-01 00:00:00", 24),
        ("@2026-12-01 00:00:00", "@2030-01-01 00:00:00", 24),
    ],
)
def test_across_boots_only_real_dates_count(killed_switch, tmp_path, before, after, expected):
    switch = killed_switch(before)
    switch.env = clock_at(after)
    switch.command[:0] = in_boot(str(uuid.uuid4()), tmp_path)
    switch.start()
    assert hours_left(switch) == expected


def test_the_last_release_and_this_one_read_each_others_file(killed_switch, last_release):
    switch = killed_switch("@1970-01-02 00:00:00", last_release)
    switch.env = anchor_environment()
    for binary in anchor_binary(), last_release, anchor_binary():
        switch.restart_as(binary)
        assert hours_left(switch) == 24
        switch.log_file.unlink()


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
