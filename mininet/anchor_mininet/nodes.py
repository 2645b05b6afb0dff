"""A switch and a controller for any Mininet topology, each with its sidecar."""

from typing import Any

from mininet.node import Controller, OVSSwitch

from .controllers import Program
from .deployment import AnchorDaemon, Deployment
from .ovs import has_kernel_datapath
from .process import Daemon, free_address


class AnchorController(Controller):
    """Runs `program` on a loopback port of its own, behind a sidecar.

    `ip` and `port` are the sidecar's, so an ordinary switch that dials them is refused.
    """

    def __init__(
        self,
        name: str,
        deployment: Deployment,
        program: Program,
        priority: int | None = None,
        **params: Any,
    ) -> None:
        params.setdefault("port", int(free_address().rpartition(":")[2]))
        super().__init__(name, **params)
        self.deployment = deployment
        self.program = program
        self.enrol_options = [] if priority is None else [f"--priority={priority}"]
        self.controller: Daemon | None = None
        self.sidecar: AnchorDaemon | None = None

    def start(self) -> None:
        if self.controller and self.sidecar:
            self.controller.start()
            self.sidecar.start()
            return
        plain = free_address()
        self.controller = Daemon(self.program(plain), self.deployment.directory / f"{self}.log")
        self.controller.wait_listening(plain)
        self.sidecar = self.deployment.add_controller(
            self.name, plain, address=f"{self.ip}:{self.port}", enrol=self.enrol_options
        )

    def stop(self, *_args: Any, **_kwargs: Any) -> None:
        for daemon in (self.sidecar, self.controller):
            if daemon:
                daemon.stop()


class AnchorSwitch(OVSSwitch):
    """Open vSwitch, pointed at a sidecar that finds it a controller.

    With `enrolled=False` it has no sidecar until `enrol`, and dials the controllers directly.
    Unless told, it uses the kernel datapath only if that is loaded.
    """

    def __init__(
        self, name: str, deployment: Deployment, enrolled: bool = True, **params: Any
    ) -> None:
        params.setdefault("datapath", "kernel" if has_kernel_datapath() else "user")
        super().__init__(name, **params)
        self.deployment = deployment
        self.enrolled = enrolled
        self.sidecar: AnchorDaemon | None = None

    def start(self, controllers: list[Controller]) -> None:
        if not self.enrolled:
            super().start(controllers)
            return
        if self.sidecar:
            self.sidecar.stop()
            self.sidecar.start()
        super().start([])
        self._dial(self.sidecar or self._add_sidecar())

    def enrol(self) -> None:
        """Enrols the running switch, for the first time or after `revoke`."""
        replaced = self.sidecar
        self._dial(self._add_sidecar())
        if replaced:
            replaced.stop()

    def revoke(self) -> None:
        """Revokes the switch. It keeps its flows, and its sidecar keeps trying."""
        self.deployment.manage("device", "revoke", self.name)

    def _add_sidecar(self) -> AnchorDaemon:
        self.sidecar = self.deployment.add_switch(self.name, int(self.dpid, 16))
        self.enrolled = True
        return self.sidecar

    def _dial(self, sidecar: AnchorDaemon) -> None:
        backoff = f" max_backoff={self.reconnectms}" if self.reconnectms else ""
        self.vsctl(
            f'-- --id=@{self}-sidecar create Controller target=\\"tcp:{sidecar.address}\\"{backoff}'
            f" -- set Bridge {self} controller=@{self}-sidecar"
        )
        self._uuids: list[str] = []  # Mininet's cache of the rows just replaced

    def terminate(self) -> None:
        if self.sidecar:
            self.sidecar.stop()
        super().terminate()
