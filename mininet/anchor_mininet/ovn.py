"""An OVN of one's own, with a network namespace for each host and each virtual machine."""

import os
import re
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from .namespaces import Lan, Namespace
from .ovs import LOG_OPTIONS, OpenVSwitch
from .process import Daemon, Failure, Word, run, wait_for

SCHEMAS = Path("/usr/share/ovn")
SOUTHBOUND = "OVN_Southbound"


class Logged(NamedTuple):
    """An event in ovn-controller's log: when, in seconds since 1970, and on which remote."""

    time: float
    remote: str


class Host:
    """A host on the LAN, whose files are in `directory`. Its programs end when `stack` closes."""

    def __init__(self, name: str, directory: Path, net: Namespace, stack: ExitStack) -> None:
        self.name, self.net, self.stack = name, net, stack
        # A name may be a UUID, and the path of a Unix socket must be short.
        self.directory = directory / name[:8]
        self.directory.mkdir(parents=True)
        self.variables = {f"{suite}_RUNDIR": str(self.directory) for suite in ("OVS", "OVN")}

    def run(self, *command: Word) -> str:
        return self.net.run(*command, env=os.environ | self.variables).strip()

    def sbctl(self, remotes: str, *arguments: Word) -> str:
        """Runs ovn-sbctl until it connects. It tries each remote once, even during an election."""

        def attempt() -> list[str] | None:
            try:
                return [self.run("ovn-sbctl", f"--db={remotes}", *arguments)]
            except Failure as failure:
                if "database connection failed" in str(failure):
                    return None
                raise

        return wait_for(f"a database at {remotes}", attempt)[0]

    def start(self, name: str, *command: Word) -> Daemon:
        with self.net:
            log = self.directory / f"{name}.log"
            words: list[Word] = ["env", "--chdir", self.directory, *command, *LOG_OPTIONS]
            daemon = Daemon(words, log, os.environ | self.variables)
        self.stack.callback(daemon.kill)
        return daemon

    def serve(self, database: str, *options: Word) -> Daemon:
        """Starts ovsdb-server on DATABASE.db, with its sockets where OVN's commands look."""
        stem = self.directory / database
        sockets = [f"--remote=punix:{stem}.sock", f"--unixctl={stem}.ctl"]
        server = self.start(database, "ovsdb-server", f"{stem}.db", *sockets, *options)
        with self.net:
            server.wait_listening(f"unix:{stem}.sock")
        return server


class Central(Host):
    """A host of the southbound database."""

    def start_database(self, cluster: "list[Central] | None") -> None:
        """Starts it as ovn-ctl does: its listeners and certificates are named in its own tables."""
        file, schema = self.directory / "ovnsb_db.db", SCHEMAS / "ovn-sb.ovsschema"
        raft = f"tcp:{self.net.ip}:6644"
        if not cluster:
            run("ovsdb-tool", "create", file, schema)
        elif self is cluster[0]:
            run("ovsdb-tool", "create-cluster", file, schema, raft)
        else:
            first = f"tcp:{cluster[0].net.ip}:6644"
            run("ovsdb-tool", "join-cluster", file, SOUTHBOUND, raft, first)
        columns = ["private_key", "certificate", "ca_cert", "ssl_protocols"]
        self.database = self.serve(
            "ovnsb_db",
            f"--remote=db:{SOUTHBOUND},SB_Global,connections",
            *(f"--{column.replace('_', '-')}=db:{SOUTHBOUND},SSL,{column}" for column in columns),
        )
        self.socket = f"unix:{self.directory}/ovnsb_db.sock"
        self.wait_in_cluster()

    def wait_in_cluster(self) -> None:
        self.run("ovsdb-client", "wait", self.socket, SOUTHBOUND, "connected")

    def is_leader(self) -> bool:
        control = self.directory / "ovnsb_db.ctl"
        return "Role: leader" in self.run("ovs-appctl", "-t", control, "cluster/status", SOUTHBOUND)


