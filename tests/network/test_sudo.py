"""A command that root runs on a user's directory leaves it that user's, and gives away no more."""

import os
import shutil
import subprocess
from pathlib import Path

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import run

USER = 4242
BAD_STATE = 5


def owners(*folders):
    return {path.lstat().st_uid for folder in folders for path in Path(folder).iterdir()}


def give(*folders):
    for folder in folders:
        Path(folder).mkdir(exist_ok=True)
    run("chown", "-R", f"{USER}:{USER}", *folders)


def test_root_leaves_no_file_of_its_own(site):
    Path("stick").mkdir()
    shutil.move("master.key", "stick")
    site.env["ANCHOR_RECOVERY_KEY"] = "stick/master.key"
    give("main", "stick", "s1", "east", "restored", "recovered")
    before = Path("main/manager.state").read_bytes()
    site.run("status")
    assert Path("main/manager.state").read_bytes() != before
    site.enrol("s1", 1)
    site.run("join s1.token --state s1")
    site.run("manager backup stick/backup")
    site.run("manager restore stick/backup --manager restored --offline")
    site.recover(site.address)
    site.run("manager add east --manager east --state anchor")
    site.run("recover --state recovered")
    assert owners("main", "stick", "s1", "east", "restored", "recovered") == {USER}


def test_a_user_gets_nothing_that_was_roots(site):
    give("user")
    state = Path("user/manager.state")
    state.symlink_to("../main/manager.state")
    os.lchown(state, USER, USER)
    site.run("status --manager user")
    assert state.is_symlink() and owners("main") == {0}

    # Root's key behind a link, beside the user's own state.
    state.unlink()
    shutil.copy("main/manager.state", state)
    Path("user/recovery.key").symlink_to("../main/recovery.key")
    Path("user/manager.state.new").symlink_to("../master.key")
    give("user", "home")
    master = Path("master.key").read_bytes()
    site.run("manager backup home/with-roots-key --manager user")
    site.run("manager backup home/roots")
    assert [Path("home", name).stat().st_uid for name in ("with-roots-key", "roots")] == [0, 0]
    assert (Path("master.key").read_bytes(), Path("master.key").stat().st_uid) == (master, 0)

    Path("shared").mkdir()
    Path("shared").chmod(0o1777)
    give("shared/waiting")
    site.run("manager add east --manager shared/waiting --state anchor")
    assert owners("shared/waiting") == {0}


def test_a_user_who_is_locked_out_already_is_told_the_cure(site):
    os.chown("main", USER, USER)
    # The user may enter neither the test's folder nor the binary's.
    with Path(anchor_binary()).open() as program:

        def status():
            command = [f"/proc/self/fd/{program.fileno()}", "status", "--manager", "."]
            options = {"user": USER, "cwd": "main", "pass_fds": [program.fileno()]}
            return subprocess.run(command, env=site.env, capture_output=True, text=True, **options)

        refused = status()
        assert refused.returncode == BAD_STATE
        cure = refused.stderr.split("`")[1].removeprefix("sudo ")
        run("sh", "-c", f"cd main; {cure}")
        site.run("status")
        assert status().returncode == 0
