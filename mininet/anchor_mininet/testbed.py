"""Open vSwitch at one end of a `Wan` and Ryu at the other, directly or through the sidecars."""

import re
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from .controllers import APPS, ryu
from .deployment import AnchorDaemon, Deployment
from .ovs import OpenVSwitch
from .process import PATIENCE, Daemon, Failure, Word, free_address, run
from .wan import FAR_IPS, Link, Wan

*CONTROLLER_IPS, ANCHOR_IP = FAR_IPS

# Starts a proxy that listens on the first address, and dials the second.
Proxy = Callable[[str, str], object]


class Event(NamedTuple):
    """A line of apps/witness.py. `at` is on the clock of `time.monotonic`."""

    kind: str
    dpid: int
    flows: int
    at: float


class Witness(Daemon):
    """Ryu, with an app that says what it sees."""

    def __init__(self, address: str, log_file: Path) -> None:
        self.address = address
        before = self._listeners()
        super().__init__(ryu(app=APPS / "witness.py")(address), log_file)
        self.wait_for("Ryu to listen", lambda: self._listeners() > before)

    def _listeners(self) -> int:
        return len(run("ss", "-Hlt", "src", self.address).splitlines())

    def events(self, since: float = 0) -> list[Event]:
        lines = re.findall(r"^witness (\w+) (\d+) (\d+) (\S+)\n", self.log(), re.MULTILINE)
        events = (Event(kind, int(dpid), int(flows), float(at)) for kind, dpid, flows, at in lines)
        return [event for event in events if event.at >= since]

    def connected(self, since: float) -> list[Event]:
        """The arrival of each switch that has come after `since`, and is still there."""
        last = {event.dpid: event for event in self.events(since) if event.kind in ("up", "down")}
        return [event for event in last.values() if event.kind == "up"]

    def answers(self, since: float) -> list[Event]:
        return [event for event in self.events(since) if event.kind in ("dumped", "pushed")]


