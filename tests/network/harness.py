"""Network namespaces and bridges for tests. The fixtures that hand them out are in conftest.py."""

import ctypes
import os
import shutil
import subprocess

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.ovs import protocol_name
from anchor_mininet.process import run, wait_for

CLONE_NEWNET = 0x4000_0000
libc = ctypes.CDLL(None, use_errno=True)


def unavailable(reason):
    """Skips the test, except in CI, which must run them all."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            unavailable(f"{program} is not installed; scripts/test installs it")


def ryu_python():
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        unavailable("Ryu is not installed; scripts/test installs it on Python up to 3.11")
    return os.environ["ANCHOR_RYU_PYTHON"]


def require_etcd():
    require("etcd", "etcdctl")
    command = [anchor_binary(), "replica", "status", "--state", os.devnull]
    if "built without etcd" in subprocess.run(command, capture_output=True, text=True).stderr:
        unavailable("ANCHOR_BIN was built without the feature etcd")


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _current_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


class Namespace:
    """A network stack with loopback up.

    Sockets opened and programs started inside `with namespace:` belong to it, and stay there.
    """

    def __init__(self):
        self._outer = [_current_namespace()]
        _check(libc.unshare(CLONE_NEWNET))
        self._fd = _current_namespace()
        self.__exit__()
        self.ip = None
        self.run("ip", "link", "set", "lo", "up")

    def __enter__(self):
        self._outer.append(_current_namespace())
        _check(libc.setns(self._fd, CLONE_NEWNET))
        return self

    def __exit__(self, *_):
        outer = self._outer.pop()
        _check(libc.setns(outer, CLONE_NEWNET))
        os.close(outer)

    def close(self):
        os.close(self._fd)

    def run(self, *command, **options):
        with self:
            return run(*command, **options)

    def plug(self, outer_name, ip=None, name="eth0"):
        """Joins this namespace to the caller's with a veth pair, and gives its own end ip/24."""
        peer = ["peer", "name", name, "netns", f"/proc/{os.getpid()}/fd/{self._fd}"]
        run("ip", "link", "add", outer_name, "up", "type", "veth", *peer)
        # Open vSwitch's userspace datapath fills in no checksums.
        self.run("ethtool", "--offload", name, "tx", "off")
        self.run("ip", "link", "set", name, "up")
        if ip:
            self.ip = ip
            self.run("ip", "address", "add", f"{ip}/24", "dev", name)

    def pings(self, ip, timeout=1):
        with self:
            command = ["ping", "-c1", f"-W{timeout}", ip]
            return subprocess.run(command, capture_output=True).returncode == 0


class Lan:
    """A Linux bridge in the test's namespace, which is 192.0.2.1 on it."""

    ip = "192.0.2.1"

    def __init__(self, namespace):
        self._namespace = namespace
        self._hosts = 1
        run("ip", "link", "add", "lan", "up", "type", "bridge")
        run("ip", "address", "add", f"{self.ip}/24", "dev", "lan")
        run("ethtool", "--offload", "lan", "tx", "off")

    def host(self):
        """A new namespace on the bridge. Its `port` is the bridge's end of the cable."""
        self._hosts += 1
        host = self._namespace()
        host.port = f"lan{self._hosts}"
        host.plug(host.port, f"192.0.2.{self._hosts}")
        run("ip", "link", "set", host.port, "master", "lan")
        return host


class Bridge:
    """An Open vSwitch bridge in fail_mode=secure, with two hosts on ports 1 and 2."""

    def __init__(self, ovs, namespace, name, dpid, version="1.3"):
        self.ovs, self.name, self.dpid = ovs, name, dpid
        self.hosts = [namespace(), namespace()]
        command = ["add-br", name, "--", "set", "Bridge", name, "datapath_type=netdev"]
        command += ["fail_mode=secure", f"protocols={protocol_name(version)}"]
        command += [f"other_config:datapath-id={dpid:016x}"]
        for number, host in enumerate(self.hosts, 1):
            port = f"{name}-eth{number}"
            host.plug(port, f"198.51.100.{number}")
            command += ["--", "add-port", name, port]
            command += ["--", "set", "Interface", port, f"ofport_request={number}"]
        ovs.vsctl(*command)

    def dial(self, *addresses, **columns):
        """Sets the controllers, each HOST:PORT or unix:PATH, with these Controller columns."""
        columns = {"max_backoff": 1000, "connection_mode": "out-of-band", **columns}
        settings = [f"{key}={value}" for key, value in columns.items()]
        command = []
        for number, address in enumerate(addresses):
            target = address if address.startswith("unix:") else f"tcp:{address}"
            command += ["--", f"--id=@c{number}", "create", "Controller", f'target="{target}"']
            command += settings
        rows = ",".join(f"@c{number}" for number in range(len(addresses)))
        self.ovs.vsctl(*command, "--", "set", "Bridge", self.name, f"controller=[{rows}]")

    def connects(self):
        return self.ovs.connects(self.name)

    def disconnects(self):
        return self.ovs.disconnects(self.name)

    def flows(self):
        return self.ovs.ofctl("--no-stats", "dump-flows", self.name).splitlines()

    def is_controlled(self):
        """Whether a ping crosses the bridge with no learned flow to help it."""
        self.ovs.forget_learned_flows(self.name)
        self.hosts[0].run("ip", "neighbour", "flush", "all")
        return self.hosts[0].pings(self.hosts[1].ip)

    def wait_controlled(self):
        wait_for(f"a controller to forward pings on {self.name}", self.is_controlled)
