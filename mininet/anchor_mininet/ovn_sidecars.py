"""OVN's southbound connections through the sidecars, arranged as docs/ovn.md has them."""

from pathlib import Path

from .deployment import AnchorDaemon, Deployment, anchor_binary
from .ovn import Central, Chassis, Ovn
from .process import Word, run

SERVICE = "ovn-sb"


class ProtectedOvn:
    """An anchor on the LAN, and a sidecar in front of each member of `ovn`'s database."""

    def __init__(self, ovn: Ovn) -> None:
        self.ovn = ovn
        deployment = Deployment(ovn.directory / "anchor", f"{ovn.lan.ip}:6650")
        self.deployment = ovn.stack.enter_context(deployment)
        deployment.manage("group", "set", "default", "--allow-service", SERVICE)
        self.sidecars = {central.name: self._offer(central) for central in ovn.centrals}

        # The table names one path for all members. Hosts here share a file system, so each server
        # finds its own files from its working directory.
        server, authority = "anchor/server.pem", "anchor/ca.pem"
        ovn.sbctl("set-ssl", server, server, authority)
        ovn.listen("pssl:642:127.0.0.1", "role=ovn-controller")
        for central in ovn.centrals:
            with central.net:
                central.database.wait_listening("127.0.0.1:642")

    def _offer(self, central: Central) -> AnchorDaemon:
        address = f"{central.net.ip}:6654"
        token = self.deployment.enrol("controller", central.name, "--address", address)
        options = ["--no-openflow", f"--offer={SERVICE}=tcp:127.0.0.1:642"]
        with central.net:
            sidecar = self.deployment.sidecar(
                "controller", token, address, *options, f"--identify={SERVICE}=tls"
            )
        folder = central.directory / "anchor"
        run(anchor_binary(), "tls", "export", folder, "--state", sidecar.state)
        return sidecar

    def _socket(self, chassis: Chassis, central: Central) -> Path:
        return chassis.directory / f"{central.name}.sock"

    def remotes(self, chassis: Chassis) -> list[str]:
        """Where `chassis` reaches each member."""
        return [f"unix:{self._socket(chassis, central)}" for central in self.ovn.centrals]

    def protect(self, chassis: Chassis) -> None:
        """Enrols `chassis` under its own name, and points ovn-controller at its sidecar."""
        token = self.deployment.enrol("switch", chassis.name, "--no-openflow")
        remotes = self.remotes(chassis)
        options: list[Word] = ["--no-openflow"]
        for central, remote in zip(self.ovn.centrals, remotes, strict=True):
            options.append(f"--reach={SERVICE}@{central.name}={remote}")
        with chassis.net:
            sidecar = self.deployment.sidecar("switch", token, remotes[-1], *options)
        self.sidecars[chassis.name] = sidecar
        # On a Unix socket ovn-controller sends no probes unless told. This is its default for TCP.
        chassis.configure(ovn_remote=",".join(remotes), ovn_remote_probe_interval=5000)

    def sbctl_as(self, chassis: Chassis, *arguments: Word) -> str:
        """Runs ovn-sbctl on `chassis`, with the rights that its sidecar gives it."""
        return chassis.sbctl(",".join(self.remotes(chassis)), "--no-leader-only", *arguments)
