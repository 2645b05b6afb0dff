"""A roster large enough to be amended: its files, its recovery, and release 0.1.0 beside it."""

import gzip
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary, anchor_environment
from anchor_mininet.process import Failure, free_address, run, wait_for
from anchor_mininet.replicas import LOOPBACK, EtcdCluster, Replicas, inventory
from device import wait_stamp
from emulated import EchoController, wait_connected
from harness import FIXTURES, require_etcd

LARGE = 1000
FIXTURE = FIXTURES / "2/amended"


def grow(deployment):
    directory = deployment.directory
    switches = inventory(directory, LARGE)
    deployment.manage("device", "import", switches, "--tokens", directory / "tokens")
    return deployment


@pytest.fixture
def large(deployment):
    return grow(deployment)


def add(deployment, dpid):
    deployment.enrol("switch", f"s{dpid}", f"--dpid={dpid:#x}")


def states(deployment, *options):
    return {d["name"]: d["state"] for d in deployment.query("device", "list", *options)}


def revoked(deployment, *options):
    return {name for name, state in states(deployment, *options).items() if state == "revoked"}


def parts(deployment):
    found = [*deployment.manager.glob("devices.*"), *deployment.manager.glob("history.*")]
    return {path: path.stat().st_ino for path in found}


def amendments(deployment):
    with closing(sqlite3.connect(deployment.anchor.state / "anchor.db")) as db:
        return db.execute("SELECT count(*) FROM records WHERE name LIKE 'amendment/%'").fetchone()[
            0
        ]


def serial(deployment):
    return deployment.query("status")["managers"][0]["roster_serial"]


def refuses(deployment, cause, *arguments):
    with pytest.raises(Failure, match=cause):
        deployment.manage(*arguments)


def test_a_change_writes_only_itself_and_the_two_copies_still_agree(large, cleanup):
    before, first_serial = parts(large), serial(large)
    large.add_controller("c0", EchoController(cleanup).address)
    sidecar = large.add_switch("s2000", 2000)
    with wait_connected(sidecar, 2000) as switch:
        assert switch.echoes()
    large.manage("device", "reissue", "s7")
    large.manage("device", "revoke", "s2000", "S8")
    assert not sidecar.metric("anchor_associations")
    add(large, 8)
    refuses(large, "already enrolled", "device", "add", "switch", "S9", "--dpid=0x5000")
    refuses(large, "both s9 and", "device", "add", "switch", "wide", "--dpid=0x9..0xb")
    assert (len(before), parts(large), amendments(large)) == (2, before, 5)
    assert (large.manager / "manager.state").stat().st_size < 2000
    refuses(large, "no device named", "device", "revoke", "nobody")

    # `status` compares the digests of the whole rosters, and would submit one that differed.
    large.anchor.restart_as(anchor_binary())
    assert (serial(large), amendments(large)) == (first_serial + 5, 5)
    assert states(large) == states(large, "--offline")

    large.enrol("switch", "elsewhere", "--dpid=0x5000", "--group=new")
    assert amendments(large) == 0
    add(large, 2001)
    assert (amendments(large), len(parts(large))) == (1, 2)


def test_no_revocation_is_lost_to_an_outage_or_to_either_sides_older_files(large, tmp_path):
    old_manager = shutil.copytree(large.manager, tmp_path / "old-manager")
    large.anchor.stop()
    old_anchor = shutil.copytree(large.anchor.state, tmp_path / "old-anchor")
    refuses(large, "has not stored that yet", "device", "revoke", "s1")
    large.anchor.restart_as(anchor_binary())
    large.manage("device", "revoke", "s2")
    assert revoked(large) == {"s1", "s2"}
    # An amendment carries one `revoke`, so those two went in a whole roster.
    assert amendments(large) == 0
    add(large, 2000)
    assert amendments(large) == 1

    # As after a crash between the anchor's write and the manager's.
    shutil.rmtree(large.manager)
    old_manager.rename(large.manager)
    large.manage("device", "revoke", "s3")
    assert revoked(large, "--offline") == {"s1", "s2", "s3"}
    assert "s2000" in states(large, "--offline")

    large.manage("device", "revoke", "s4")
    large.destroy_anchor()
    old_anchor.rename(large.anchor.state)
    large.anchor.restart_as(anchor_binary())
    large.manage("device", "revoke", "s5")
    assert revoked(large) == {"s1", "s2", "s3", "s4", "s5"}


