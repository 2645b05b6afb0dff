"""From a switch's `connect` to the controller's answer to its HELLO."""

from collections.abc import Callable
from contextlib import ExitStack
from statistics import median

from ..figures import Ratio, number, table
from ..load import connection_times_us, start_pairs
from ..pairs import FULL_TLS, OTHER_BUILD, PAIRS, TLS, Pair, over_tls
from ..setting import Setting

RECONNECTS_A_ROUND = 15
FIRSTS_A_ROUND = 3
OURS = ("anchor", "anchor-no-exchange", *OTHER_BUILD)

# Each round's median in microseconds, for `again` and `first`, for each pair.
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


def _ratios(times: dict[str, list[float]]) -> dict[str, Ratio]:
    return over_tls({name: [1 / time for time in rounds] for name, rounds in times.items()})


def _rounds(
    setting: Setting, names: list[str], take: Callable[[Pair], list[float]]
) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {name: [] for name in names}
    with ExitStack() as stack:
        pairs = start_pairs(names, setting, stack)
        for name in setting.turns(names, lambda: _ratios(times).values()):
            times[name].append(median(take(pairs[name])))
    return times


def measure(setting: Setting) -> Data:
    again = setting.chosen(["relay", *TLS, *OURS], ["direct", "spiped"])
    first = setting.chosen([*FULL_TLS, *OURS])
    return {
        "again": _rounds(
            setting, again, lambda pair: connection_times_us(pair, RECONNECTS_A_ROUND)
        ),
        "first": _rounds(
            setting, first, lambda pair: [_first_time_us(pair) for _ in range(FIRSTS_A_ROUND)]
        ),
    }


def report(data: Data) -> str:
    rows: dict[str, list[str]] = {}
    for column, times in ((0, data["again"]), (2, data["first"])):
        ratios = _ratios(times)
        for name, rounds in times.items():
            # A proxy's full handshake goes in the row of its resumed one.
            row = rows.setdefault(PAIRS[name.removesuffix("-full")].title, [""] * 4)
            row[column : column + 2] = number(median(rounds)), str(ratios.get(name, ""))
    heads = ["Pair", "Again, µs", "Times as fast as TLS", "First, µs", "Times as fast as TLS"]
    return table("Connecting", heads, [[title, *cells] for title, cells in rows.items()])
