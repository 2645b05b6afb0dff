"""An anchor, its manager and its sidecars, driven through the `anchor` command."""

import json
import os
import re
import shutil
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .process import PATIENCE, Daemon, Failure, Word, free_address, run


def anchor_binary() -> str:
    binary = shutil.which(os.environ.get("ANCHOR_BIN") or "anchor")
    if not binary:
        raise Failure("cannot find the `anchor` program; put it on the PATH, or set ANCHOR_BIN")
    return binary


def anchor_environment() -> dict[str, str]:
    """Ours, less the variables that could lead `anchor` to a real deployment's keys."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("ANCHOR_")}
    return kept | {"ANCHOR_CONFIG": os.devnull}


def _anchor(binary: str, *arguments: Word) -> str:
    return run(binary, *arguments, env=anchor_environment())


class AnchorDaemon(Daemon):
    """`anchor serve` or a sidecar. Its state is in `state`, and it listens on `address`."""

    def __init__(
        self, arguments: Sequence[Word], state: Path, address: str, binary: str | None = None
    ) -> None:
        self.state = state
        self.address = address
        self.metrics_address = free_address()
        options: list[Word] = ["--state", state, "--metrics", self.metrics_address]
        command = [binary or anchor_binary(), *arguments, *options]
        super().__init__(command, state.with_name(f"{state.name}.log"), anchor_environment())

    @property
    def binary(self) -> str:
        return self.command[0]

    def restart_as(self, binary: str) -> None:
        """Upgrades or rolls back in place: another program, with the same state and options."""
        self.stop()
        self.command[0] = binary
        self.start()
        self.wait_ready()

    def wait_ready(self) -> None:
        self.wait_listening(self.address)
        self.wait_listening(self.metrics_address)

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series called `name` that have these labels."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.metrics_address}/metrics", timeout=PATIENCE) as page:
            series = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", page.read().decode(), re.MULTILINE)
        wanted = [f'[{{,]{key}="{re.escape(value)}"' for key, value in labels.items()]
        return sum(float(value) for has, value in series if all(re.search(w, has) for w in wanted))


class Deployment:
    """Creates and starts an anchor, with every state directory and log under `directory`.

    To mix releases, name an `anchor` program: `binary` for the anchor here, and for each sidecar
    as it is added, and `manager_binary` for the manager. Each is `anchor_binary()` by default.
    """

    def __init__(
        self,
        directory: Path,
        address: str | None = None,
        *,
        binary: str | None = None,
        manager_binary: str | None = None,
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.address = address or free_address()
        self.manager = directory / "manager"
        self.manager_binary = manager_binary or anchor_binary()
        self.recovery_key = directory / "recovery.key"
        self.daemons: list[AnchorDaemon] = []

        state = self._new_state("anchor")
        binary = binary or anchor_binary()
        _anchor(binary, "init", *self._anchor_options(state), "--manager", self.manager)
        self.anchor = self._start(["serve"], state, self.address, binary)

    def __enter__(self) -> "Deployment":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _anchor_options(self, state: Path) -> list[Word]:
        return ["--state", state, "--recovery-key", self.recovery_key, "--address", self.address]

    def _new_state(self, name: str) -> Path:
        """A path that no earlier daemon has had: `name`, then `name+`, and so on."""
        taken = {daemon.state.name for daemon in self.daemons}
        while name in taken:
            name += "+"
        return self.directory / name

    def _start(
        self, arguments: Sequence[Word], state: Path, address: str, binary: str | None
    ) -> AnchorDaemon:
        daemon = AnchorDaemon(arguments, state, address, binary)
        self.daemons.append(daemon)
        daemon.wait_ready()
        return daemon

    def manage(self, *arguments: Word) -> str:
        """Runs `anchor ARGUMENTS` as the manager, and returns its standard output."""
        return _anchor(self.manager_binary, *arguments, "--manager", self.manager)

    def query(self, *arguments: Word) -> Any:
        """Like `manage`, with `--json`, parsed."""
        return json.loads(self.manage(*arguments, "--json"))

    def enrol(self, kind: str, name: str, *options: Word) -> Path:
        """Runs `anchor device add`, and returns the file that holds the token."""
        token = self.directory / f"{name}.token"
        token.touch(mode=0o600)
        token.write_text(self.manage("device", "add", kind, name, *options))
        return token

    def sidecar(
        self, kind: str, token: Path, address: str, *options: Word, binary: str | None = None
    ) -> AnchorDaemon:
        """Starts a sidecar on a new state. `options` must make it listen on `address`."""
        arguments = ["sidecar", kind, "--join", token, *options]
        return self._start(arguments, self._new_state(f"{token.stem}-sidecar"), address, binary)

    def add_controller(
        self,
        name: str,
        controller: str,
        *,
        address: str | None = None,
        enrol: Sequence[Word] = (),
        options: Sequence[Word] = (),
        binary: str | None = None,
    ) -> AnchorDaemon:
        """Enrols the controller that listens on `controller`, and starts its sidecar."""
        address = address or free_address()
        token = self.enrol("controller", name, "--address", address, *enrol)
        options = ["--controller", controller, *options]
        return self.sidecar("controller", token, address, *options, binary=binary)

    def add_switch(
        self,
        name: str,
        *dpids: int,
        listen: str | None = None,
        enrol: Sequence[Word] = (),
        options: Sequence[Word] = (),
        binary: str | None = None,
    ) -> AnchorDaemon:
        """Enrols a switch and starts its sidecar. Point the switch at the result's `address`."""
        listen = listen or free_address()
        token = self.enrol("switch", name, *(f"--dpid={dpid:#x}" for dpid in dpids), *enrol)
        address = listen.partition("=")[0]
        return self.sidecar("switch", token, address, "--listen", listen, *options, binary=binary)

    def destroy_anchor(self) -> None:
        self.anchor.kill()
        shutil.rmtree(self.anchor.state)

    def recover(self) -> None:
        """Replaces a lost anchor, from the recovery key and the manager's directory."""
        state = self._new_state("anchor")
        binary = self.anchor.binary
        recovery_id = _anchor(binary, "recover", *self._anchor_options(state)).strip()
        self.anchor = self._start(["serve"], state, self.address, binary)
        self.manage("manager", "recover", recovery_id)

    def stop(self) -> None:
        for daemon in reversed(self.daemons):
            daemon.stop()
