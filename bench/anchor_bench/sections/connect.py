"""From a switch's `connect` to the controller's answer to its HELLO."""

from contextlib import ExitStack
from statistics import median

from ..figures import table, with_spread
from ..load import connection_times_us, start_pairs
from ..pairs import FULL_TLS, PAIRS, TLS, Pair
from ..setting import Setting

RECONNECTS_A_ROUND = 40
FIRSTS_A_ROUND = 8
OURS = ("anchor", "anchor-no-exchange", "anchor-other")

# Microseconds, for `again` and `first`, for each pair.
Data = dict[str, dict[str, list[float]]]


def _first_time_us(pair: Pair) -> float:
    """TLS resumes nothing here. The sidecars lose their association to a change of policy."""
    if not pair.deployment:
        return connection_times_us(pair, 1)[0]
    switch = pair.relays[-1]
    made = switch.log().count("associated with")
    for rekey in ("burst", "message"):
        pair.deployment.manage("group", "set", "default", "--rekey", rekey)
    [took] = connection_times_us(pair, 1)
    switch.wait_for("a new association", lambda: switch.log().count("associated with") == made + 1)
    return took


def measure(setting: Setting) -> Data:
    again = setting.chosen(["direct", "relay", *TLS, "spiped", *OURS])
    first = setting.chosen([*FULL_TLS, *OURS])
    data: Data = {"again": {name: [] for name in again}, "first": {name: [] for name in first}}
    with ExitStack() as stack:
        pairs = start_pairs(list(dict.fromkeys(again + first)), setting, stack)
        for name in setting.turns(again):
            data["again"][name] += connection_times_us(pairs[name], RECONNECTS_A_ROUND)
        for name in setting.turns(first):
            data["first"][name] += [_first_time_us(pairs[name]) for _ in range(FIRSTS_A_ROUND)]
    return data


def _table(title: str, times: dict[str, list[float]]) -> str:
    tls = min((median(times[name]) for name in (*TLS, *FULL_TLS) if name in times), default=None)
    rows = [
        [PAIRS[name].title, with_spread(samples), f"{tls / median(samples):.2f}" if tls else ""]
        for name, samples in times.items()
    ]
    return table(title, ["Pair", "µs", "Times as fast as TLS"], rows)


def report(data: Data) -> str:
    return f"{_table('Reconnect', data['again'])}\n\n{_table('First association', data['first'])}"
