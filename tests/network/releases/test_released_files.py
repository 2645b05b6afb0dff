"""What each release stored opens, whole, and its network runs. See tests/fixtures/README.md."""

import json
import shutil
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import run
from emulated import EchoController, wait_connected
from harness import FIXTURES

RELEASES = sorted(path.parent for path in FIXTURES.glob("*/anchor"))


def holds(now, then):
    """Whether `now` has all that `then` has. Later releases may add fields."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


class Network:
    def __init__(self, daemon, cleanup):
        self.daemon, self.echo = daemon, EchoController(cleanup)

    def anchor(self, command):
        return run(anchor_binary(), *command.split())

    def start(self, command, address):
        started = self.daemon(address.replace(":", "-"), [anchor_binary(), *command.split()])
        started.address = address
        started.wait_listening(address)
        return started

    def serve(self, state):
        return self.start(f"serve --state {state}", "127.0.0.1:6650")

    def controller(self):
        command = f"sidecar controller --state c0 --controller {self.echo.address}"
        return self.start(command, "127.0.0.1:6654")

    def switch(self, options, dpid):
        address = f"127.0.0.1:{7000 + dpid}"
        sidecar = self.start(f"sidecar switch {options} --listen {address}", address)
        with wait_connected(sidecar, dpid) as switch:
            assert switch.echoes()


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def network(request, tmp_path, monkeypatch, daemon, cleanup):
    copy = shutil.copytree(request.param, tmp_path / "files")
    for path in copy.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    monkeypatch.chdir(copy)
    monkeypatch.setenv("ANCHOR_CONFIG", "/dev/null")
    return Network(daemon, cleanup)


def test_the_anchor_reports_what_it_reported_then(network):
    network.serve("anchor")
    status, then = (
        json.loads(text)
        for text in (
            network.anchor("status --json --manager main"),
            Path("status.json").read_text(),
        )
    )
    del then["version"]
    assert holds(status, then)
    events, then = (
        list(map(json.loads, text.splitlines()))
        for text in (
            network.anchor("events --json --manager main"),
            Path("events.jsonl").read_text(),
        )
    )
    assert holds(events[: len(then)], then)


def test_every_device_token_and_order_works(network):
    network.serve("anchor")
    network.controller()
    network.switch("--state s1", 1)
    network.switch("--state asleep", 2)
    network.switch("--state pending --join pending.token", 4)
    network.anchor("manager apply second.order --state anchor")
    assert "revoked" in network.anchor("device show revoked --manager second")


def test_the_master_file_and_the_managers_recovery_key_recover_it(network):
    recovery = network.anchor("recover --state new --recovery-key master.key").strip()
    network.serve("new")
    network.anchor(f"manager recover {recovery} --wait 0s --manager main")
    network.controller()
    network.switch("--state s1", 1)
    network.switch("--state asleep", 2)
