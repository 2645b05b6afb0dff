"""Medians, spreads and tables."""

import math
from collections.abc import Iterable, Sequence
from statistics import median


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


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] + ["---:"] * (len(heads) - 1), *rows]
    return "\n".join([f"### {title}", "", *(f"| {' | '.join(cells)} |" for cells in lines)])
