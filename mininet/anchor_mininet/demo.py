"""The rogue-switch experiment, a revocation and a recovery. Start it with scripts/demo."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel
from mininet.net import Mininet

from . import controllers
from .deployment import Deployment, anchor_binary, anchor_environment
from .nodes import AnchorController, AnchorSwitch
from .ovs import OpenVSwitch, has_kernel_datapath, protocol_name
from .process import Daemon, Failure, wait_for
from .stage import announce, perform

SWITCHES = ["s0", "s1", "s2", "s3", "s4"]
ROOT, ROGUE, REVOKED = "s0", "s2", "s3"


def host_of(switch: str) -> str:
    return "h" + switch[1:]


class Demo:
    """Five switches in a tree with s0 at the root, and one host on each."""

    def __init__(self, directory: Path, program: controllers.Program, version: str) -> None:
        self.ovs = OpenVSwitch(directory / "ovs", kernel=has_kernel_datapath())
        os.environ.update(self.ovs.variables)
        self.deployment = Deployment(directory / "anchor")

        # Mininet's own start-up raises kernel limits for the whole machine, and leaves them so.
        Mininet.inited = True
        self.net = Mininet(controller=None, autoSetMacs=True)
        self.controller = self.net.addController(
            "c0", AnchorController, deployment=self.deployment, program=program
        )
        for number, name in enumerate(SWITCHES):
            self.net.addSwitch(
                name,
                AnchorSwitch,
                deployment=self.deployment,
                enrolled=name != ROGUE,
                dpid=f"{0x10 + number:x}",  # Open vSwitch ignores a datapath ID of 0.
                protocols=protocol_name(version),
            )
            self.net.addLink(self.net.addHost(host_of(name)), name)
            if name != ROOT:
                self.net.addLink(ROOT, name)
        self.net.start()
        if not self.ovs.kernel:
            # The userspace datapath fills in no checksums, which would break TCP at the prompt.
            for host in self.net.hosts:
                host.cmd(f"ethtool --offload {host.intf()} tx off")

    def rogue_switch(self) -> None:
        announce(f"1. Every switch is enrolled but {ROGUE}, which dials the controller anyway")
        self.wait_reachable([name for name in SWITCHES if name != ROGUE])
        print(self.deployment.manage("device", "list"))
        self.ping_all(expected_loss=40)

        sidecar = self.controller.sidecar
        refusals = sidecar.wait_for(
            f"{ROGUE} to be refused",
            lambda: sidecar.metric("anchor_refusals_total", reason="plain_openflow"),
        )
        print(f"\nThe controller's sidecar has refused {ROGUE} {refusals:.0f} times. From its log:")
        print(sidecar.wait_log("plain OpenFlow"))
        if self.ovs.connects(ROGUE):
            raise Failure(f"{ROGUE} reached the controller")

    def enrolment(self) -> None:
        announce(f"2. The manager enrols {ROGUE}, and nothing else restarts")
        self.net[ROGUE].enrol()
        self.wait_reachable([ROGUE])
        self.ping_all(expected_loss=0)

    def revocation(self) -> None:
        source, target = self.net[host_of(ROOT)], self.net[host_of(REVOKED)]
        announce(f"3. The manager revokes {REVOKED} while {source} pings {target}")
        pings = Daemon(
            ["mnexec", "-a", source.pid, "ping", "-O", "-i", "0.05", "-w", "300", target.IP()],
            self.deployment.directory / "ping.log",
        )

        def replies() -> int:
            return pings.log().count("bytes from")

        pings.wait_for("pings to flow", lambda: replies() >= 10)
        before = {name: len(self.ovs.disconnects(name)) for name in SWITCHES}
        started = time.time()
        self.net[REVOKED].revoke()
        cut, *_ = wait_for("the cut", lambda: self.ovs.disconnects(REVOKED)[before[REVOKED] :])
        print(
            f"{REVOKED} lost its controller {(cut - started) * 1000:.0f} ms after "
            f"`anchor device revoke {REVOKED}` started, by Open vSwitch's own log."
        )

        at_cut = replies()
        time.sleep(1)
        print(f"It keeps the flows it has: {replies() - at_cut} pings got through in the next 1 s.")
        self.forget_learned_flows()
        self.wait_reachable([name for name in SWITCHES if name != REVOKED])
        self.require_cut_off(REVOKED)
        pings.stop()
        for name in SWITCHES:
            if name != REVOKED and len(self.ovs.disconnects(name)) > before[name]:
                raise Failure(f"revoking {REVOKED} also cut {name}")
        print(f"With every switch's learned flows cleared, only {target} is unreachable.")

    def recovery(self) -> None:
        announce("4. The anchor is killed and its state deleted")
        trusted = [name for name in SWITCHES if name != REVOKED]
        self.deployment.destroy_anchor()
        self.forget_learned_flows()
        self.wait_reachable(trusted)
        print("Channels live on: the switches still get new flows from the controller.")

        before = {name: len(self.ovs.connects(name)) for name in trusted}
        started = time.monotonic()
        self.deployment.recover()
        wait_for(
            "every switch to reconnect under the new anchor",
            lambda: all(len(self.ovs.connects(name)) > before[name] for name in trusted),
        )
        print(
            f"Every switch had a new channel {time.monotonic() - started:.1f} s after "
            "`anchor recover` started. Nobody touched a device."
        )
        self.require_cut_off(REVOKED)
        print(f"{REVOKED} is still revoked, so the manager enrols it again, with new keys.\n")
        self.net[REVOKED].enrol()
        self.wait_reachable(SWITCHES)
        self.ping_all(expected_loss=0)

    def prompt(self) -> None:
        announce("Mininet's prompt. Try `sh anchor status`, or `py s1.revoke()`; `exit` ends it")
        # The binary may have any name.
        binary = Path(tempfile.mkdtemp()) / "anchor"
        binary.symlink_to(anchor_binary())
        environment = anchor_environment()
        os.environ.clear()
        os.environ.update(environment)
        os.environ["ANCHOR_BIN"] = str(binary)
        os.environ["ANCHOR_MANAGER"] = str(self.deployment.manager)
        os.environ["PATH"] = f"{binary.parent}:{os.environ['PATH']}"
        os.environ["HOME"] = str(self.deployment.directory)  # for Mininet's history file
        CLI(self.net)

    def reaches(self, switch: str, timeout: int = 1) -> bool:
        target = self.net[host_of(switch)].IP()
        return " 0% packet loss" in self.net[host_of(ROOT)].cmd(f"ping -c1 -W{timeout} {target}")

    def wait_reachable(self, switches: list[str]) -> None:
        hosts = ", ".join(map(host_of, switches))
        wait_for(f"{hosts} to answer pings", lambda: all(map(self.reaches, switches)))

    def require_cut_off(self, switch: str) -> None:
        if self.reaches(switch, timeout=2):
            raise Failure(f"{switch} is revoked, but still gets new flows")

    def forget_learned_flows(self) -> None:
        for name in SWITCHES:
            self.ovs.forget_learned_flows(name)

    def ping_all(self, expected_loss: int) -> None:
        """Mininet's `pingall`, from empty tables, so that every reply needs the controller."""
        self.forget_learned_flows()
        for host in self.net.hosts:
            host.cmd("ip neighbour flush all")
        loss = self.net.pingAll(timeout=2)
        if loss != expected_loss:
            raise Failure(f"pingall dropped {loss:.0f}%, and should have dropped {expected_loss}%")


