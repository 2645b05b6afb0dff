"""A named service beside the TLS proxies: a bulk stream, and a database's first snapshot."""

import json
import os
import socket
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median

from anchor_mininet.deployment import Deployment, anchor_binary
from anchor_mininet.process import PATIENCE, Daemon, Failure, Word, free_address, run

from ..figures import number, table, with_spread
from ..machine import Seat, cpu_seconds, pin
from ..pairs import PAIRS, TLS, Pair, over_tls
from ..setting import Setting, say, sized

MB = 1_000_000
BULK_MB = sized(200, short=2)
SNAPSHOT_MB = sized(50, short=1)
# About the size of a logical flow with a long match.
ROW_BYTES = 1000
# As OVN has it: the server speaks TLS to the offering sidecar.
WITH_TLS_LEG = "anchor-tls"
TITLES = {name: kind.title for name, kind in PAIRS.items()}
TITLES[WITH_TLS_LEG] = "ANCHOR, `--identify NAME=tls`"

Sample = dict[str, float]
ByPair = dict[str, list[Sample]]
Data = dict[str, ByPair]


def start_pair(name: str, setting: Setting, stack: ExitStack, server: str) -> Pair:
    """The pair of that name before `server`, with the sidecars carrying a service."""
    if name not in ("anchor", WITH_TLS_LEG):
        return Pair(name, setting, stack, server)
    pair = Pair("direct", setting, stack, server)
    pair.address = free_address()
    deployment = stack.enter_context(Deployment(pair.directory))
    deployment.manage("group", "set", "default", "--allow-service", "db")
    controller = deployment.enrol("controller", "c0", "--address", pair.middle)
    switch = deployment.enrol("switch", "s1", "--no-openflow")
    options: list[Word] = ["--no-openflow", "--threads", pair.threads]
    offer = [f"--offer=db={server}", *["--identify=db=tls"] * (name == WITH_TLS_LEG)]
    pair.relays = [
        deployment.sidecar("controller", controller, pair.middle, *offer, *options),
        deployment.sidecar("switch", switch, pair.address, f"--reach=db={pair.address}", *options),
    ]
    for relay, seat in zip(pair.relays, (Seat.CONTROLLER_RELAY, Seat.SWITCH_RELAY), strict=True):
        pin(relay, seat, pair.threads)
    return pair


def download(pair: Pair, request: bytes, end: bytes, check: bool = False) -> Sample:
    """Reads until the stream ends in `end`. Only with `check` does it spend time on a checksum."""
    host, _, port = pair.address.rpartition(":")
    buffer, tail, size, checksum, first = memoryview(bytearray(MB)), b"", 0, 0, 0.0
    cpu, started = sum(map(cpu_seconds, pair.relays)), time.perf_counter()
    with socket.create_connection((host, int(port)), PATIENCE) as client:
        client.sendall(request)
        while end not in tail:
            if not (count := client.recv_into(buffer)):
                raise Failure(f"the stream ended after {size} bytes")
            first = first or time.perf_counter()
            size += count
            tail = (tail + buffer[max(count - 100, 0) : count])[-100:]
            checksum = zlib.crc32(buffer[:count], checksum) if check else 0
        ended = time.perf_counter()
    return {
        "bytes": size,
        "checksum": checksum,
        "seconds": ended - started,
        "mb_per_second": size / MB / (ended - first),
        "cpu_ms_per_mb": (sum(map(cpu_seconds, pair.relays)) - cpu) * 1000 / (size / MB),
    }


def rates(by_pair: ByPair) -> dict[str, list[float]]:
    return {name: [s["mb_per_second"] for s in samples] for name, samples in by_pair.items()}


def start_pairs(setting: Setting, stack: ExitStack, server: str) -> dict[str, Pair]:
    names = setting.chosen(["direct", *TLS, "anchor"], ["relay"])
    return {name: start_pair(name, setting, stack, server) for name in names}


def compare(
    setting: Setting, pairs: dict[str, Pair], fetch: Callable[[Pair, bool], Sample]
) -> ByPair:
    names = list(pairs)
    warm = [fetch(pair, True) for pair in pairs.values()]
    if len({(sample["bytes"], sample["checksum"]) for sample in warm}) > 1:
        raise Failure("the pairs delivered different bytes")
    samples: ByPair = {name: [] for name in names}
    for name in setting.turns(names, lambda: over_tls(rates(samples)).values()):
        samples[name].append(fetch(pairs[name], False))
    return samples