def test_a_manager_notices_an_amendment_that_the_anchor_lacks(large, tmp_path):
    sidecar = large.add_switch("s2000", 2000)
    sidecar.wait_for("its link", lambda: sidecar.metric("anchor_link_up"))
    old_manager = shutil.copytree(large.manager, tmp_path / "old-manager")
    large.manage("device", "revoke", "s1")
    wait_stamp(sidecar, serial(large))

    large.anchor.stop()
    with closing(sqlite3.connect(large.anchor.state / "anchor.db")) as db, db:
        assert db.execute("DELETE FROM records WHERE name = 'amendment/main/0001'").rowcount == 1
    shutil.rmtree(large.manager)
    old_manager.rename(large.manager)
    large.anchor.restart_as(anchor_binary())
    large.anchor.wait_log("the anchor is behind")
    refuses(large, "sidecars have seen serial", "device", "add", "switch", "x", "--dpid=0x5000")


def test_backup_rehearsal_restore_and_recovery_keep_every_amendment(large, tmp_path):
    sidecar = large.add_switch("s2000", 2000)
    sidecar.wait_for("its link", lambda: sidecar.metric("anchor_link_up"))
    large.manage("device", "revoke", "s1")
    backup = tmp_path / "main.backup"
    large.manage("manager", "backup", backup)
    large.manage("manager", "rehearse", backup, "--recovery-key", large.recovery_key)
    large.manage("device", "revoke", "s2")

    next(large.manager.glob("devices.*")).unlink()
    refuses(large, "is missing; run `anchor manager restore`", "device", "revoke", "s3")
    large.manage("manager", "restore", backup)
    assert revoked(large, "--offline") == {"s1", "s2"}

    large.destroy_anchor()
    large.recover()
    large.manage("device", "revoke", "s3")
    assert amendments(large) == 1
    wait_for("the switch to follow", lambda: states(large)["s2000"] == "joined")
    assert revoked(large) == {"s1", "s2", "s3"}


@pytest.mark.parametrize(
    ("lost", "kept"),
    [("devices.*", {"s1", "s2"}), ("history.*", {"s1", "s2"}), ("manager.state", {"s1"})],
)
def test_a_restore_keeps_the_revocations_that_outlive_a_lost_part(large, tmp_path, lost, kept):
    backup = tmp_path / "main.backup"
    large.manage("manager", "backup", backup)
    large.manage("device", "revoke", "s1")
    # A new group has the roster written whole, so s1's revocation moves into a part.
    large.enrol("switch", "elsewhere", "--dpid=0x5000", "--group=new")
    large.anchor.stop()
    refuses(large, "has not stored that yet", "device", "revoke", "s2")
    next(large.manager.glob(lost)).unlink()
    large.manage("manager", "restore", backup, "--offline")
    assert revoked(large, "--offline") == kept


def test_a_lost_part_and_an_unknown_name_do_not_put_off_a_revocation(large, tmp_path):
    history = next(large.manager.glob("history.*"))
    aside = history.rename(tmp_path / "history")
    refuses(large, "has not stored that yet", "device", "revoke", "s1", "s9999")
    aside.rename(history)
    large.manage("manager", "sync")
    assert revoked(large) == {"s1"}


def test_doctor_reads_a_manager_in_parts(large):
    assert parts(large)
    command = [anchor_binary(), "doctor", "--json", "--manager", large.manager]
    report = subprocess.run(command, env=anchor_environment(), capture_output=True, check=False)
    assert "it takes this manager's link" in report.stdout.decode(), report.stderr


