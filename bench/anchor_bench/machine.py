"""Cores, and what the kernel knows of a process."""

import os
import platform
import re
import subprocess
import time
from enum import IntEnum
from pathlib import Path

from anchor_mininet.process import Daemon, run


class Seat(IntEnum):
    """Cores are dealt in this order. With two, each side of the channel has one."""

    SWITCH_RELAY = 0
    CONTROLLER_RELAY = 1
    SWITCHES = 2
    CONTROLLER = 3


def cores(seat: Seat, threads: int) -> str:
    available = sorted(os.sched_getaffinity(0))
    numbers = range(seat * threads, (seat + 1) * threads)
    return ",".join(str(available[number % len(available)]) for number in numbers)


def pin(daemon: Daemon, seat: Seat, threads: int) -> None:
    run("taskset", "--all-tasks", "--cpu-list", "--pid", cores(seat, threads), daemon.process.pid)


def cpu_seconds(daemon: Daemon) -> float:
    """User and system time, from the clock that clock_getcpuclockid(3) would name."""
    return time.clock_gettime((~daemon.process.pid << 3) | 2)


def resident_kib(daemon: Daemon, peak: bool = False) -> int:
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("VmHWM:" if peak else "VmRSS:")[2].split()[0])


def _version(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    found = re.search(r"\d+(\.\d+)+", done.stdout + done.stderr)
    return found[0] if found else "of unknown version"


def describe() -> str:
    cpu = dict(re.findall(r"^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    flags = cpu.get("flags", "").split()
    lanes = "AVX-512" if "avx512bw" in flags else "AVX2" if "avx2" in flags else "no vector kernel"
    return (
        f"{len(os.sched_getaffinity(0))} {'virtual ' * ('hypervisor' in flags)}cores of "
        f"{cpu.get('model name', platform.machine())} ({lanes}), "
        f"Linux {platform.release().partition('-')[0]}. "
        f"HAProxy {_version('haproxy', '-v')}, stunnel {_version('stunnel', '-version')}, "
        f"OpenSSL {_version('openssl', 'version')}, spiped {_version('spiped', '-v')}, "
        f"Open vSwitch {_version('ovs-vswitchd', '--version')}."
    )
