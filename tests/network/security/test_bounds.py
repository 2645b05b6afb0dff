"""What the daemons hold under churn and floods: descriptors, memory, and old keys."""

import contextlib
import random
import re
import resource
import socket
import time
from pathlib import Path

import cbor2
import pytest

import second_implementation as second
from anchor_mininet.process import wait_for
from emulated import EchoController, connect, endpoint, wait_connected, wait_linked

FLOOD = 5000


def descriptors(daemon):
    return len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir()))


def heap_kib(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1])


@pytest.fixture
def echo(cleanup):
    return EchoController(cleanup)


@pytest.fixture
def sidecars(deployment, echo):
    both = deployment.add_controller("c0", echo.address), deployment.add_switch("s1", 1, 2)
    wait_connected(both[1], 1).socket.close()
    return both


def test_descriptors_and_memory_stay_flat_over_10_000_reconnections(sidecars):
    def after(reconnections):
        for _ in range(reconnections):
            connect(sidecars[1].address, 1).socket.close()
        wait_for("the last close", lambda: not any(s.metric("anchor_channels") for s in sidecars))
        return [(descriptors(sidecar), heap_kib(sidecar)) for sidecar in sidecars]

    before, later = after(200), after(10_000)
    print("descriptors and KiB, before and after:", before, later)
    for (had, used), (has, uses) in zip(before, later, strict=True):
        # A scrape or a look for a parcel may be under way. A leak of 50 bytes each would show.
        assert has <= had + 3
        assert uses <= used + 480


@pytest.mark.parametrize("manner", ["idle", "half a message", "garbage"])
def test_invariant_7_a_flood_on_each_port_keeps_nobody_out(deployment, sidecars, cleanup, manner):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    live, chance = cleanup.enter_context(wait_connected(sidecars[1], 1)), random.Random(7)
    targets = [deployment.anchor, *sidecars]
    before = [heap_kib(target) for target in targets]
    for _ in range(FLOOD):
        for target in targets:
            stranger = cleanup.enter_context(socket.create_connection(endpoint(target.address)))
            says = {"idle": b"", "half a message": b"ANCR\x01\x01", "garbage": chance.randbytes(64)}
            with contextlib.suppress(ConnectionError):
                stranger.sendall(says[manner])

    started = time.monotonic()
    connect(sidecars[1].address, 2).socket.close()
    resumed = time.monotonic()
    newcomer = deployment.add_switch("s3", 3)
    wait_linked(newcomer)
    linked = time.monotonic()
    connect(newcomer.address, 3).socket.close()
    grown = [heap_kib(target) - used for target, used in zip(targets, before, strict=True)]
    print(f"{manner}: reconnect {resumed - started:.3f} s,", end=" ")
    print(f"first association {time.monotonic() - linked:.3f} s, KiB grown {grown}")
    assert live.echoes()
    for target, kib in zip(targets, grown, strict=True):
        assert descriptors(target) < 2048 + 600
        assert kib < 32 * 1024
        assert target.metric("anchor_refusals_total") >= FLOOD - 2048 - 300
        assert len(target.log().splitlines()) < 300


def memory(daemon):
    proc, regions = Path(f"/proc/{daemon.process.pid}"), []
    with (proc / "mem").open("rb", buffering=0) as mem:
        for start, end in re.findall(r"^(\w+)-(\w+) rw", (proc / "maps").read_text(), re.MULTILINE):
            with contextlib.suppress(OSError):
                mem.seek(int(start, 16))
                regions.append(mem.read(int(end, 16) - int(start, 16)))
    return b"".join(regions)


def link_key(sidecar):
    (_, (epoch, levels), *_), *_ = cbor2.loads(
        (sidecar.state / "sidecar.state").read_bytes()[9:-32]
    )
    return epoch, levels[7]


def test_invariant_5_no_daemon_keeps_a_spent_key_in_memory(deployment, sidecars):
    controller, anchor = sidecars[0], deployment.anchor
    token = deployment.enrol("switch", "python", "--dpid=0x9").read_text()
    switch = second.Switch(token)
    switch.link()
    channels = [switch.associate(), switch.resume()]
    spent = {"link root": switch.keys[2], "association root": switch.root}
    spent["claim root"] = second.derive(second.parse_token(token)[3], "token fetch")
    for epoch in (0, 1):
        spent[f"link epoch {epoch}"] = second.epoch_key(switch.keys[2], epoch)
        spent[f"association epoch {epoch}"] = second.epoch_key(switch.root, epoch)
    spent |= switch.one_time_secrets | {"last link message": switch.linked.receiving.key}
    for number in range(40):
        channels[0].send_frame(second.DATA, b"\x04\x02\x00\x08\x00\x00\x00\x01")
        channels[0].receive_frame()
        spent[f"sent {number}"] = channels[0].sending.key
        spent[f"received {number}"] = channels[0].receiving.key

    def found(daemon, in_use):
        image = memory(daemon)
        assert in_use in image, "the search must be able to find a key"
        return [name for name, key in spent.items() if key in image]

    epoch, in_use = link_key(controller)
    assert found(anchor, in_use) == []
    anchor.stop()
    anchor.start()
    wait_for("a new link", lambda: link_key(controller)[0] > epoch)
    spent["the sidecar's last link key"] = in_use
    assert found(controller, link_key(controller)[1]) == []
