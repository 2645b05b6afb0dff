"""An Open vSwitch of one's own, which shares nothing with the machine's."""

import os
import re
from datetime import datetime
from pathlib import Path

from .process import Daemon, Word, run

ALL_VERSIONS = ",".join(f"OpenFlow1{minor}" for minor in range(6))

# Log to standard error only, and to the millisecond, which by default only log files do.
LOG_OPTIONS = [
    "-vsyslog:off",
    "-vconsole:info",
    "-vPATTERN:console:%D{%Y-%m-%dT%H:%M:%S.###Z}|%05N|%c|%p|%m",
]


def has_kernel_datapath() -> bool:
    """Whether the module is loaded. Loading it would outlast us, so that is left to the user."""
    return Path("/sys/module/openvswitch").is_dir()


class OpenVSwitch:
    """ovsdb-server and ovs-vswitchd, with all their files in `directory`.

    Bridges are network interfaces, so run at most one in a network namespace. Other programs
    reach this one when their environment includes `variables`.
    """

    def __init__(self, directory: Path, kernel: bool = False) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.kernel = kernel
        self.variables = {
            f"OVS_{kind}DIR": str(directory) for kind in ("RUN", "DB", "LOG", "SYSCONF")
        }
        self.env = {**os.environ, **self.variables}

        database, socket = directory / "conf.db", directory / "db.sock"
        self.run("ovsdb-tool", "create", database)
        self.ovsdb = self._start("ovsdb-server", database, f"--remote=punix:{socket}")
        self.ovsdb.wait_listening(f"unix:{socket}")
        self.vsctl("--no-wait", "init")
        self.vswitchd = self._start("ovs-vswitchd", *([] if kernel else ["--disable-system"]))

    def _start(self, program: str, *arguments: Word) -> Daemon:
        command = [program, *arguments, "--pidfile", *LOG_OPTIONS]
        return Daemon(command, self.directory / f"{program}.log", self.env)

    def run(self, *command: Word, stdin: str = "") -> str:
        return run(*command, stdin=stdin, env=self.env)

    def vsctl(self, *arguments: Word) -> str:
        return self.run("ovs-vsctl", *arguments).strip()

    def ofctl(self, *arguments: Word, stdin: str = "") -> str:
        return self.run("ovs-ofctl", "-O", ALL_VERSIONS, *arguments, stdin=stdin)

    def appctl(self, *arguments: Word) -> str:
        return self.run("ovs-appctl", *arguments)

    def connects(self, bridge: str) -> list[float]:
        """When the bridge has had a controller's HELLO, in seconds since 1970."""
        return self._logged(bridge, "connected$")

    def disconnects(self, bridge: str) -> list[float]:
        """When the bridge has lost a controller, in seconds since 1970."""
        return self._logged(bridge, "connection (?:closed|dropped)|no response")

    def _logged(self, bridge: str, event: str) -> list[float]:
        # The log is exact; the database's `is_connected` lags by up to 5 s.
        line = rf"^(\S+)Z\|\d+\|rconn\|\w+\|{re.escape(bridge)}<->(?:tcp|unix):\S+: (?:{event})"
        stamps = re.findall(line, self.vswitchd.log(), re.MULTILINE)
        return [datetime.fromisoformat(f"{stamp}+00:00").timestamp() for stamp in stamps]

    def forget_learned_flows(self, bridge: str) -> None:
        """Deletes the flows that match an input port, so that traffic needs the controller again.

        The table-miss flow stays: without it, traffic would stop even with a controller.
        """
        for port in self.vsctl("list-ports", bridge).split():
            self.ofctl("del-flows", bridge, f"in_port={port}")
        self.appctl("revalidator/purge")

    def stop(self) -> None:
        self.vswitchd.stop()
        self.ovsdb.stop()


def protocol_name(version: str) -> str:
    """Open vSwitch's name for an OpenFlow version such as "1.3"."""
    return "OpenFlow" + version.replace(".", "")
