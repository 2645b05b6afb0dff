"""Network namespaces, and a LAN to join them."""

import ctypes
import os
import subprocess
from collections.abc import Callable
from typing import Any

from .process import Word, run

CLONE_NEWNET = 0x4000_0000
libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _current_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


class Namespace:
    """A network stack with loopback up.

    Sockets opened and programs started inside `with namespace:` belong to it, and stay there.
    """

    def __init__(self) -> None:
        self._outer = [_current_namespace()]
        _check(libc.unshare(CLONE_NEWNET))
        self._fd = _current_namespace()
        self.__exit__()
        self.ip = "127.0.0.1"
        self.port = ""
        self.run("ip", "link", "set", "lo", "up")

    def __enter__(self) -> "Namespace":
        self._outer.append(_current_namespace())
        _check(libc.setns(self._fd, CLONE_NEWNET))
        return self

    def __exit__(self, *_: object) -> None:
        outer = self._outer.pop()
        _check(libc.setns(outer, CLONE_NEWNET))
        os.close(outer)

    def close(self) -> None:
        os.close(self._fd)

    def run(self, *command: Word, **options: Any) -> str:
        with self:
            return run(*command, **options)

    def plug(self, outer_name: str, ip: str | None = None, name: str = "eth0") -> None:
        """Joins this namespace to the caller's with a veth pair, and gives its own end ip/24."""
        peer = ["peer", "name", name, "netns", f"/proc/{os.getpid()}/fd/{self._fd}"]
        run("ip", "link", "add", outer_name, "up", "type", "veth", *peer)
        # Open vSwitch's userspace datapath fills in no checksums.
        self.run("ethtool", "--offload", name, "tx", "off")
        self.run("ip", "link", "set", name, "up")
        if ip:
            self.ip = ip
            self.run("ip", "address", "add", f"{ip}/24", "dev", name)

    def pings(self, ip: str, timeout: int = 1) -> bool:
        with self:
            command = ["ping", "-c1", f"-W{timeout}", ip]
            return subprocess.run(command, capture_output=True).returncode == 0


class Lan:
    """A Linux bridge in the caller's namespace, which is 192.0.2.1 on it."""

    ip = "192.0.2.1"

    def __init__(self, namespace: Callable[[], Namespace]) -> None:
        self._namespace = namespace
        self._hosts = 1
        run("ip", "link", "add", "lan", "up", "type", "bridge")
        run("ip", "address", "add", f"{self.ip}/24", "dev", "lan")
        run("ethtool", "--offload", "lan", "tx", "off")

    def host(self) -> Namespace:
        """A new namespace on the bridge. Its `port` is the bridge's end of the cable."""
        self._hosts += 1
        host = self._namespace()
        host.port = f"lan{self._hosts}"
        host.plug(host.port, f"192.0.2.{self._hosts}")
        run("ip", "link", "set", host.port, "master", "lan")
        return host
