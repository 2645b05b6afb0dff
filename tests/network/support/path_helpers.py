"""What some of path_cases.py put beside the path: a resolver, a shy peer, a frozen host."""

import os
import select
import signal
import socket
import struct
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from anchor_mininet.namespaces import libc
from anchor_mininet.process import Failure, run
from anchor_mininet.testbed import ANCHOR_IP, CONTROLLER_IPS
from emulated import endpoint

CLONE_NEWNS = 0x2_0000
A, AAAA = 1, 28

NAMES = {CONTROLLER_IPS[0]: "c0.example", ANCHOR_IP: "anchor.example"}


def in_background(work, *arguments):
    """Runs until its socket is shut down. The thread keeps the caller's network namespace."""

    def quietly():
        with suppress(OSError):
            work(*arguments)

    threading.Thread(target=quietly, daemon=True).start()


def close_at_end(stack, listener):
    def close():
        with listener, suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)

    stack.callback(close)


class Resolver:
    """Serves NAMES from the far host, to the programs that this thread starts from now on.

    The near host gets its answers after `delay` seconds, and is also told of `ipv6`.
    """

    def __init__(self, bed, delay=0, ipv6=None):
        self.near_ip, self.delay, self.ipv6 = bed.wan.near.ip, delay, ipv6
        with bed.wan.far:
            self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((ANCHOR_IP, 53))
        close_at_end(bed.stack, self.socket)
        in_background(self._serve)

        configuration = bed.directory / "resolv.conf"
        configuration.write_text(f"nameserver {ANCHOR_IP}\n")
        if libc.unshare(CLONE_NEWNS):
            raise Failure("cannot make a mount namespace")
        run("mount", "--make-rprivate", "/")
        run("mount", "--bind", configuration, "/etc/resolv.conf")
        bed.stack.callback(run, "umount", "/etc/resolv.conf")
        bed.restart_vswitchd()

    def _serve(self):
        while (received := self.socket.recvfrom(512))[0]:
            query, client = received
            is_near = client[0] == self.near_ip
            answer = self._answer(query, self.ipv6 if is_near else None)
            send = [self.socket.sendto, answer, client]
            threading.Timer(self.delay if is_near else 0, in_background, send).start()

    @staticmethod
    def _answer(query, ipv6):
        question = query[12 : query.index(0, 12) + 5]
        first_label = question[1 : 1 + question[0]].decode().lower()
        ip = next((ip for ip, name in NAMES.items() if name.startswith(f"{first_label}.")), None)
        kind = int.from_bytes(question[-4:-2], "big")
        data = b""
        if ip and kind == A:
            data = socket.inet_aton(ip)
        elif ip and kind == AAAA and ipv6:
            data = socket.inet_pton(socket.AF_INET6, ipv6)
        header = query[:2] + struct.pack(">5H", 0x8180, 1, bool(data), 0, 0)
        record = struct.pack(">HHHIH", 0xC00C, kind, 1, 300, len(data)) + data
        return header + question + (record if data else b"")


def speaks_second(stack, shy_end):
    """A proxy that holds back what the "switch" or the "controller" says until the other speaks."""

    def carry(switch, target):
        with switch, socket.create_connection(endpoint(target)) as controller:
            shy, other = (switch, controller) if shy_end == "switch" else (controller, switch)
            held = b""
            may_speak = False
            while True:
                source = select.select([shy, other], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if source is shy:
                    held += data
                else:
                    shy.sendall(data)
                    may_speak = True
                if may_speak:
                    other.sendall(held)
                    held = b""

    def serve(listener, target):
        while True:
            in_background(carry, listener.accept()[0], target)

    def start(address, target):
        listener = socket.create_server(endpoint(address))
        close_at_end(stack, listener)
        in_background(serve, listener, target)

    return start


@contextmanager
def frozen(*daemons):
    """Stops these daemons for a while. Any may be None."""
    processes = [daemon.process for daemon in daemons if daemon]
    for process in processes:
        process.send_signal(signal.SIGSTOP)
    yield
    for process in processes:
        process.send_signal(signal.SIGCONT)


class WallClock:
    """A wall clock for the programs that are started with `variables`."""

    def __init__(self, file):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        if not library:
            raise Failure("libfaketime is not installed")
        self.file = file
        self.shift(days=0)
        self.variables = {
            "LD_PRELOAD": os.fspath(library),
            "FAKETIME_TIMESTAMP_FILE": os.fspath(file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def shift(self, days):
        self.file.with_suffix(".new").write_text(f"{days:+}d")
        self.file.with_suffix(".new").replace(self.file)
