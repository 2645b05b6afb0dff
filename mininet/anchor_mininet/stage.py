"""What the demos share: their headings, their folder, and how they end."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from .process import Failure


def announce(act: str) -> None:
    print(f"\n=== {act}\n")


def print_logs(directory: Path) -> None:
    for log in sorted(directory.glob("*/*.log")):
        print(f"\n--- the end of {log.name}", file=sys.stderr)
        print(*log.read_text(errors="replace").splitlines()[-8:], sep="\n", file=sys.stderr)


def perform(acts: Callable[[Path], None]) -> int:
    """Runs `acts` on a new folder, and returns the exit status."""
    if os.getppid() != 1:
        print(
            "Start the demo with scripts/demo, whose namespaces clean up after it", file=sys.stderr
        )
        return 2
    directory = Path(tempfile.mkdtemp(prefix="demo-"))
    try:
        acts(directory)
    except Failure as failure:
        print_logs(directory)
        print(f"\nThe demo failed: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    return 0