class Testbed:
    """Bridges on the near host. The controllers and the anchor are on the far one.

    Call `start_controller`, then `connect`. Everything ends when `stack` closes.
    """

    def __init__(
        self, stack: ExitStack, directory: Path, link: Link, bridges: int, *, protected: bool
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.stack = stack
        self.directory = directory
        self.protected = protected
        # The paths of Unix sockets must be short.
        sockets = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.wan = Wan(stack, sockets, link)
        self.controllers: list[Witness] = []
        self.controller_sidecars: list[AnchorDaemon] = []
        self.switch_sidecar: AnchorDaemon | None = None
        self.deployment: Deployment | None = None
        self.bridges = [f"br{number}" for number in range(1, bridges + 1)]
        self._flows = 0
        self._settings: dict[str, int] = {}
        self._settings_since = 0
        self._ryus_started = 0

        with self.wan.near:
            self.ovs = OpenVSwitch(sockets / "ovs")
        stack.callback(self._stop_ovs)
        command: list[Word] = []
        for dpid, name in enumerate(self.bridges, 1):
            command += ["--", "add-br", name, "--", "set", "Bridge", name, "datapath_type=netdev"]
            command += ["fail_mode=secure", "protocols=OpenFlow13"]
            command += [
                f"other_config:datapath-id={dpid:016x}",
                "other_config:disable-in-band=true",
            ]
        self.ovs.vsctl(*command)

    def _stop_ovs(self) -> None:
        self.ovs.stop()
        (self.directory / "ovs-vswitchd.log").write_text(self.ovs.vswitchd.log())

    def restart_vswitchd(self) -> None:
        """Before `connect`, this has it take up a new environment or resolver."""
        self.ovs.vswitchd.stop()
        with self.wan.near:
            self.ovs.vswitchd.start()
        # This waits for ovs-vswitchd.
        self.ovs.vsctl("set", "Open_vSwitch", ".", f"external_ids:started={time.time_ns()}")

    def start_controller(self, proxy: Proxy | None = None) -> None:
        """Starts one more Ryu, behind `proxy` if there is one."""
        address = self._entrance(len(self.controllers))
        with self.wan.far:
            if proxy:
                hidden = free_address()
                proxy(address, hidden)
                address = hidden
            self.controllers.append(self._start_ryu(address))

    def _entrance(self, number: int) -> str:
        """Where a controller takes plain OpenFlow."""
        return f"127.0.0.1:{6643 + number}" if self.protected else f"{CONTROLLER_IPS[number]}:6653"

    def _start_ryu(self, address: str) -> Witness:
        self._ryus_started += 1
        started = Witness(address, self.directory / f"ryu{self._ryus_started}.log")
        self.stack.callback(started.kill)
        return started

    def connect(
        self,
        *,
        names: dict[str, str] | None = None,
        proxy: Proxy | None = None,
        **settings: int,
    ) -> float:
        """Connects every bridge, and returns how long that took.

        `names` gives host names to use for some far IP addresses, `proxy` goes in front of the
        bridges, and `settings` are columns of Open vSwitch's Controller table.
        """
        hosts = {ip: ip for ip in FAR_IPS} | (names or {})
        targets = [f"{hosts[ip]}:6653" for ip in CONTROLLER_IPS[: len(self.controllers)]]
        if self.protected:
            targets = [self._start_sidecars(f"{hosts[ANCHOR_IP]}:6650", targets)]
        if proxy:
            with self.wan.near:
                front = free_address()
                proxy(front, targets[0])
            targets = [front]

        self.ovs.appctl("vlog/set", "rconn:console:dbg")
        command: list[Word] = []
        for name in self.bridges:
            command += ["--", "set-controller", name, *(f"tcp:{target}" for target in targets)]
        started = time.monotonic()
        self.ovs.vsctl(*command)
        took = self.wait_connected(started)
        self._apply(settings)
        return took

    def _start_sidecars(self, anchor: str, controllers: list[str]) -> str:
        with self.wan.far:
            deployment = self.stack.enter_context(Deployment(self.directory, anchor))
            for number, address in enumerate(controllers):
                sidecar = deployment.add_controller(
                    f"c{number}",
                    self._entrance(number),
                    address=address,
                    enrol=["--priority", number + 1],
                    options=["--listen", f"{CONTROLLER_IPS[number]}:6653"],
                )
                sidecar.wait_log("linked to the anchor")
                self.controller_sidecars.append(sidecar)
            token = deployment.enrol("switch", "s1", f"--dpid=0x1..{len(self.bridges):#x}")
        self.deployment = deployment
        with self.wan.near:
            listen = free_address()
            self.switch_sidecar = deployment.sidecar("switch", token, listen, "--listen", listen)
        self.switch_sidecar.wait_log("linked to the anchor")
        return listen

    def _apply(self, settings: dict[str, int]) -> None:
        """Open vSwitch 3.1 applies these only to a connection that it already has."""
        if settings:
            columns = [f"{column}={value}" for column, value in settings.items()]
            rows = self.ovs.vsctl("--bare", "--columns=_uuid", "list", "Controller").split()
            commands = (["--", "set", "Controller", row, *columns] for row in rows)
            self.ovs.vsctl(*(word for command in commands for word in command))
        self._settings = settings
        self._settings_since = len(self.ovs.vswitchd.log())

    def _ovs_log(self) -> str:
        """What Open vSwitch has logged since `connect`."""
        return self.ovs.vswitchd.log()[self._settings_since :]

    def check_settings(self) -> None:
        """Fails if Open vSwitch has probed sooner, or backed off longer, than it was told to."""
        probe = self._settings.get("inactivity_probe", 5000)
        for idle in re.findall(r"idle (\d+) seconds, sending inactivity probe", self._ovs_log()):
            if probe == 0 or int(idle) * 1000 < probe:
                raise Failure(f"inactivity_probe={probe} has not taken hold: probed at {idle} s")
        backoff = self._settings.get("max_backoff", 8000)
        for pause in re.findall(r"waiting (\d+) seconds before reconnect", self._ovs_log()):
            if int(pause) * 1000 > backoff:
                raise Failure(f"max_backoff={backoff} has not taken hold: waited {pause} s")

    def drops(self) -> int:
        """How often a bridge has lost a connection, or failed to make one, since `connect`."""
        return len(re.findall(r"<->tcp:\S+: entering BACKOFF", self._ovs_log()))

    def check_unbroken(self) -> None:
        if self.drops():
            raise Failure("the connection was lost")

    def wait_connected(self, since: float, timeout: float = PATIENCE, controller: int = 0) -> float:
        """Returns how long after `since` the last bridge finished its OpenFlow handshake."""
        arrivals = self._wait_all(
            "connected", self.controllers[controller].connected, since, timeout
        )
        return max(event.at for event in arrivals) - since

    def _wait_all(
        self, what: str, events: Callable[[float], list[Event]], since: float, timeout: float
    ) -> list[Event]:
        deadline = time.monotonic() + timeout
        while len(seen := events(since)) < len(self.bridges):
            if time.monotonic() > deadline:
                raise Failure(f"{len(seen)} of {len(self.bridges)} {what} after {timeout:g} s")
            time.sleep(0.2)
        return seen

    def restart_controller(self) -> float:
        """Kills the first controller for 3 s and more. Returns when the next one listened."""
        self.controllers[0].kill()
        time.sleep(3)
        started = time.monotonic()
        with self.wan.far:
            self.controllers[0] = self._start_ryu(self.controllers[0].address)
        # A bridge may have been quicker than our look at the listener.
        return min([time.monotonic(), *(event.at for event in self.controllers[0].events(started))])

    def replace_controller(self) -> float:
        """Restarts the first controller in no time, and returns when. Ryu shares its port."""
        old = self.controllers[0]
        with self.wan.far:
            self.controllers[0] = self._start_ryu(old.address)
        killed = time.monotonic()
        old.kill()
        return killed

    def add_flows(self, kilobytes: int) -> None:
        """Gives each bridge flows that take 1,000 bytes each in a dump."""
        note = "00" * 918
        flows = "".join(f"metadata={number},actions=note:{note}\n" for number in range(kilobytes))
        for name in self.bridges:
            self.ovs.ofctl("add-flows", name, "-", stdin=flows)
        self._flows = kilobytes

    def ask_for_dumps(self, controller: int = 0) -> float:
        """Has a controller ask every bridge for its flows, and returns when."""
        asked = time.monotonic()
        self.controllers[controller].process.send_signal(signal.SIGUSR1)
        return asked

    def wait_dumps(self, asked: float, timeout: float = PATIENCE, controller: int = 0) -> float:
        """Returns how long after `asked` the last dump was whole."""
        dumps = self._wait_answers(controller, asked, timeout)
        for dump in dumps:
            if dump.flows != self._flows:
                raise Failure(f"a dump had {dump.flows} flows of {self._flows}")
        return max(dump.at for dump in dumps) - asked

    def _wait_answers(self, controller: int, asked: float, timeout: float) -> list[Event]:
        witness = self.controllers[controller]

        def answers(since: float) -> list[Event]:
            if any(event.kind == "down" for event in witness.events(since)):
                raise Failure("the connection was lost")
            return witness.answers(since)

        return self._wait_all("answered", answers, asked, timeout)

    def push_flows(self, timeout: float) -> float:
        """Has the controller send 8 MB of flows, and returns how long it took to install them."""
        asked = time.monotonic()
        self.controllers[0].process.send_signal(signal.SIGUSR2)
        answers = self._wait_answers(0, asked, timeout)
        for answer in answers:
            totals = self.ovs.ofctl("dump-aggregate", f"br{answer.dpid}")
            if f"flow_count={answer.flows}" not in totals.split():
                raise Failure(f"a bridge lacks some of {answer.flows} flows")
        return max(answer.at for answer in answers) - asked

    def dump(self, timeout: float = PATIENCE, controller: int = 0) -> float:
        return self.wait_dumps(self.ask_for_dumps(controller), timeout, controller)
