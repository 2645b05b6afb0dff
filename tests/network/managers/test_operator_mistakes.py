"""A manager's commands name an operator's mistake, and give advice that works."""

import shutil
from pathlib import Path

import pytest

UNREACHABLE, REFUSED, BAD_STATE = 3, 4, 5


@pytest.mark.parametrize("running", [True, False])
def test_a_daemons_directory_is_not_taken_for_a_managers(site, running):
    sidecar = site.switch("s1", 1)
    site.run("manager backup backup")
    if not running:
        sidecar.stop()
        site.anchor.stop()
    for directory, owner in (("s1", "a sidecar's"), ("anchor", "an anchor's")):
        for command in (
            "manager restore backup",
            "manager rehearse backup",
            "manager add lab --order order",
            "manager reset main --order order",
            "init --state a2 --recovery-key m2 --address 127.0.0.1:1",
            "status",
        ):
            said = site.says(f"{command} --manager {directory}", BAD_STATE)
            assert f"{directory} is {owner} state directory" in said
        assert not Path(directory, "manager.state").exists()
        assert not Path(directory, "recovery.key").exists()


def test_an_offline_restore_leaves_out_a_thiefs_device_if_its_advice_is_followed(site):
    site.enrol("s1", 1)
    site.run("manager backup backup")
    site.run("device revoke s1")
    site.enrol("rogue", 2)
    shutil.rmtree("main")
    said = site.says("manager restore backup --offline")
    assert "stop the old anchor first" in said
    assert "manager sync" not in said
    site.anchor.stop()
    site.call("device revoke s1", UNREACHABLE)
    site.recover(site.address)
    assert [(it["name"], it["state"]) for it in site.query("device list")] == [("s1", "revoked")]


def test_a_revoked_device_is_called_revoked(site):
    site.enrol("s1", 1)
    site.run("device revoke s1")
    for command in ("device reissue s1", "device set s1 --dpid 0x2"):
        said = site.says(command, REFUSED)
        assert "s1 is revoked" in said
        assert "anchor device add" in said
    assert "no device named s2" in site.says("device reissue s2", REFUSED)
    site.enrol("s1", 1)
    site.run("device reissue s1")


def test_a_rehearsal_says_that_it_has_not_heard_who_joined(site):
    site.enrol("s1", 1)
    site.run("join s1.token --state s1")
    site.run("manager backup backup")
    said = site.run("manager rehearse backup")
    assert "Would come back if it has joined (1): s1." in said
    assert "anchor status" in said
    site.run("status")
    assert "Would come back (1): s1." in site.run("manager rehearse backup")


def test_a_file_of_another_kind_is_named(site):
    site.run("manager backup backup")
    for arguments, cause in (
        (
            "master.key --recovery-key backup",
            "master.key is the master key, not a manager's backup",
        ),
        ("backup --recovery-key backup", "backup is a manager's backup, not the master key"),
        ("backup --recovery-key main/recovery.key", "is a manager's recovery key, not the master"),
    ):
        assert cause in site.says(f"manager rehearse {arguments}", BAD_STATE)
    piped = site.call("manager rehearse -", BAD_STATE, input=Path("master.key").read_bytes())
    assert b"standard input is the master key" in piped.stderr