def choose_controller(name: str, pox: Path) -> tuple[controllers.Program, str]:
    """The controller's program, and the OpenFlow version that it speaks."""
    if name == "pox":
        return controllers.pox(pox), "1.0"
    programs = {
        "ryu": controllers.ryu("1.3"),
        "os-ken": controllers.os_ken(),
        "ovs-testcontroller": controllers.ovs_testcontroller("1.3"),
    }
    return programs[name], "1.3"


def main() -> int:
    # scripts/demo has checked these, and documents them.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controller")
    parser.add_argument("--pox", type=Path)
    parser.add_argument("--cli", action="store_true")
    arguments = parser.parse_args()
    setLogLevel("output")

    def acts(directory: Path) -> None:
        program, version = choose_controller(arguments.controller, arguments.pox)
        datapath = "kernel" if has_kernel_datapath() else "userspace"
        print(
            f"Starting Open vSwitch ({datapath} datapath), {arguments.controller} "
            f"(OpenFlow {version}), an anchor and the sidecars"
        )
        demo = Demo(directory, program, version)
        demo.rogue_switch()
        demo.enrolment()
        demo.revocation()
        demo.recovery()
        print("\nThe demo passed.")
        if arguments.cli:
            demo.prompt()

    return perform(acts)


if __name__ == "__main__":
    sys.exit(main())