def test_release_0_1_0_reads_the_present_roster_or_refuses(release_0_1_0, cleanup, tmp_path):
    net = grow(cleanup.enter_context(Deployment(tmp_path / "net", binary=release_0_1_0)))
    add(net, 2000)
    assert not parts(net), "an old anchor takes no amendments"
    stale = shutil.copytree(net.manager, tmp_path / "stale")
    net.anchor.restart_as(anchor_binary())
    old_sidecar = net.add_switch("s2001", 2001, binary=release_0_1_0)
    old_sidecar.wait_for("its link", lambda: old_sidecar.metric("anchor_link_up"))
    net.manage("device", "revoke", "s1")
    wait_stamp(old_sidecar, serial(net))

    def as_release_0_1_0(*arguments):
        return run(release_0_1_0, *arguments, env=anchor_environment())

    with pytest.raises(Failure, match="comes from a newer release"):
        as_release_0_1_0("device", "list", "--offline", "--manager", net.manager)
    with pytest.raises(Failure, match="upgrade the manager's `anchor` program"):
        as_release_0_1_0("manager", "sync", "--manager", stale)
    net.anchor.stop()
    with pytest.raises(Failure, match="format 2, from a newer release"):
        as_release_0_1_0("serve", "--state", net.anchor.state)

    net.anchor.restart_as(anchor_binary())
    net.manage("manager", "sync", "--whole")
    expected = states(net)
    assert not parts(net)
    net.manager_binary = release_0_1_0
    net.anchor.restart_as(release_0_1_0)
    assert states(net) == expected
    assert expected["s1"] == "revoked"


def test_replicas_keep_changes_apart_only_on_command(large, release_0_1_0, cleanup, tmp_path):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", LOOPBACK[:1]))
    replicas = Replicas(large, ["--etcd", ",".join(etcd.urls)], LOOPBACK[:1])
    first = large.anchor
    second = replicas.add(LOOPBACK[1], free_address())
    second.restart_as(release_0_1_0)
    large.manage("device", "revoke", "s1")
    first.stop()
    assert replicas.leader() is second
    assert revoked(large) == {"s1"}
    replicas.start(first)
    second.restart_as(release_0_1_0)
    assert replicas.leader() is first

    replicas.command(first.state, "format", "2")
    wait_for("the old replica to stop", lambda: second.process.poll() is not None)
    assert "format 2, from a newer release" in second.log()
    for name in ["s2", "s3"]:
        large.manage("device", "revoke", name)
    second.restart_as(anchor_binary())
    first.stop()
    assert replicas.leader() is second
    assert revoked(large) == {"s1", "s2", "s3"}

    with pytest.raises(Failure, match="manager sync --whole"):
        replicas.command(second.state, "format", "1")
    large.manage("manager", "sync", "--whole")
    replicas.command(second.state, "format", "1")
    second.restart_as(release_0_1_0)
    assert replicas.leader() is second
    assert revoked(large) == {"s1", "s2", "s3"}


def test_stored_amendments_open_on_both_sides(daemon, tmp_path, monkeypatch):
    copy = shutil.copytree(FIXTURE, tmp_path / "files")
    packed = copy / "anchor/anchor.db.gz"
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    for path in copy.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    monkeypatch.chdir(copy)

    def listed(*options):
        text = run(anchor_binary(), "device", "list", "--json", *options, env=anchor_environment())
        return {d["name"]: d["state"] == "revoked" for d in json.loads(text)}

    expected = {f"s{dpid}": dpid != 2 for dpid in range(1, LARGE + 1)} | {"added": True}
    assert listed("--offline", "--manager=main") == expected
    serve = [anchor_binary(), "serve", "--state=anchor"]
    daemon("anchor", serve, anchor_environment()).wait_listening("127.0.0.1:6650")
    assert listed("--manager=main") == expected
    # This directory has no roster, and takes it up from the sealed copy and amendments.
    assert listed("--manager=empty") == listed("--offline", "--manager=empty") == expected
