"""A network that a test runs command by command, from its own directory, as an operator would."""

import json
import shutil
import subprocess
from pathlib import Path

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, free_address, wait_for


class Site:
    """The anchor's state is in `anchor`, the manager in `main`, the master key in `master.key`."""

    def __init__(self, daemon):
        self.daemon, self.address = daemon, free_address()
        self.env = anchor_environment() | {
            "ANCHOR_STATE": "anchor",
            "ANCHOR_MANAGER": "main",
            "ANCHOR_RECOVERY_KEY": "master.key",
        }
        self.run(f"init --address {self.address}")
        self.serve(self.address)

    def call(self, command, status=0, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        words = [anchor_binary(), *command.split()]
        done = subprocess.run(words, env=self.env, timeout=2 * PATIENCE, check=False, **options)
        assert done.returncode == status, done.stderr
        return done

    def run(self, command):
        return self.call(command).stdout.decode()

    def says(self, command, status=0):
        done = self.call(command, status)
        return (done.stdout + done.stderr).decode()

    def query(self, command, status=0):
        return json.loads(self.call(f"{command} --json", status).stdout)

    def serve(self, address):
        command = [anchor_binary(), "serve", "--listen", address]
        self.anchor = self.daemon("anchor", command, self.env)
        self.anchor.wait_listening(address)

    def lose_anchor(self):
        self.anchor.kill()
        shutil.rmtree("anchor")

    def recover(self, address, options="", manager_options=""):
        """Replaces the anchor with one that listens at `address`."""
        self.lose_anchor()
        recovery = self.run(f"recover {options}").strip()
        self.serve(address)
        return self.says(f"manager recover {recovery} --wait 0s {manager_options}")

    def enrol(self, name, dpid):
        Path(f"{name}.token").write_text(self.run(f"device add switch {name} --dpid {dpid:#x}"))

    def switch(self, name, dpid, binary=None):
        self.enrol(name, dpid)
        options = f"--state {name} --join {name}.token --listen {free_address()}"
        command = [binary or anchor_binary(), "sidecar", "switch", *options.split()]
        sidecar = self.daemon(name, command, self.env)
        self.wait_online(name)
        return sidecar

    def wait_online(self, name):
        wait_for(f"{name} to link", lambda: self.query(f"device show {name}")["online"])
