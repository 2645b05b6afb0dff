"""Runs the chosen sections, and writes results.json and report.md."""

import argparse
import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path
from types import ModuleType

from anchor_mininet.process import Failure

from .machine import describe
from .pairs import PAIRS
from .sections import (
    connect,
    idle,
    ovn,
    ovs,
    primitives,
    quiet,
    replicas,
    restart,
    roster,
    scale,
    streams,
    throughput,
)
from .setting import Setting, say

SECTIONS: dict[str, ModuleType] = {
    "throughput": throughput,
    "connect": connect,
    "idle": idle,
    "quiet": quiet,
    "scale": scale,
    "roster": roster,
    "primitives": primitives,
    "ovs": ovs,
    "restart": restart,
    "streams": streams,
    "ovn": ovn,
    "replicas": replicas,
}
# OVN and replicas take minutes, and more packages. Primitives are for those who tune the code.
UNUSUAL = ("primitives", "ovn", "replicas")
USUAL = [name for name in SECTIONS if name not in UNUSUAL]


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description="Measures ANCHOR beside TLS proxies, on this machine."
    )
    add = parser.add_argument
    add(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"of {', '.join(USUAL)} (the default), {', '.join(UNUSUAL)}; or all",
    )
    add("--pair", action="append", choices=PAIRS, help="measure only this pair; repeats")
    add("--full", action="store_const", const=list(PAIRS), help="measure every pair")
    add("--load", action="append", choices=throughput.LOADS, help="SWITCHESxIN_FLIGHT; repeats")
    add("--rounds", type=positive, default=6, help="the fewest for a figure (default: 6)")
    add("--seconds", type=positive, default=45, help="to add rounds for, at most (default: 45)")
    add("--milliseconds", type=positive, default=200, help="of load in a sample (default: 200)")
    add("--threads", type=positive, default=1, help="threads and cores for each relay (default: 1)")
    add("--out", type=Path, default=os.environ.get("ANCHOR_BENCH_OUT"), help="folder for results")
    add("--list", action="store_true", help="name the sections that would run, and stop")
    arguments = parser.parse_args()
    if arguments.sections == ["all"]:
        arguments.sections = list(SECTIONS)
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"no section is named {name!r}; choose from: {', '.join(SECTIONS)}")
    if arguments.list:
        print(*(arguments.sections or USUAL), sep="\n")
        parser.exit()
    return arguments


def run(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    results = {"machine": describe()}
    report = [results["machine"]]
    print(report[0], end="\n\n")
    for name in arguments.sections or USUAL:
        started = time.monotonic()
        # On the disk, and not in TMPDIR's memory, so that the daemons' syncs cost what they do.
        with tempfile.TemporaryDirectory(prefix="state-", dir=out) as directory:
            setting = Setting(
                directory=Path(directory),
                pairs=arguments.pair or arguments.full,
                loads=arguments.load or list(throughput.LOADS),
                rounds=arguments.rounds,
                seconds=arguments.seconds,
                milliseconds=arguments.milliseconds,
                threads=arguments.threads,
            )
            results[name] = data = SECTIONS[name].measure(setting)
        say(f"Section {name} took {time.monotonic() - started:.0f} s")
        report.append(SECTIONS[name].report(data))
        print(report[-1], end="\n\n", flush=True)
        (out / "results.json").write_text(json.dumps(results, indent=1) + "\n")
        (out / "report.md").write_text("\n\n".join(report) + "\n")
    say(f"The results are in {out}")


if __name__ == "__main__":
    try:
        run(parse_arguments())
    except (Failure, OSError) as failure:
        sys.exit(f"bench: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