class Chassis(Host):
    """A hypervisor with one virtual machine, `vm`. Geneve runs on the userspace datapath."""

    def start_switch(self, vm: Namespace, vm_ip: str, user: str | None) -> None:
        self.vm = vm
        with self.net:
            self.ovs = OpenVSwitch(self.directory)
            self.stack.callback(self.ovs.stop)
            vm.plug("vm", vm_ip)
        self.mac = vm.run("ip", "-brief", "link", "show", "eth0").split()[2]
        # That datapath sends tunnel packets only through a bridge that has the host's address.
        # The kernel sees eth0's packets too, and must leave them to the bridge.
        self.run("ip", "address", "flush", "eth0")
        self.run("ip", "link", "set", "eth0", "arp", "off")
        self.run("sysctl", "-w", "net.ipv4.conf.eth0.rp_filter=1")
        for bridge, port in (("br-phy", "eth0"), ("br-int", "vm")):
            netdev = ["--", "set", "Bridge", bridge, "datapath_type=netdev"]
            self.ovs.vsctl("add-br", bridge, *netdev, "--", "add-port", bridge, port)
        self.ovs.vsctl("set", "Interface", "vm", f"external_ids:iface-id={self.name}-vm")
        self.run("ip", "address", "add", f"{self.net.ip}/24", "dev", "br-phy")
        self.run("ip", "link", "set", "br-phy", "up")
        self.configure(
            system_id=self.name,
            ovn_encap_type="geneve",
            ovn_encap_ip=self.net.ip,
            ovn_bridge_datapath_type="netdev",
        )
        options = ["--pidfile"]
        if user:
            run("chown", "--recursive", user, self.directory)
            options.append(f"--user={user}")
        self.controller = self.start("ovn-controller", "ovn-controller", *options)

    def configure(self, **settings: Word) -> None:
        """Sets ovn-controller's settings. An underscore in a name stands for a hyphen."""
        pairs = [f'external_ids:{key.replace("_", "-")}="{settings[key]}"' for key in settings]
        self.ovs.vsctl("set", "Open_vSwitch", ".", *pairs)

    def connections(self) -> list[Logged]:
        """The southbound connections that ovn-controller has made, in order."""
        return self._logged("connected$")

    def disconnections(self) -> list[Logged]:
        return self._logged("connection (?:closed|dropped)|no response")

    def _logged(self, event: str) -> list[Logged]:
        line = rf"^(\S+)Z\|\d+\|reconnect\|\w+\|(\S+): (?:{event})"
        return [
            Logged(datetime.fromisoformat(f"{stamp}+00:00").timestamp(), remote)
            for stamp, remote in re.findall(line, self.controller.log(), re.MULTILINE)
            if not remote.endswith("/db.sock")
        ]

    def remote(self) -> str | None:
        """The remote that ovn-controller is using."""
        return self.connections()[-1].remote if self.is_connected() else None

    def is_connected(self) -> bool:
        return self.run("ovn-appctl", "-t", "ovn-controller", "connection-status") == "connected"

    def applied(self) -> tuple[int, float]:
        """The last change whose flows are installed here, and when, in seconds since 1970."""
        keys = ["external_ids:ovn-nb-cfg", "external_ids:ovn-nb-cfg-ts"]
        values = self.ovs.vsctl("--if-exists", "get", "Bridge", "br-int", *keys)
        number, milliseconds = [*map(int, re.findall(r"\d+", values)), 0, 0][:2]
        return number, milliseconds / 1000

    def wait_applied(self, change: int) -> float:
        """Returns when this chassis installed the flows of `change`."""
        what = f"{self.name} to apply change {change}"
        self.controller.wait_for(what, lambda: self.applied()[0] >= change)
        return self.applied()[1]

    def knows_of(self, other: "Chassis") -> bool:
        """Whether it has a tunnel to `other`, as it does once it has read that chassis's row."""
        return bool(self.ovs.vsctl("find", "Interface", f"options:remote_ip={other.net.ip}"))

    def wait_pings(self, other: "Chassis") -> None:
        wait_for(f"{self.name}'s VM to reach {other.name}'s", lambda: self.vm.pings(other.vm.ip))


class Ovn:
    """A southbound database of `members` hosts, ovn-northd, and one logical switch.

    The database has no listener on the network yet. The caller's namespace becomes the LAN.
    """

    def __init__(self, directory: Path, stack: ExitStack, members: int = 1) -> None:
        self.directory, self.stack = directory, stack
        self.lan = Lan(self.namespace)
        self._machines = self._changes = 0
        self.centrals = [
            Central(f"central{number}", directory, self.lan.host(), stack)
            for number in range(1, members + 1)
        ]
        for central in self.centrals:
            central.start_database(self.centrals if members > 1 else None)
        self._southbound = ",".join(central.socket for central in self.centrals)

        self._north = north = self.centrals[0]
        run("ovsdb-tool", "create", north.directory / "ovnnb_db.db", SCHEMAS / "ovn-nb.ovsschema")
        north.serve("ovnnb_db")
        self.sbctl("init")
        self.nbctl("ls-add", "net0")
        north.start("ovn-northd", "ovn-northd", f"--ovnsb-db={self._southbound}")

    def namespace(self) -> Namespace:
        made = Namespace()
        self.stack.callback(made.close)
        return made

    def nbctl(self, *arguments: Word) -> str:
        return self._north.run("ovn-nbctl", *arguments)

    def sbctl(self, *arguments: Word) -> str:
        return self._north.sbctl(self._southbound, *arguments)

    def listen(self, target: str, *columns: str) -> None:
        """Adds a listener to every member, such as ptcp:6642."""
        create = ["--id=@c", "create", "Connection", f'target="{target}"', *columns]
        self.sbctl("--", *create, "--", "add", "SB_Global", ".", "connections", "@c")

    def add_chassis(self, name: str, user: str | None = None) -> Chassis:
        """A chassis whose VM is on the logical switch. It has no `ovn-remote` yet.

        With `user`, as USER:GROUP, ovn-controller gives up root as it does on Red Hat.
        """
        self._machines += 1
        chassis = Chassis(name, self.directory, self.lan.host(), self.stack)
        chassis.start_switch(self.namespace(), f"198.51.100.{self._machines}", user)
        port, addresses = f"{name}-vm", f"{chassis.mac} {chassis.vm.ip}"
        self.nbctl("lsp-add", "net0", port, "--", "lsp-set-addresses", port, addresses)
        return chassis

    def change(self, *command: Word) -> int:
        """Runs ovn-nbctl's `command`, if any, and returns a number for `Chassis.wait_applied`."""
        self._changes += 1
        self.nbctl(*command, "--", "set", "NB_Global", ".", f"nb_cfg={self._changes}")
        return self._changes

    def leader(self) -> Central:
        return wait_for("a leader", lambda: next(filter(Central.is_leader, self.centrals), None))

    def steer(self, chassis: Chassis, remotes: list[str], member: Central) -> None:
        """Gives `chassis` a remote for each member, and has it use `member`'s.

        ovn-controller picks one at random, so it starts over until it picks that one.
        """
        wanted = remotes[self.centrals.index(member)]
        for _ in range(100):
            if chassis.remote() == wanted:
                return
            chassis.configure(ovn_remote="unix:nowhere")
            wait_for(f"{chassis.name} to disconnect", lambda: not chassis.is_connected())
            chassis.configure(ovn_remote=",".join(remotes))
            wait_for(f"{chassis.name} to connect", chassis.is_connected)
        raise Failure(f"{chassis.name} never chose {member.name}")
