"""OVN behind the sidecars: a stranger, a forgery and a revocation. Start it with scripts/demo."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from .ovn import Chassis, Ovn
from .ovn_sidecars import ProtectedOvn
from .process import Failure, wait_for
from .stage import announce, perform


def refusal(reason: str, attempt: Callable[[], object]) -> str:
    """The last line of the error with which `attempt` must fail, and which must give `reason`."""
    try:
        attempt()
    except Failure as failure:
        line = str(failure).splitlines()[-1]
        if reason in line:
            return line
        raise
    raise Failure(f"something worked that should have failed with {reason!r}")


class Demo:
    """A central host and two chassis, each with a virtual machine on one logical switch."""

    def __init__(self, directory: Path, stack: ExitStack) -> None:
        self.ovn = Ovn(directory, stack)
        self.protected = ProtectedOvn(self.ovn)
        self.hv1, self.hv2 = map(self.ovn.add_chassis, ("hv1", "hv2"))

    def traffic(self) -> None:
        announce("1. Two chassis reach the southbound database through their sidecars")
        for chassis in (self.hv1, self.hv2):
            self.protected.protect(chassis)
        self.hv1.wait_pings(self.hv2)
        print(self.ovn.sbctl("show"), end="\n\n")
        print(self.hv1.vm.run("ping", "-c3", "-i0.2", self.hv2.vm.ip), end="")

    def stranger(self) -> None:
        announce("2. hv3 has no token, and dials the central host anyway")
        central = self.ovn.centrals[0]
        sidecar = self.protected.sidecars[central.name]
        hv3 = self.ovn.add_chassis("hv3")
        print(
            refusal(
                "refused", lambda: hv3.run("ovn-sbctl", f"--db=tcp:{central.net.ip}:6642", "show")
            )
        )
        hv3.configure(ovn_remote=f"tcp:{sidecar.address}")
        wait_for("hv3 to be refused", hv3.disconnections)
        print(f"On the sidecar's port it is refused too:\n{sidecar.wait_log(hv3.net.ip)}")
        if hv3.knows_of(self.hv1) or "hv3" in self.ovn.sbctl("show"):
            raise Failure("hv3 reached the database")
        hv3.controller.kill()
        print("It has learned nothing, and the database has no row for it.")

    def forgery(self) -> None:
        announce("3. hv1 tries to draw hv2's tunnels to another address")

        def set_address(owner: Chassis, address: str) -> None:
            row = self.ovn.sbctl("get", "Chassis", owner.name, "encaps").strip("[]")
            self.protected.sbctl_as(self.hv1, "set", "Encap", row, f"ip={address}")

        print(refusal("permission error", lambda: set_address(self.hv2, "192.0.2.99")))
        self.protected.sbctl_as(self.hv1, "set", "Chassis", "hv1", "external_ids:rack=7")
        print("It can change its own row. Nobody made, copied or must renew a certificate.")

    def revocation(self) -> None:
        announce("4. The manager revokes hv2, and then a new rule drops pings")
        before = self.ovn.change()
        self.hv2.wait_applied(before)
        cuts = len(self.hv2.disconnections())
        connections = self.hv1.connections()
        started = time.time()
        self.protected.deployment.manage("device", "revoke", "hv2")
        cut, *_ = wait_for("the cut", lambda: self.hv2.disconnections()[cuts:])
        print(
            f"hv2 lost the database {(cut.time - started) * 1000:.0f} ms after "
            "`anchor device revoke hv2` started, by ovn-controller's own log."
        )
        self.hv2.wait_pings(self.hv1)
        print("It keeps the flows that it has, so pings still pass.")

        rule = self.ovn.change("acl-add", "net0", "to-lport", "1000", "icmp4", "drop")
        self.hv1.wait_applied(rule)
        wait_for("hv1 to drop pings", lambda: not self.hv2.vm.pings(self.hv1.vm.ip))
        cuts = len(self.hv2.disconnections())
        wait_for("hv2 to try again, and fail", lambda: self.hv2.disconnections()[cuts:])
        if self.hv2.applied()[0] != before:
            raise Failure("hv2 is revoked, but learned of a later change")
        if self.hv1.connections() != connections:
            raise Failure("revoking hv2 also cut hv1")
        print("hv1 kept its connection, and enforces the rule. hv2 has not learned of it.")


def acts(directory: Path) -> None:
    print("Starting OVN (Geneve, userspace datapath), an anchor and the sidecars")
    with ExitStack() as stack:
        demo = Demo(directory, stack)
        demo.traffic()
        demo.stranger()
        demo.forgery()
        demo.revocation()
    print("\nThe demo passed.")


if __name__ == "__main__":
    sys.exit(perform(acts))
