"""Medians, ratios and tables."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

# A ratio is steady once its interval is no wider than this share of it.
NARROW = 0.06


def number(value: float) -> str:
    """Three significant digits, but for a count."""
    if isinstance(value, int):
        return f"{value:,}"
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def with_spread(samples: Sequence[float]) -> str:
    """The median, and the median distance from it."""
    middle = median(samples)
    distance = median(abs(sample - middle) for sample in samples)
    return f"{number(middle)} ±{distance / middle:.0%}"


@dataclass(frozen=True)
class Ratio:
    """The median of the rounds' own ratios, and its 95% confidence interval.

    A shared host's speed drifts, but alike for two samples that are taken a moment apart.
    """

    middle: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Sequence[float], peer_samples: Sequence[float]) -> "Ratio":
        ratios = sorted(ours / theirs for ours, theirs in zip(samples, peer_samples, strict=True))
        outside = _outside_interval(len(ratios))
        return cls(median(ratios), ratios[outside], ratios[-1 - outside])

    @property
    def is_steady(self) -> bool:
        return self.high - self.low <= NARROW * self.middle

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.middle:.2f}"
        return f"{self.middle:.2f} ({self.low:.2f}-{self.high:.2f})"


def _outside_interval(count: int) -> int:
    """How many samples at each end the sign test leaves out. Fewer than six give under 95%."""
    outside, ways = 0, 1
    while (ways := ways + math.comb(count, outside + 1)) / 2**count <= 0.025:
        outside += 1
    return outside


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] + ["---:"] * (len(heads) - 1), *rows]
    return "\n".join([f"### {title}", "", *(f"| {' | '.join(cells)} |" for cells in lines)])
