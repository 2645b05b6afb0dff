"""The benchmark's intervals, and when it stops adding rounds."""

from pathlib import Path

import pytest

from anchor_bench.figures import Ratio
from anchor_bench.setting import Setting


# The ranks are those of the sign test's tables.
@pytest.mark.parametrize(("count", "rank"), [(1, 1), (6, 1), (8, 1), (9, 2), (20, 6), (100, 40)])
def test_the_interval_is_the_sign_tests(count, rank):
    ratio = Ratio.of(range(count, 0, -1), [1] * count)
    assert ratio == Ratio((count + 1) / 2, rank, count + 1 - rank)


def test_drift_that_falls_on_both_cancels():
    assert Ratio.of([2, 40, 6], [1, 20, 3]) == Ratio(2, 2, 2)


@pytest.mark.parametrize(("seconds", "steady_at", "rounds"), [(600, 0, 3), (600, 7, 7), (0, 7, 3)])
def test_rounds_are_added_until_the_ratios_are_steady_or_time_is_up(seconds, steady_at, rounds):
    setting = Setting(Path(), None, [], rounds=3, seconds=seconds, milliseconds=1, threads=1)
    taken = []

    def ratios():
        return [Ratio(1, 1, 1), Ratio(1, 1, 1 if len(taken) >= 2 * steady_at else 2)]

    taken.extend(setting.turns("ab", ratios))
    assert "".join(taken) == ("abba" * 4)[: 2 * rounds]
