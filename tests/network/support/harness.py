"""Bridges for tests, and checks for what they need. The fixtures are in conftest.py."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.ovs import protocol_name
from anchor_mininet.process import wait_for

ROOT = Path(__file__).parents[3]
FIXTURES = ROOT / "tests/fixtures"


def unavailable(reason):
    """Skips the test, except in CI, which must run them all."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            unavailable(f"{program} is not installed; scripts/test installs it")


def sidecar_binary():
    """`anchor-sidecar`, which is built beside `anchor`."""
    return Path(anchor_binary()).resolve().with_name("anchor-sidecar")


def ryu_python():
    if "ANCHOR_RYU_PYTHON" not in os.environ:
        unavailable("Ryu is not installed; scripts/test installs it on Python up to 3.11")
    return os.environ["ANCHOR_RYU_PYTHON"]


def faketime_library():
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if not library:
        unavailable("libfaketime is not installed; scripts/test installs it")
    return str(library)


def require_etcd():
    require("etcd", "etcdctl")
    command = [anchor_binary(), "replica", "status", "--state", os.devnull]
    if "built without etcd" in subprocess.run(command, capture_output=True, text=True).stderr:
        unavailable("ANCHOR_BIN was built without the feature etcd")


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
