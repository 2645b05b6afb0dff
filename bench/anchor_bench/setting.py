"""What the user chose, which every section is given."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Setting:
    directory: Path
    pairs: list[str]
    loads: list[str]
    rounds: int
    milliseconds: int
    threads: int

    def new_directory(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.directory))

    def chosen(self, pairs: Sequence[str]) -> list[str]:
        return [pair for pair in pairs if pair in self.pairs]

    def turns(self, names: Sequence[str]) -> Iterator[str]:
        """Each name once a round, in alternating order, so that drift falls on all alike."""
        for number in range(self.rounds):
            yield from reversed(names) if number % 2 else names


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)