def bulk(setting: Setting, stack: ExitStack) -> ByPair:
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(PATIENCE)
    threads = stack.enter_context(ThreadPoolExecutor(1))
    block, end = os.urandom(MB), os.urandom(32)

    def send() -> None:
        with listener.accept()[0] as client:
            client.settimeout(PATIENCE)
            client.recv(1)
            for _ in range(BULK_MB):
                client.sendall(block)
            client.sendall(end)

    def fetch(pair: Pair, check: bool) -> Sample:
        sent = threads.submit(send)
        sample = download(pair, b"?", end, check)
        sent.result()
        return sample

    server = f"127.0.0.1:{listener.getsockname()[1]}"
    return compare(setting, start_pairs(setting, stack, server), fetch)


def snapshot(setting: Setting, stack: ExitStack) -> ByPair:
    directory, server = setting.new_directory(), free_address()
    tables = {"Flow": {"columns": {"match": {"type": "string"}}}}
    (directory / "schema").write_text(json.dumps({"name": "Bench", "tables": tables}))
    run("ovsdb-tool", "create", directory / "db", directory / "schema")
    host, _, port = server.rpartition(":")
    options = [f"--remote=ptcp:{port}:{host}", f"--unixctl={directory}/ctl", "-vsyslog:off"]
    pairs = start_pairs(setting, stack, server)
    if "anchor" in pairs:
        tls_server = free_address()
        pairs[WITH_TLS_LEG] = pair = start_pair(WITH_TLS_LEG, setting, stack, tls_server)
        run(anchor_binary(), "tls", "export", directory, "--state", pair.directory / "c0-sidecar")
        options += [f"--remote=pssl:{tls_server.rpartition(':')[2]}:{host}"]
        options += [f"--{part}={directory}/server.pem" for part in ("private-key", "certificate")]
        options += [f"--ca-cert={directory}/ca.pem"]
    database = Daemon(["ovsdb-server", directory / "db", *options], directory / "log")
    stack.callback(database.kill)
    database.wait_listening(server)

    def call(method: str, *parameters: object) -> bytes:
        """The answer to the echo marks the end of the answer before it."""
        calls = [(method, ["Bench", *parameters]), ("echo", ["the end"])]
        return "".join(json.dumps({"id": 0, "method": m, "params": p}) for m, p in calls).encode()

    # A row's UUID and punctuation take 64 bytes of the snapshot.
    matches = (
        os.urandom((ROW_BYTES - 64) // 2).hex() for _ in range(SNAPSHOT_MB * MB // ROW_BYTES)
    )
    rows = ({"op": "insert", "table": "Flow", "row": {"match": match}} for match in matches)
    download(Pair("direct", setting, stack, server), call("transact", *rows), b"the end")
    monitor = call("monitor_cond", "all", {"Flow": [{"columns": ["match"]}]})

    def fetch(pair: Pair, check: bool) -> Sample:
        sample = download(pair, monitor, b"the end", check)
        if sample["bytes"] < 0.99 * SNAPSHOT_MB * MB:
            raise Failure(f"the snapshot has only {sample['bytes']} bytes: {database.log()}")
        return sample

    return compare(setting, pairs, fetch)


CASES = {
    "bulk": (f"A stream of {BULK_MB} MB", bulk),
    "snapshot": (f"A snapshot of {SNAPSHOT_MB} MB from ovsdb-server", snapshot),
}


def measure(setting: Setting) -> Data:
    data: Data = {}
    for case, (title, measure_case) in CASES.items():
        say(title)
        with ExitStack() as stack:
            data[case] = measure_case(setting, stack)
    return data


def _table(title: str, by_pair: ByPair) -> str:
    speeds = rates(by_pair)
    ratios = over_tls(speeds)
    rows = []
    for name, samples in by_pair.items():
        seconds, cpu = (median(s[key] for s in samples) for key in ("seconds", "cpu_ms_per_mb"))
        figures = [with_spread(speeds[name]), str(ratios.get(name, "")), number(seconds * 1000)]
        rows.append([TITLES[name], *figures, number(cpu) if cpu else ""])
    return table(title, ["Pair", "MB/s", "Over TLS", "From the dial, ms", "CPU, ms/MB"], rows)


def report(data: Data) -> str:
    return "\n\n".join(_table(CASES[case][0], by_pair) for case, by_pair in data.items())
