"""The memory that a relay keeps for a connection which was busy and is now idle."""

import time
from contextlib import ExitStack

from ..figures import number, table
from ..load import Load, start_pairs
from ..machine import resident_kib
from ..pairs import PAIRS, TLS
from ..setting import Setting, sized

CONNECTIONS = sized(1000, short=20)

# KiB for each connection, on the controller's side and on the switch's.
Data = dict[str, list[float]]


def measure(setting: Setting) -> Data:
    data: Data = {}
    for name in setting.chosen([*TLS, "anchor"]):
        with ExitStack() as stack:
            pair = start_pairs([name], setting, stack)[name]
            before = [resident_kib(relay) for relay in pair.relays]
            Load(pair, CONNECTIONS, 16).sample()
            time.sleep(1)
            data[name] = [
                (resident_kib(relay) - kib) / CONNECTIONS
                for relay, kib in zip(pair.relays, before, strict=True)
            ]
    return data


def report(data: Data) -> str:
    heads = ["Pair", "Controller's side, KiB", "Switch's side, KiB"]
    rows = [[PAIRS[name].title, *map(number, sides)] for name, sides in data.items()]
    return table("An idle channel", heads, rows)
