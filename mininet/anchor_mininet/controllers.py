"""Command lines that run unmodified controllers as learning switches, on one address only."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from .ovs import protocol_name
from .process import Failure

# Given the HOST:PORT to listen on, returns a command line.
Program = Callable[[str], list[str]]

APPS = Path(__file__).parent / "apps"


def _ryu_listen_options(address: str) -> list[str]:
    host, _, port = address.rpartition(":")
    return ["--ofp-listen-host", host, "--ofp-tcp-listen-port", port]


def ryu(version: str = "1.3", app: str | Path | None = None) -> Program:
    """Ryu, from the Python that ANCHOR_RYU_PYTHON names, with its own sample switch or `app`."""
    python = os.environ.get("ANCHOR_RYU_PYTHON", sys.executable)
    suffix = "" if version == "1.0" else "_" + version.replace(".", "")
    module = str(app or f"ryu.app.simple_switch{suffix}")
    manager = str(APPS / "ryu_manager.py")
    return lambda address: [python, manager, *_ryu_listen_options(address), module]


def os_ken(app: str | Path = APPS / "learning_switch.py") -> Program:
    """os-ken, with our learning switch, which follows the switch's version, or `app`."""
    return lambda address: ["osken-manager", *_ryu_listen_options(address), str(app)]


def ovs_testcontroller(version: str = "1.3") -> Program:
    """Open vSwitch's own test controller. It also takes a unix:PATH address."""

    def command(address: str) -> list[str]:
        host, _, port = address.rpartition(":")
        listen = f"p{address}" if address.startswith("unix:") else f"ptcp:{port}:{host}"
        options = ["--unixctl=none", "-vsyslog:off", "-O", protocol_name(version)]
        return ["ovs-testcontroller", *options, listen]

    return command


def pox(checkout: Path) -> Program:
    """POX, which speaks OpenFlow 1.0 only, from a checkout of github.com/noxrepo/pox."""
    script = checkout.resolve() / "pox.py"
    if not script.is_file():
        raise Failure(f"{script} does not exist; name a checkout of https://github.com/noxrepo/pox")

    def command(address: str) -> list[str]:
        host, _, port = address.rpartition(":")
        listen = ["openflow.of_01", f"--address={host}", f"--port={port}"]
        return [sys.executable, str(script), *listen, "forwarding.l2_learning"]

    return command
