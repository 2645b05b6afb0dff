"""Rate, delay and CPU time of each pair, under four loads."""

from collections.abc import Callable
from contextlib import ExitStack
from statistics import median

from ..figures import Ratio, number, table
from ..load import Load, Sample, start_pairs
from ..pairs import FULL_TLS, OTHER_BUILD, PAIRS, TLS, over_tls
from ..setting import Setting, say

LOADS = {"1x1": (1, 1), "128x1": (128, 1), "128x16": (128, 16), "16x512": (16, 512)}
USUAL = ("relay", *TLS, "anchor", *OTHER_BUILD, "anchor-burst", "anchor-avx2", "anchor-threads")

# The samples of each pair, and of each load.
ByPair = dict[str, list[Sample]]
Data = dict[str, ByPair]


def _title(load: str) -> str:
    switches, in_flight = LOADS[load]
    return f"{switches} switch{'es' * (switches > 1)}, {in_flight} in flight"


def _ratios(by_pair: ByPair) -> dict[str, Ratio]:
    return over_tls({name: [s["per_second"] for s in by_pair[name]] for name in by_pair})


def _measure(setting: Setting, load: str) -> ByPair:
    say(_title(load))
    names = setting.chosen(USUAL, [name for name in PAIRS if name not in FULL_TLS])
    by_pair: ByPair = {name: [] for name in names}
    with ExitStack() as stack:
        pairs = start_pairs(names, setting, stack)
        loads = {name: Load(pair, *LOADS[load]) for name, pair in pairs.items()}
        for name in setting.turns(names, lambda: _ratios(by_pair).values()):
            by_pair[name].append(loads[name].sample())
    return by_pair


def measure(setting: Setting) -> Data:
    return {load: _measure(setting, load) for load in setting.loads}


def _median(samples: list[Sample], key: str, unit: int = 1) -> str:
    return number(median(sample[key] for sample in samples) / unit)


def _rate(by_pair: ByPair, name: str) -> str:
    ratio = _ratios(by_pair).get(name)
    rate = f"{_median(by_pair[name], 'per_second')}/s"
    if not ratio:
        return rate
    return f"1 = {rate}" if name in TLS and ratio == Ratio(1, 1, 1) else str(ratio)


def _delay(by_pair: ByPair, name: str) -> str:
    return " / ".join(_median(by_pair[name], key, 1000) for key in ("p50_us", "p99_us"))


def report(data: Data) -> str:
    def grid(title: str, cell: Callable[[ByPair, str], str]) -> str:
        rows = [
            [PAIRS[name].title, *(cell(by_pair, name) for by_pair in data.values())]
            for name in next(iter(data.values()))
        ]
        return table(title, ["Pair", *map(_title, data)], rows)

    grids = [
        grid("Replies a second, over the better TLS pair", _rate),
        grid("Time to a reply, median / 99th percentile, ms", _delay),
        grid("CPU time for a message, µs", lambda by_pair, name: _median(by_pair[name], "cpu_us")),
    ]
    return "\n\n".join(grids)
