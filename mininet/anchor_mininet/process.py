"""Starting programs, and waiting for them with a bound."""

import shlex
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Word = str | int | Path

# Generous, so that only a real fault reaches it on a busy machine.
PATIENCE = 60.0


class Failure(Exception):
    """A program failed, or something awaited did not happen."""


def run(*command: Word, stdin: str = "", env: Mapping[str, str] | None = None) -> str:
    """Runs a command to its end, and returns its standard output."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, input=stdin, env=env, capture_output=True, text=True, timeout=PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failure(f"could not run `{shlex.join(words)}`: {error}") from error
    if done.returncode:
        raise Failure(f"`{shlex.join(words)}` ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def wait_for(what: str, probe: Callable[[], T | None], timeout: float = PATIENCE) -> T:
    """Returns the first true value of `probe`."""
    started = time.monotonic()
    while not (value := probe()):
        waited = time.monotonic() - started
        if waited > timeout:
            raise Failure(f"waited {timeout:g} s for {what}")
        time.sleep(min(0.01 + waited / 20, 0.25))
    return value


_ports_given: set[int] = set()


def free_address(host: str = "127.0.0.1") -> str:
    """A HOST:PORT that nothing uses, and that no outgoing connection will take meanwhile."""
    for port in range(16650, 32768):  # Linux's ephemeral ports start above these.
        if port not in _ports_given:
            _ports_given.add(port)
            with socket.socket() as probe:
                try:
                    probe.bind(("127.0.0.1", port))
                except OSError:
                    continue
            return f"{host}:{port}"
    raise Failure("no TCP port is free")


def is_listening(address: str) -> bool:
    """Asks the kernel, since a trial connection would show in the listener's logs and counters."""
    if address.startswith("unix:"):
        return bool(run("ss", "-Hlx", "src", address))
    return bool(run("ss", "-Hlt", "sport", "=", ":" + address.rpartition(":")[2]))


class Daemon:
    """A running program whose output goes to a file."""

    def __init__(
        self, command: Sequence[Word], log_file: Path, env: Mapping[str, str] | None = None
    ) -> None:
        self.command = [str(word) for word in command]
        self.log_file = log_file
        self.env = env
        self.start()

    def start(self) -> None:
        """Starts the program, or starts it again after `stop` or `kill`."""
        with self.log_file.open("ab") as log:
            try:
                # In its own session, a Ctrl-C at Mininet's prompt does not reach it.
                self.process = subprocess.Popen(
                    self.command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=self.env,
                    start_new_session=True,
                )
            except OSError as error:
                raise Failure(f"could not start {self.command[0]}: {error.strerror}") from error

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def wait_for(self, what: str, probe: Callable[[], T | None]) -> T:
        """Like the function `wait_for`, but fails at once if the program ends."""

        def probe_while_running() -> T | None:
            if (status := self.process.poll()) is not None:
                raise Failure(
                    f"`{shlex.join(self.command)}` ended with status {status} "
                    f"while we waited for {what}:\n{self.log()[-2000:]}"
                )
            return probe()

        return wait_for(what, probe_while_running)

    def wait_listening(self, address: str) -> None:
        self.wait_for(f"a listener on {address}", lambda: is_listening(address))

    def wait_log(self, text: str) -> str:
        """Returns the first line of the log that holds `text`."""
        return self.wait_for(
            f"{text!r} in {self.log_file.name}",
            lambda: next((line for line in self.log().splitlines() if text in line), None),
        )

    def stop(self) -> int:
        """Ends the program with SIGTERM if that works, and returns its status."""
        self.process.terminate()
        self.process.send_signal(signal.SIGCONT)
        try:
            return self.process.wait(10)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()
