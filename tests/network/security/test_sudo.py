"""A command that root runs on a user's directory leaves it that user's, and gives away no more."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import run, wait_for
from anchor_mininet.replicas import EtcdCluster, Loopback, Replicas
from harness import require_etcd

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


def test_a_replica_that_root_runs_keeps_its_key_the_users(deployment, cleanup, tmp_path):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()]))
    replicas = Replicas(deployment, ["--etcd", etcd.urls[0]], [Loopback()], ["--step-key-every=1s"])
    replica = deployment.anchor
    replica.stop()
    give(replica.state)
    before = (replica.state / "replica.key").read_bytes()
    replicas.start(replica)
    wait_for("the key to step", lambda: (replica.state / "replica.key").read_bytes() != before)
    replica.stop()
    assert owners(replica.state) == {USER}


@pytest.mark.parametrize(
    ("given", "folder", "expected"),
    [
        (["tokens"], "tokens", USER),
        (["main", "home"], "home/new/tokens", USER),
        (["home"], "home/tokens", 0),
        (["main"], "roots/tokens", 0),
        (["shared/waiting"], "shared/waiting", 0),
    ],
)
def test_imported_tokens_go_to_the_owner_of_their_folder_or_manager(site, given, folder, expected):
    Path("shared").mkdir()
    Path("shared").chmod(0o1777)
    give(*given)
    Path("devices.csv").write_text("name,kind,dpid\ns1,switch,0x1\n")
    site.run(f"device import devices.csv --tokens {folder}")
    assert owners(folder) == {expected}
    assert Path(folder, "s1.token").stat().st_mode & 0o777 == 0o600
    if expected == USER:
        path = Path(folder, "s1.token")
        assert {above.stat().st_uid for above in path.parents[:-1]} == {USER}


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
