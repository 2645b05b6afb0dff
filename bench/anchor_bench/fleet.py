"""Emulated switches' sidecars, by the thousand, around a real anchor and controller's sidecar."""

from contextlib import ExitStack
from pathlib import Path

from anchor_mininet.deployment import AnchorDaemon, Deployment
from anchor_mininet.replicas import inventory

from .load import Program
from .pairs import load_program

# Each may need three descriptors while it starts.
DEVICES_PER_PROCESS = 5000
# Over all the processes. As many join, or link and associate, at one time.
AT_ONCE = 4096


def enrol(deployment: Deployment, count: int) -> list[Path]:
    """Imports the switches s1, s2 and so on, and returns their tokens."""
    folder = deployment.directory / "tokens"
    switches = inventory(deployment.directory, count)
    deployment.manage("device", "import", switches, "--tokens", folder)
    return sorted(folder.glob("*.token"))


def wait_linked(sidecar: AnchorDaemon) -> None:
    sidecar.wait_listening(sidecar.metrics_address)
    sidecar.wait_for("its link", lambda: sidecar.metric("anchor_link_up"))


def connections(anchor: AnchorDaemon) -> int:
    """How many TCP connections have been dialled in the anchor's network namespace."""
    lines = Path(f"/proc/{anchor.process.pid}/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return int(values[names.index("ActiveOpens")])


class Fleet:
    """A device for each token. `join` and `associate` return how many attempts failed."""

    def __init__(self, tokens: list[Path], deployment: Deployment, stack: ExitStack) -> None:
        self.deployment, self.stack = deployment, stack
        self.folders: dict[Path, int] = {}
        self.programs: list[tuple[Program, int]] = []
        for first in range(0, len(tokens), DEVICES_PER_PROCESS):
            (folder := deployment.directory / f"tokens-{first}").mkdir()
            share = tokens[first : first + DEVICES_PER_PROCESS]
            for token in share:
                token.rename(folder / token.name)
            self.folders[folder] = len(share)

    def join(self, has_exchange: bool = True) -> int:
        options = [f"--at-once={AT_ONCE // len(self.folders)}"]
        options += [] if has_exchange else ["--no-exchange"]
        for folder, count in self.folders.items():
            program = Program([load_program(), "fleet", folder, *options], self.deployment.daemons)
            self.programs.append((self.stack.enter_context(program), count))
        return self._until_all("joined")

    def associate(self) -> int:
        for program, _ in self.programs:
            program.go_on()
        return self._until_all("associated")

    def _until_all(self, state: str) -> int:
        return sum(program.expect(state, count)["retries"] for program, count in self.programs)
