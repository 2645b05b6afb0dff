"""A manager's backup, its restore, and the rehearsal of a recovery."""

import os
import pty
import shutil
from pathlib import Path

import pytest

from anchor_mininet.process import free_address
from harness import FIXTURES

FAILED, USAGE, BAD_STATE = 1, 2, 5


@pytest.fixture
def site(site):
    """s1 and s2 have joined, and `backup` knows it."""
    for dpid in (1, 2):
        site.enrol(f"s{dpid}", dpid)
        site.run(f"join s{dpid}.token --state s{dpid}")
    site.run("manager sync")
    site.run("manager backup backup")
    return site


def files():
    """Everything but what the running anchor writes."""
    paths = [*Path("main").iterdir(), Path("master.key"), Path("backup")]
    return {path: path.read_bytes() for path in paths}


def test_invariant_9_a_second_backup_replaces_the_first_whole(site):
    assert not site.query("status")["backup"]["stale"]
    site.run("device revoke s1")
    assert site.query("status")["backup"]["missing_revocations"] == 1
    assert "older than the newest revocation" in site.run("status")
    site.run("manager backup backup")
    assert "Backup" not in site.run("status")
    assert Path("backup").stat().st_mode & 0o777 == 0o600

    shutil.rmtree("main")
    site.anchor.kill()
    assert "Not checked against the anchor" in site.says("manager restore backup")
    site.recover(site.address)
    assert site.query("device show s1")["state"] == "revoked"
    assert site.query("status")["backup"]["missing_recovery"]


def test_invariant_9_a_restore_keeps_what_the_anchor_revoked(site):
    site.run("device revoke s1")
    shutil.rmtree("main")
    assert "still revoked: s1" in site.run("manager restore backup")
    site.recover(site.address)
    assert site.query("device show s1")["state"] == "revoked"


def test_invariant_9_a_restore_keeps_what_only_the_directory_revoked(site):
    shutil.copytree("main", "old")
    site.enrol("s3", 3)
    site.run("manager backup backup")
    site.anchor.kill()
    for directory in ("main", "old"):
        site.call(f"device revoke s1 --manager {directory}", status=3)
        site.run(f"manager restore backup --offline --manager {directory}")
        devices = site.query(f"device list --offline --manager {directory}")
        states = {device["name"]: device["state"] for device in devices}
        assert states == {"s1": "revoked", "s2": "joined", "s3": "pending"}


def test_a_restore_mends_a_damaged_or_reset_directory(site):
    for name in ("manager.state", "recovery.key"):
        Path("main", name).write_bytes(b"damaged")
    site.run("manager restore backup")
    assert Path("main/manager.damaged").read_bytes() == b"damaged"
    site.enrol("s3", 3)
    site.run("manager reset main --manager new --state anchor")
    assert "3 devices enrolled" in site.run("manager restore backup --manager new")


@pytest.mark.parametrize("stale", ["backup", "master key"])
def test_a_restore_after_a_reset_finds_an_anchor_that_has_moved(site, stale):
    moved = free_address()
    site.run(f"address add {moved}")
    site.run(f"address remove {site.address}")
    if stale == "master key":
        site.run("manager sync")
        site.run("manager backup backup")
    site.anchor.stop()
    site.serve(moved)
    options = f"--address {moved}" if stale == "backup" else ""
    site.run(f"manager reset main --manager new --order order {options}")
    site.run("manager apply order")
    assert "Not checked" not in site.says("manager restore backup --manager new")
    site.run("status --manager new")


def test_a_backup_that_holds_the_recovery_key_is_not_replaced_by_one_without(site):
    Path("main/recovery.key").unlink()
    before = files()
    said = site.says("manager backup backup", BAD_STATE)
    assert "anchor manager restore backup" in said
    assert "--manager-key" in said
    assert files() == before
    site.run("manager restore backup")

    Path("main/recovery.key").rename("vault.key")
    site.run("manager backup backup --manager-key vault.key")
    for _ in range(2):
        site.run("manager backup keyless")


def test_a_pipe_carries_a_backup_and_a_terminal_does_not(site):
    data = site.call("manager backup -").stdout
    shutil.rmtree("main")
    for bad in (b"", data[:-1], b"age-encryption.org/v1\n"):
        assert b"decrypt it" in site.call("manager restore -", BAD_STATE, input=bad).stderr
        assert not Path("main").exists()
    site.call("manager restore -", input=data)

    site.run("device revoke s1")
    for make, status in ((pty.openpty, USAGE), (os.pipe, BAD_STATE)):
        reader, writer = make()
        if make is os.pipe:
            os.close(reader)
        site.call("manager backup -", status, stdout=writer)
        os.close(writer)
    assert site.query("status")["backup"]["stale"]


