"""Runs the emulated switches and controller of the `anchor-bench` program."""

import json
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from anchor_mininet.process import Daemon, Failure, Word, free_address, run

from .machine import Seat, cores, cpu_seconds, pin
from .pairs import Pair, load_program
from .setting import Setting

Sample = dict[str, float]


class Program:
    """`anchor-bench`, which reports in lines of JSON and ends with its standard input."""

    def __init__(self, command: Sequence[Word], peers: Sequence[Daemon]) -> None:
        words, pipe = [str(word) for word in command], subprocess.PIPE
        self.process = subprocess.Popen(words, stdin=pipe, stdout=pipe, bufsize=0)
        self.peers = peers

    def __enter__(self) -> "Program":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error:
            self.process.kill()
        self.process.communicate()
        if self.process.returncode and not error:
            raise self._failure()

    def _failure(self) -> Failure:
        logs = "".join(peer.log()[-1000:] for peer in self.peers)
        return Failure(f"the load failed, for the reason above. Its peers logged:\n{logs}")

    def next_report(self) -> Any:
        if not (line := self.process.stdout and self.process.stdout.readline()):
            raise self._failure()
        return json.loads(line)

    def expect(self, key: str, value: int) -> Any:
        if (report := self.next_report())[key] != value:
            raise Failure(f"expected {value} {key}, but the load reported {report}")
        return report

    def go_on(self) -> None:
        assert self.process.stdin
        self.process.stdin.write(b"\n")


def start_controller(setting: Setting, stack: ExitStack) -> str:
    address = free_address()
    controller = Daemon([load_program(), "controller", address], setting.new_directory() / "log")

    def end() -> None:
        if controller.process.poll() is not None:
            raise Failure(f"the emulated controller stopped: {controller.log()}")
        controller.kill()

    stack.callback(end)
    controller.wait_listening(address)
    pin(controller, Seat.CONTROLLER, setting.threads)
    return address


def start_pairs(names: Sequence[str], setting: Setting, stack: ExitStack) -> dict[str, Pair]:
    """Fresh relays before one controller. Each has carried a connection."""
    controller = start_controller(setting, stack)
    pairs = {name: Pair(name, setting, stack, controller) for name in names}
    for pair in pairs.values():
        connection_times_us(pair, 1)
    return pairs


def _switches(pair: Pair, *arguments: Word) -> list[str]:
    seat = cores(Seat.SWITCHES, pair.setting.threads)
    return ["taskset", "--cpu-list", seat, load_program(), *map(str, arguments)]


def connection_times_us(pair: Pair, count: int) -> list[float]:
    return list(json.loads(run(*_switches(pair, "connect", pair.address, "--count", count))))


class Load:
    """Switches that stay connected until the pair ends, and are idle between samples."""

    def __init__(self, pair: Pair, switches: int, in_flight: int) -> None:
        command = _switches(pair, "load", pair.address, "--switches", switches)
        command += ["--in-flight", str(in_flight), "--milliseconds", str(pair.setting.milliseconds)]
        self.relays = pair.relays
        self.program = pair.stack.enter_context(Program(command, pair.relays))
        self.program.expect("connected", switches)

    def sample(self) -> Sample:
        self.program.go_on()
        self.program.next_report()
        cpu_when_warm = sum(map(cpu_seconds, self.relays))
        report = self.program.next_report()
        cpu = sum(map(cpu_seconds, self.relays))
        return {
            "per_second": report["replies"] / report["seconds"],
            "p50_us": report["p50_us"],
            "p99_us": report["p99_us"],
            # A reply and its request are two messages.
            "cpu_us": (cpu - cpu_when_warm) * 1e6 / (2 * report["replies"]),
        }
