"""Runs path_cases.py, direct beside protected, and prints a table. Start it with scripts/paths."""

import argparse
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from anchor_mininet.process import Failure
from anchor_mininet.testbed import Testbed
from path_cases import CASES, Case
from path_helpers import speaks_second

BY_NAME = {case.name: case for case in CASES}

# A trial mostly waits, but setting one up keeps a core busy, which would disturb the others.
_setting_up = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    works: bool
    text: str

    def __str__(self):
        return self.text if self.works else f"**fails**: {self.text}"


@dataclass(frozen=True)
class Row:
    case: Case
    direct: Outcome
    protected: Outcome

    @property
    def is_harm(self):
        return self.direct.works and not self.protected.works

    @property
    def fails_both_ways(self):
        return not self.direct.works and not self.protected.works


def trial(case, protected, logs):
    """Runs a case one way. Its logs are kept only if it fails."""
    if not protected and not case.has_direct:
        return Outcome(True, "has no anchor")
    directory = logs / f"{case.name}-{'protected' if protected else 'direct'}"
    shutil.rmtree(directory, ignore_errors=True)
    with ExitStack() as stack:
        with _setting_up:
            bed = Testbed(stack, directory, case.link, case.bridges, protected=protected)
            proxy = speaks_second(stack, "controller") if case.controller_speaks_second else None
            for _ in range(case.controllers):
                bed.start_controller(proxy)
        try:
            outcome = Outcome(True, case.play(bed))
        except Failure as failure:
            outcome = Outcome(False, str(failure).splitlines()[0])
        # A broken testbed raises, here and above, so that it never passes for a path that is bad.
        bed.check_settings()
    if outcome.works:
        shutil.rmtree(directory)
    print(f"{directory.name}: {outcome}", file=sys.stderr, flush=True)
    return outcome


def compare(names, logs, jobs=32):
    """Runs these cases side by side, each trial in namespaces of its own."""
    cases = [BY_NAME[name] for name in names]
    with ThreadPoolExecutor(jobs) as pool:
        trials = [[pool.submit(trial, case, way, logs) for way in (False, True)] for case in cases]
    return [
        Row(case, direct.result(), protected.result())
        for case, (direct, protected) in zip(cases, trials, strict=True)
    ]


def table(rows):
    lines = ["| Case | What happens | Direct | Protected |", "|---|---|---|---|"]
    for row in rows:
        lines.append(f"| `{row.case.name}` | {row.case.title} | {row.direct} | {row.protected} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/paths",
        description="Tries Open vSwitch and Ryu across bad paths, directly and through the "
        "sidecars. Fails if a case works only directly, unless that is a known limit.",
        epilog=f"Cases: {', '.join(BY_NAME)}",
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="all by default")
    parser.add_argument("--jobs", type=int, default=32, help="trials at once (default: 32)")
    parser.add_argument("--logs", type=Path, required=True, help="for failed trials' logs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in BY_NAME]:
        parser.error(f"no case is named {unknown[0]!r}; choose from: {', '.join(BY_NAME)}")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")

    names = dict.fromkeys(arguments.cases or BY_NAME)
    rows = compare(names, arguments.logs.resolve(), arguments.jobs)
    print(table(rows), end="\n\n")
    if both := [row.case.name for row in rows if row.fails_both_ways]:
        print(f"These do not work directly either, and so show nothing: {', '.join(both)}")
    if limits := [row.case.name for row in rows if row.is_harm and row.case.is_limit]:
        print(f"These fail only through the sidecars, and are known limits: {', '.join(limits)}")
    if harmed := [row.case.name for row in rows if row.is_harm and not row.case.is_limit]:
        sys.exit(f"These fail only through the sidecars: {', '.join(harmed)}\nSee {arguments.logs}")
    print(f"Every {'other ' * bool(limits)}case that works directly works through the sidecars.")


if __name__ == "__main__":
    main()
