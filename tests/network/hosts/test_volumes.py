"""A daemon's files on a container platform's volumes, which it widens or mounts read-only."""

import json
import os
import re
import shutil

import pytest

from anchor_mininet.process import Failure, run, wait_for
from anchor_mininet.replicas import EtcdCluster, Loopback, Replicas
from cures import carry_out, commands
from device import anchor, doctor
from emulated import EchoController, wait_connected, wait_linked
from harness import ROOT, require_etcd

USAGE, BAD_STATE = 2, 5
NARROWED = "took the group's access away"


def widen(state):
    """What Kubernetes does for `fsGroup`, at every start of a pod."""
    run("chmod", "-R", "g+rw", state)
    run("chmod", "g+xs", state)


def modes(state):
    files = (path for path in state.iterdir() if path.is_file())
    return state.stat().st_mode & 0o7777, {file.stat().st_mode & 0o7777 for file in files}


def restart_widened(daemon):
    """Starts it on widened files, and once more as it left them."""
    daemon.stop()
    widen(daemon.state)
    for _ in range(2):
        daemon.start()
        daemon.wait_ready()
        daemon.stop()
        assert modes(daemon.state) == (0o700, {0o600})
        assert daemon.log().count(NARROWED) == 1
    daemon.start()
    daemon.wait_ready()


def test_each_daemon_takes_its_files_back_from_the_group(deployment, cleanup):
    options = ["--offer", "db=127.0.0.1:6642", "--identify", "db=tls"]
    c0 = deployment.add_controller("c0", EchoController(cleanup).address, options=options)
    s1 = deployment.add_switch("s1", 1)
    wait_connected(s1, 1).socket.close()
    for daemon in c0, s1, deployment.anchor:
        restart_widened(daemon)
    assert "sidecar.state, associations, issuer.key in" in c0.log()
    assert "anchor.db, anchor.db-journal in" in deployment.anchor.log()
    wait_linked(c0, s1)
    wait_connected(s1, 1).socket.close()


def test_the_doctor_warns_of_the_groups_access_and_goes_on(deployment, cleanup):
    deployment.add_controller("c0", EchoController(cleanup).address)
    s1 = deployment.add_switch("s1", 1)
    wait_linked(s1)
    s1.stop()
    widen(s1.state)
    found = {it["reason"] or it["check"]: it for it in doctor(s1.state)["findings"]}
    assert list(found) == ["state", "open_to_group", "not_running", "anchor"]
    warning = found["open_to_group"]
    assert warning["status"] == "warning" and "next start" in warning["detail"]
    assert modes(s1.state)[1] == {0o660}
    carry_out(*commands(warning["cure"]), s1.state)
    assert doctor(s1.state)["findings"][1]["reason"] == "not_running"

    (s1.state / "sidecar.state").chmod(0o664)
    assert doctor(s1.state)["first_problem"]["reason"] == "bad_state"


def test_a_replica_does_too(deployment, cleanup, tmp_path):
    require_etcd()
    etcd = cleanup.enter_context(EtcdCluster(tmp_path / "etcd", [Loopback()]))
    replicas = Replicas(deployment, ["--etcd", etcd.urls[0]], [Loopback()])
    restart_widened(deployment.anchor)
    replicas.leader()
    deployment.manage("status")


@pytest.mark.parametrize(("mode", "owner"), [(0o664, 0), (0o662, 0), (0o660, 4242)])
def test_a_file_that_is_open_to_all_or_anothers_is_still_refused(deployment, mode, owner):
    s1 = deployment.add_switch("s1", 1)
    wait_linked(s1)
    for daemon, name in (s1, "sidecar.state"), (deployment.anchor, "anchor.db"):
        daemon.stop()
        file = daemon.state / name
        file.chmod(mode)
        os.chown(file, owner, owner)
        assert f"{name} (mode {mode:04o})" in anchor(*daemon.command[1:], status=BAD_STATE).stderr
        assert file.stat().st_mode & 0o777 == mode


def test_the_manuals_folder_lets_a_group_in_at_every_start(deployment, ordinary_user, tmp_path):
    (folder := tmp_path / "sockets").mkdir(mode=0o700)
    socket = folder / "switch.sock"
    token = deployment.enrol("switch", "s1", "--dpid=1")
    s1 = deployment.sidecar("switch", token, f"unix:{socket}", f"--listen=unix:{socket}")
    user, group = ordinary_user.split(":")
    # With the one group that a daemon keeps under --user.
    dial = ["setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups", "/usr/bin/python3"]
    dial += ["-c", f"import socket; socket.socket(socket.AF_UNIX).connect('{socket}')"]
    with pytest.raises(Failure, match="Permission denied"):
        run(*dial)

    page = (ROOT / "docs/open-vswitch.md").read_text()
    block = re.search(r"Without systemd.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    block = block.replace("/var/run/openvswitch/anchor", str(folder)).replace("hugetlbfs", group)
    carry_out(block, tmp_path)
    for _ in range(2):
        s1.stop()
        s1.start()
        s1.wait_ready()
        run(*dial)


@pytest.fixture
def mounted_token(deployment, cleanup, tmp_path):
    """s1's token as a Kubernetes secret has it: behind a link, on a read-only mount."""
    secret = tmp_path / "secret"
    (secret / "..data").mkdir(parents=True)
    shutil.move(deployment.enrol("switch", "s1", "--dpid=1"), secret / "..data")
    (secret / "s1.token").symlink_to("..data/s1.token")
    run("mount", "--bind", "-o", "ro", secret, secret)
    cleanup.callback(run, "umount", "--lazy", secret)
    return secret / "s1.token"


@pytest.mark.parametrize("options", [[], ["--rejoin"]])
def test_a_read_only_token_is_mentioned_only_at_the_join(deployment, mounted_token, options):
    s1 = deployment.sidecar("switch", mounted_token, "127.0.0.1:6633", *options)
    for _ in range(2):
        wait_for("the sidecar to serve", (s1.state / "control.sock").exists)
        s1.stop()
        [said] = [line for line in s1.log().splitlines() if "spent token" in line]
        assert "read-only mount" in said and "WARN" not in said
        s1.start()


def test_a_join_at_every_start_of_a_pod_changes_nothing(deployment, mounted_token, tmp_path):
    options = ["--if-new", "--json", "--state", tmp_path / "s1"]
    assert "read-only mount" in anchor("join", mounted_token, *options).stderr
    (emptied := tmp_path / "emptied").write_text("\n")
    refused = anchor("join", emptied, "--if-new", "--state", tmp_path / "new", status=USAGE)
    assert "the token is empty" in refused.stderr
    for token in mounted_token, tmp_path / "erased", emptied:
        widen(tmp_path / "s1")
        again = anchor("join", token, *options)
        assert not json.loads(again.stdout)["changed"] and "spent token" not in again.stderr
