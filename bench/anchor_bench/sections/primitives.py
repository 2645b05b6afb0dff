"""The generators, and one box sealed or opened under a new key."""

import json

from anchor_mininet.process import run

from ..figures import table, with_spread
from ..pairs import load_program
from ..setting import Setting

Data = dict[str, list[float]]


def measure(_: Setting) -> Data:
    return dict(json.loads(run(load_program(), "primitives")))


def report(data: Data) -> str:
    rows = [[name, with_spread(samples)] for name, samples in data.items()]
    return table("Keys and boxes", ["Operation", "ns"], rows)
