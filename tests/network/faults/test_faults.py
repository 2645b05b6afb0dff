"""Real processes under kill -9, full disks, black holes, stalls and clock jumps."""

import contextlib
import json
import os
import random
import shutil
import struct
import subprocess
import threading
import time

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import Failure, run, wait_for
from emulated import EchoController, wait_connected, wait_linked
from harness import faketime_library, require


class Network:
    def __init__(self, deployment, cleanup):
        self.deployment, self.echo = deployment, EchoController(cleanup)
        self.controller = deployment.add_controller("c0", self.echo.address)
        self.switch = deployment.add_switch("s1", 1, 2)
        self.live = cleanup.enter_context(wait_connected(self.switch, 1))

    def states(self):
        return {d["name"]: d["state"] for d in self.deployment.query("device", "list")}

    def events(self):
        return [
            json.loads(line) for line in self.deployment.manage("events", "--json").splitlines()
        ]


@pytest.fixture
def network(deployment, cleanup):
    return Network(deployment, cleanup)


def test_invariant_6_kill_9_at_random_moments_loses_nothing_and_locks_nobody_out(network):
    chance, deployment = random.Random(6), network.deployment
    daemons, tokens, revoked = [deployment.anchor, network.controller, network.switch], {}, set()
    for number in range(60):
        name, victim = f"k{number}", chance.choice([None, *daemons])
        target = chance.choice(sorted(tokens)) if tokens and number % 3 == 2 else None
        arguments = (
            ["revoke", target] if target else ["add", "switch", name, f"--dpid={number + 16:#x}"]
        )
        command = [anchor_binary(), "device", *arguments, "--manager", deployment.manager]
        manager = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        time.sleep(chance.uniform(0, 0.05))
        if victim:
            victim.kill()
            victim.start()
        else:
            manager.kill()
        output = manager.communicate(timeout=60)[0]
        if target:
            tokens.pop(target)
            revoked.update([target] * (manager.returncode == 0))
        elif manager.returncode == 0:
            tokens[name] = output.decode()
        deployment.anchor.wait_ready()

    wait_connected(network.switch, 1).socket.close()
    states = network.states()
    assert tokens and revoked
    assert {states[name] for name in revoked} == {"revoked"}
    for name, token in tokens.items():
        join = [anchor_binary(), "join", "-", "--state", deployment.directory / name]
        interrupted = subprocess.Popen(join, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        with interrupted.stdin:
            interrupted.stdin.write(token.encode())
        time.sleep(chance.uniform(0, 0.03))
        interrupted.kill()
        interrupted.wait()
        assert f"This is {name}," in run(*join, stdin=token)


def test_invariant_6_a_full_disk_stops_no_channel_and_no_revocation(tmp_path, cleanup):
    disk = tmp_path / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk)
    cleanup.callback(run, "umount", "--lazy", disk)
    deployment = cleanup.enter_context(Deployment(disk))
    network = Network(deployment, cleanup)
    third = deployment.add_switch("s3", 3)
    wait_linked(third)
    deployment.manager = shutil.move(deployment.manager, tmp_path / "manager")
    for daemon in deployment.daemons:
        daemon.stop()
        daemon.log_file = tmp_path / daemon.log_file.name
        # A sidecar that cannot write its associations removes them, which would make room.
        (daemon.state / "associations").unlink(missing_ok=True)
    with contextlib.suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
        for _ in range(2048):
            filler.write(bytes(4096))
    assert shutil.disk_usage(disk).free == 0

    for daemon in deployment.daemons:
        daemon.start()
        daemon.wait_ready()
    live = cleanup.enter_context(wait_connected(network.switch, 1))
    doomed = cleanup.enter_context(wait_connected(third, 3))
    for daemon in (deployment.anchor, network.switch):
        wait_for("the alarm", lambda daemon=daemon: daemon.metric("anchor_state_writable") == 0)
    with pytest.raises(Failure, match="cannot write its state"):
        deployment.enrol("switch", "s4", "--dpid=0x4")
    with pytest.raises(Failure, match="s3 is revoked in this manager's roster"):
        deployment.manage("device", "revoke", "s3")
    wait_for("the revoked channel's end", lambda: not doomed.echoes())
    assert live.echoes()

    (disk / "filler").unlink()
    for daemon in (deployment.anchor, network.switch):
        wait_for("a write", lambda daemon=daemon: daemon.metric("anchor_state_writable") == 1)
    assert network.states() == {"c0": "joined", "s1": "joined", "s3": "revoked"}
    assert "storage" in {event["kind"] for event in network.events()}


