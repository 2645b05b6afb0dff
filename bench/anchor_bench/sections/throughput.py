"""Rate, latency, CPU time and peak memory of every pair, under four loads."""

from contextlib import ExitStack
from statistics import median

from ..figures import number, table, with_spread
from ..load import Sample, loaded, start_pairs
from ..machine import resident_kib
from ..pairs import FULL_TLS, PAIRS, TLS
from ..setting import Setting, say

LOADS = {"1x1": (1, 1), "128x1": (128, 1), "128x16": (128, 16), "16x512": (16, 512)}

# The samples of each pair, and of each load.
ByPair = dict[str, list[Sample]]
Data = dict[str, ByPair]


def title(load: str) -> str:
    switches, in_flight = LOADS[load]
    return f"{switches} switch{'es' * (switches > 1)}, {in_flight} in flight"


def measure(setting: Setting) -> Data:
    names = [name for name in setting.pairs if name not in FULL_TLS]
    data: Data = {}
    for load in setting.loads:
        say(title(load))
        data[load] = {name: [] for name in names}
        with ExitStack() as stack:
            pairs = start_pairs(names, setting, stack)
            for name in setting.turns(names):
                with loaded(pairs[name], *LOADS[load], setting.milliseconds) as sample:
                    peak = sum(resident_kib(relay, peak=True) for relay in pairs[name].relays)
                    data[load][name].append({**sample, "peak_mib": peak / 1024})
    return data


def rates(samples: list[Sample]) -> list[float]:
    return [sample["per_second"] / 1000 for sample in samples]


def better_tls_rate(by_pair: ByPair) -> float | None:
    return max((median(rates(by_pair[name])) for name in TLS if name in by_pair), default=None)


def _row(name: str, samples: list[Sample], tls_rate: float | None) -> list[str]:
    p50, p99, cpu = (median(s[key] for s in samples) for key in ("p50_us", "p99_us", "cpu_us"))
    peak = max(sample["peak_mib"] for sample in samples)
    ratio = f"{median(rates(samples)) / tls_rate:.2f}" if tls_rate else ""
    figures = [number(figure) if figure else "" for figure in (p50, p99, cpu, peak)]
    return [PAIRS[name].title, with_spread(rates(samples)), ratio, *figures]


def report(data: Data) -> str:
    heads = ["Pair", "1,000 replies/s", "Over TLS", "p50, µs", "p99, µs", "CPU, µs", "Peak, MiB"]
    return "\n\n".join(
        table(title(load), heads, [_row(*item, better_tls_rate(pairs)) for item in pairs.items()])
        for load, pairs in data.items()
    )