def test_nothing_but_an_older_backup_of_the_same_manager_is_replaced(site):
    shutil.copytree("main", "old")
    site.run("device revoke s1")
    site.run("manager backup backup")
    site.run("init --state a2 --manager other --recovery-key m2 --address 127.0.0.1:1")
    before = files()
    for command, cause in (
        ("backup master.key", "not a backup"),
        ("backup anchor", "not a backup"),
        ("backup main/backup", "inside the manager's directory"),
        ("backup backup --manager old", "newer than"),
        ("backup backup --manager other", "another manager's"),
        ("restore backup --manager other", "another manager"),
        ("restore backup --manager-key master.key", "left as it is"),
        ("restore master.key", "not a manager's backup"),
    ):
        assert cause in site.says(f"manager {command}", BAD_STATE)
    assert files() == before


def test_a_rehearsal_changes_nothing_and_foretells_the_real_recovery(site):
    assert site.says("manager rehearse backup").splitlines()[1:] == [
        "Would come back (2): s1, s2.",
        "Nothing was changed.",
    ]
    site.run("device revoke s1")
    site.enrol("s3", 3)
    before = files()
    rehearsal = site.query("manager rehearse backup", FAILED)
    assert files() == before
    lists = [rehearsal[name] for name in ("recovered", "locked_out", "revocations_undone")]
    assert lists == [["s2"], ["s3"], ["s1"]]

    shutil.rmtree("main")
    assert "changes since the backup are unknown" in site.run("manager rehearse backup")
    site.run("manager restore backup --offline")
    site.recover(site.address)
    states = {device["name"]: device["state"] for device in site.query("device list")}
    assert states == {"s1": "recovering", "s2": "recovering"}


def test_a_rehearsal_finds_what_would_stop_a_recovery(site):
    site.run("init --state a2 --manager other --recovery-key m2 --address 127.0.0.1:1")
    said = site.says("manager rehearse backup --recovery-key m2", 4)
    assert "different networks" in said
    assert "anchor recover" not in said
    assert "never known" in site.says(f"manager rehearse backup --address {free_address()}", FAILED)

    site.recover(site.address)
    assert site.query("manager rehearse backup")["recovered"] == ["s1", "s2"]

    Path("main/recovery.key").rename("vault.key")
    assert "lacks the manager's recovery key" in site.says("manager backup keyless")
    assert "--manager-key" in site.says("manager rehearse keyless", BAD_STATE)
    site.run("manager rehearse keyless --manager-key vault.key")


def test_a_rehearsal_sees_that_a_backup_from_before_a_mended_anchor_locks_devices_out(site):
    site.anchor.stop()
    shutil.copytree("anchor", "snapshot")
    site.serve(site.address)
    site.enrol("s3", 3)
    site.lose_anchor()
    shutil.copytree("snapshot", "anchor")
    site.serve(site.address)
    site.run("manager sync")
    assert site.query("manager rehearse backup", FAILED)["locked_out"] == ["s1", "s2", "s3"]


def test_the_first_format_opens_and_recovers(site):
    for source, name in (
        ("2/manager/main.backup", "first.backup"),
        ("2/manager/master.key", "first.key"),
    ):
        Path(shutil.copy(FIXTURES / source, name)).chmod(0o600)
    site.run("manager restore first.backup --offline --manager first")
    assert site.query("device show revoked --offline --manager first")["state"] == "revoked"
    rehearsal = site.query("manager rehearse first.backup --recovery-key first.key --manager first")
    assert rehearsal["compared_with_directory"]
    assert sorted(rehearsal["recovered"]) == ["asleep", "c0", "s1"]


def test_a_stored_revocation_of_a_name_ends_its_later_enrolment(site):
    shutil.copytree(FIXTURES / "2/revoked-name", "fixture")
    for file in ("stale/manager.state", "stale/recovery.key", "newer.backup"):
        Path("fixture", file).chmod(0o600)
    for directory, state in (("fresh", "pending"), ("fixture/stale", "revoked")):
        site.run(f"manager restore fixture/newer.backup --offline --manager {directory}")
        assert site.query(f"device show s2 --offline --manager {directory}")["state"] == state
