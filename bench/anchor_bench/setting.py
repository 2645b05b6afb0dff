"""What the user chose, which every section is given."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .figures import Ratio


@dataclass(frozen=True)
class Setting:
    directory: Path
    # None leaves the choice to each section.
    pairs: list[str] | None
    loads: list[str]
    rounds: int
    seconds: int
    milliseconds: int
    threads: int

    def new_directory(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.directory))

    def chosen(self, usual: Sequence[str], others: Sequence[str] = ()) -> list[str]:
        """The pairs for a section to measure. It takes `others` only when they are asked for."""
        if self.pairs is None:
            return list(usual)
        return [pair for pair in self.pairs if pair in usual or pair in others]

    def turns(
        self, names: Sequence[str], ratios: Callable[[], Iterable[Ratio]] = tuple
    ) -> Iterator[str]:
        """Each name once a round, in alternating order, so that drift falls on all alike.

        After the least number of rounds, more follow until `ratios` are steady or time is up.
        """
        deadline = time.monotonic() + self.seconds
        done = 0
        while done < self.rounds or (
            time.monotonic() < deadline and not all(ratio.is_steady for ratio in ratios())
        ):
            yield from reversed(names) if done % 2 else names
            done += 1
        if done > self.rounds:
            say(f"Took {done} rounds")


def sized(usual: int, short: int) -> int:
    """With ANCHOR_SHORT set, a section only shows that it still runs."""
    return short if os.environ.get("ANCHOR_SHORT") else usual


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)