def test_a_black_holed_path_frees_both_legs_and_heals_unaided(network, cleanup):
    require("nft")
    for sidecar in (network.controller, network.switch):
        sidecar.stop()
        sidecar.command += ["--dead-peer-timeout", "10s"]
        sidecar.start()
        sidecar.wait_ready()
    wait_linked(network.switch, network.controller)
    live = cleanup.enter_context(wait_connected(network.switch, 1))
    rules = "\n".join(
        f"tcp {end} {daemon.address.rpartition(':')[2]} drop"
        for daemon in (network.controller, network.deployment.anchor)
        for end in ("sport", "dport")
    )
    hook = "type filter hook input priority 0;"
    run("nft", "-f", "-", stdin=f"table inet hole {{\nchain arriving {{\n{hook}\n{rules}\n}}\n}}\n")
    assert live.receive(1) == b""
    wait_for("the controller's socket to close", lambda: not network.echo.connections)
    assert network.controller.metric("anchor_channels_ended_total", reason="timeout") == 1
    wait_for("the link's end", lambda: not network.switch.metric("anchor_link_up"))

    run("nft", "delete", "table", "inet", "hole")
    wait_connected(network.switch, 1).socket.close()
    wait_linked(network.switch, network.controller)
    assert network.switch.metric("anchor_associations_made_total") == 0


def test_a_stalled_controller_holds_the_switch_back_and_loses_nothing(network):
    message = struct.pack(">BBHI", 4, 10, 60008, 0) + random.Random(1).randbytes(60000)
    count, sent = 1000, []
    network.echo.running.clear()

    def flood():
        for _ in range(count):
            network.live.socket.sendall(message)
            sent.append(time.monotonic())

    sender = threading.Thread(target=flood)
    sender.start()
    # Longer than a channel may be silent: back-pressure must not look like a dead peer.
    wait_for("back-pressure", lambda: sent and time.monotonic() > sent[-1] + 12)
    assert len(sent) < count
    network.echo.running.set()
    assert all(network.live.receive(len(message)) == message for _ in range(count))
    sender.join()


@pytest.mark.parametrize("days", [400, -400])
def test_a_clock_jump_raises_an_alert_and_changes_nothing_else(network, days):
    switch, offset = network.switch, network.switch.state / "offset"
    network.deployment.manage("group", "set", "default", "--strict")
    switch.stop()
    offset.write_text("+0")
    switch.env = os.environ | {
        "LD_PRELOAD": faketime_library(),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    switch.start()
    with wait_connected(switch, 1) as live:
        offset.with_suffix(".new").write_text(f"{days:+}d")
        offset.with_suffix(".new").replace(offset)
        wait_for("the alert", lambda: "clock_skew" in {event["kind"] for event in network.events()})
        assert round(switch.metric("anchor_clock_skew_seconds") / 86400) == days
        wait_connected(switch, 2).socket.close()
        assert live.echoes()
        assert switch.metric("anchor_associations_made_total") == 1


def test_root_is_not_sent_elsewhere_by_a_link_that_the_service_planted(deployment, tmp_path):
    state, victim = tmp_path / "state", tmp_path / "victim"
    state.mkdir(mode=0o700)
    victim.touch(mode=0o600)
    victim.write_text("root's own")
    (state / "sidecar.state").symlink_to(victim)
    os.lchown(state / "sidecar.state", 65534, 65534)
    token = deployment.enrol("switch", "s1", "--dpid=0x1")
    with pytest.raises(Failure, match="symbolic link of another user's"):
        run(anchor_binary(), "join", token, "--state", state, "--rejoin")
    assert victim.read_text() == "root's own"


def test_invariant_6_sidecars_start_on_a_read_only_disk(network, cleanup):
    for sidecar in (network.controller, network.switch):
        sidecar.stop()
        run("mount", "--bind", "--read-only", sidecar.state, sidecar.state)
        cleanup.callback(run, "umount", "--lazy", sidecar.state)
        sidecar.start()
    wait_connected(network.switch, 1).socket.close()
    wait_for("the alarm", lambda: network.switch.metric("anchor_state_writable") == 0)
