"""Checks that Verifpal finds no attack on any model, and the expected one on each weakened twin.

NAME.twins holds the twins of NAME.vp, a paragraph each: a title, then `- TEXT` and `+ TEXT` to
replace the one by the other throughout the model, then `! QUERY` for each query that must fail.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

MODELS = Path(__file__).parent
QUERIES = re.compile(r"^queries\[\n(.*)^\]\n", re.MULTILINE | re.DOTALL)
TWIN = re.compile(r"(\w.*)\n((?:- .+\n\+.*\n)+)((?:! .+\n)+)")


@dataclass(frozen=True)
class Case:
    title: str
    source: str
    weakened: bool


def queries(source: str) -> set[str]:
    lines = (line.strip() for block in QUERIES.findall(source) for line in block.splitlines())
    return {line for line in lines if line and not line.startswith("//")}


def weaken(model: Case, paragraph: str) -> Case:
    parts = TWIN.fullmatch(paragraph.strip("\n") + "\n")
    if not parts:
        sys.exit(
            f"{model.title}: this twin needs a title, - and + lines, and ! lines:\n{paragraph}"
        )
    title, source = f"{model.title}, if {parts[1]}", model.source
    edits = [line[2:] for line in parts[2].splitlines()]
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        if old not in source:
            sys.exit(f"{title}: the model no longer has `{old}`; update the twin")
        source = source.replace(old, new)
    broken = [line[2:] for line in parts[3].splitlines()]
    if unknown := set(broken) - queries(model.source):
        sys.exit(f"{title}: the model does not ask {sorted(unknown)}; update the twin")
    # With these queries alone, the search ends as soon as it has found their attacks.
    return Case(title, QUERIES.sub("\n".join(["queries[", *broken, "]\n"]), source), weakened=True)


def cases(name: str) -> list[Case]:
    model = Case(name, (MODELS / f"{name}.vp").read_text(), weakened=False)
    twins = [weaken(model, text) for text in (MODELS / f"{name}.twins").read_text().split("\n\n")]
    if unproven := queries(model.source).difference(*(queries(twin.source) for twin in twins)):
        sys.exit(f"{name}: no twin shows that {sorted(unproven)} can fail; add one")
    return [model, *twins]


def analyse(options: argparse.Namespace, source: str, sessions: int) -> Any:
    with tempfile.NamedTemporaryFile("w", prefix="model", suffix=".vp") as file:
        file.write(source)
        file.flush()
        run = subprocess.run(
            [options.verifpal, "verify", "--format=json", f"--sessions={sessions}", file.name],
            env=os.environ | {"VERIFPAL_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=options.timeout,
        )
    return json.loads(run.stdout)["models"][0] if run.stdout else {"error": run.stderr}


def judge(options: argparse.Namespace, case: Case) -> tuple[bool, str]:
    """Whether every verdict is the expected one, and what to print."""
    # An attack on fewer sessions is an attack on more, and far quicker to find.
    for sessions in range(1 if case.weakened else options.sessions, options.sessions + 1):
        try:
            report = analyse(options, case.source, sessions)
        except subprocess.TimeoutExpired:
            return False, f"FAILED {case.title}: no verdict in {options.timeout} s; see --timeout"
        if "analysis" not in report:
            return False, f"FAILED {case.title}: Verifpal could not analyse it\n{report['error']}"
        verdicts = report["analysis"]["queries"]
        if all(verdict["resolved"] for verdict in verdicts):
            break
    faults, traces = [], []
    if len(verdicts) != len(queries(case.source)):
        faults.append("Verifpal did not answer each query once")
    for verdict in verdicts:
        if verdict["resolved"]:
            traces += [verdict["query"], verdict["summary"]]
        if verdict["resolved"] != case.weakened:
            faults.append(f"{'an' if verdict['resolved'] else 'no'} attack on {verdict['query']}")
        elif not case.weakened and not verdict["envelope"]["exhausted"]:
            faults.append(f"{verdict['query']}: {verdict['envelope']['summary']}")
    outcome = "attacked" if case.weakened else "no attack"
    scope = f"queries {len(verdicts)}, sessions {sessions}"
    line = f"{'FAILED' if faults else 'ok':6} {case.title}: {'; '.join(faults) or outcome}"
    shown = traces if faults or options.traces else []
    return not faults, "\n".join([f"{line} ({scope})", *shown])


def main() -> None:
    names = sorted(path.stem for path in MODELS.glob("*.vp"))
    parser = argparse.ArgumentParser(prog="scripts/verify", description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help=f"all by default: {', '.join(names)}")
    parser.add_argument("--sessions", type=int, default=2, help="runs of each role (default: 2)")
    parser.add_argument("--timeout", type=int, default=600, help="seconds for each (default: 600)")
    parser.add_argument("--traces", action="store_true", help="print the attacks on the twins")
    parser.add_argument("--verifpal", default="verifpal", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.models) - set(names):
        parser.error(f"no model is named {min(unknown)}; choose from: {', '.join(names)}")
    if not 1 <= options.sessions <= 16:
        parser.error("--sessions takes a number from 1 to 16")
    chosen = [case for name in options.models or names for case in cases(name)]
    failed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for expected, text in pool.map(partial(judge, options), chosen):
            print(text, flush=True)
            failed += not expected
    print(f"{len(chosen) - failed} passed, {failed} failed")
    sys.exit(failed > 0 or not chosen)


if __name__ == "__main__":
    main()
