"""The commands of docs/ovn.md, as written, on a running OVN whose virtual machines ping."""

import json
import os
import re
import shutil

import pytest

from anchor_mininet.deployment import Deployment, anchor_binary, anchor_environment
from anchor_mininet.ovn import Ovn
from anchor_mininet.process import Daemon, Failure, is_listening, run, wait_for
from cures import carry_out, commands
from device import anchor
from harness import ROOT, require

GUIDE = (ROOT / "docs/ovn.md").read_text()
# Each block of commands, by the comment on its first line.
BLOCKS = dict(re.findall(r"```sh\n# (.*?)\n(.*?)```", GUIDE, re.DOTALL))


class Operator:
    """Follows the guide. The hosts share a file system, so each has its paths in its own folder."""

    def __init__(self, directory, deployment, cleanup):
        self.directory, self.cleanup = directory, cleanup
        (directory / "bin").mkdir()
        (directory / "bin/anchor").symlink_to(anchor_binary())
        self.env = anchor_environment() | {
            "PATH": f"{directory}/bin:{os.environ['PATH']}",
            "ANCHOR_MANAGER": str(deployment.manager),
        }

    def shell(self, script, env):
        run("env", "--chdir", self.directory, "sh", "-ec", script, env=env)

    def at_workstation(self, title, name="hv1"):
        self.shell(BLOCKS[title].replace("hv1", name), self.env)

    def on(self, host, kind, title, old_listener="ptcp:6642"):
        home = host.directory
        script = BLOCKS[title].replace("hv1", host.name).replace("ptcp:6642", old_listener)
        script = re.sub("/etc/(ovn|anchor)/|/var/run/(ovn|openvswitch)/", f"{home}/", script)
        env = self.env | host.variables
        env |= {"ANCHOR_CONFIG": f"{home}/anchor.toml", "ANCHOR_STATE": f"{home}/{kind}"}
        before, join, after = re.match(r"(.*?)(anchor join \S+\n|$)(.*)", script, re.S).groups()
        with host.net:
            self.shell(before + join, env)
            if join:
                (home / "anchor").mkdir(mode=0o750, exist_ok=True)
                # As `anchor join` does where there is systemd.
                service = Daemon(["anchor", "sidecar", kind], home / "sidecar.log", env)
                self.cleanup.callback(service.stop)
                address = f"unix:{home}/anchor/central1.sock" if kind == "switch" else ":6654"
                service.wait_listening(address)
                self.shell(after, env)


def ovn_faults(chassis):
    """What the doctor finds about OVN, by reason."""
    state = chassis.directory / "switch"
    with chassis.net:
        done = anchor("doctor", "--state", state, "--json", status=None, **chassis.variables)
    findings = json.loads(done.stdout)["findings"]
    return {it["reason"]: it for it in findings if it["check"] == "ovsdb" and it["reason"]}


def let_in(chassis, operator):
    """Neither the guide's trial nor the doctor may pass a socket that only root can open."""
    with pytest.raises(Failure, match="Permission denied"):
        operator.on(chassis, "switch", "Trying the path")
    chassis.configure(ovn_remote=f"unix:{chassis.directory}/anchor/central1.sock")
    wait_for("the disconnection", lambda: not chassis.is_connected())
    # As in the sidecar's state directory, which no other group may enter.
    (chassis.directory / "anchor").chmod(0o700)
    assert "move the socket" in ovn_faults(chassis)["daemon_forbidden"]["cure"]
    (chassis.directory / "anchor").chmod(0o750)
    for command in commands(ovn_faults(chassis)["daemon_forbidden"]["cure"]):
        carry_out(command, chassis.directory)


def use_a_pki(ovn, chassis, directory):
    """Certificates from ovs-pki, as OVN's own guide to RBAC has them."""
    pki = ["ovs-pki", f"--dir={directory}/pki", f"--log={directory}/pki.txt", "--batch"]
    run(*pki, "init")
    central = ovn.centrals[0]
    for host in (central, *chassis):
        run("env", "--chdir", host.directory, *pki, "-u", "req+sign", host.name, "switch")
        authority = shutil.copy(directory / "pki/switchca/cacert.pem", host.directory)
        files = [host.directory / f"{host.name}-{part}.pem" for part in ("privkey", "cert")]
        (ovn.sbctl if host is central else host.ovs.vsctl)("set-ssl", *files, authority)


@pytest.mark.parametrize("scheme", ["tcp", "ssl"])
def test_the_guide_moves_each_chassis_and_loses_no_ping(
    scheme, cleanup, daemon, tmp_path, ordinary_user
):
    require("ovn-northd", "ovn-controller", "ovs-pki")
    ovn = Ovn(tmp_path, cleanup)
    central = ovn.centrals[0]
    user = ordinary_user if scheme == "tcp" else None
    hv1, hv2 = chassis = [ovn.add_chassis("hv1"), ovn.add_chassis("hv2", user)]
    if scheme == "ssl":
        use_a_pki(ovn, chassis, tmp_path)
    ovn.listen(f"p{scheme}:6642", *["role=ovn-controller"] * (scheme == "ssl"))
    with central.net:
        central.database.wait_listening(":6642")
    for each in chassis:
        each.configure(ovn_remote=f"{scheme}:{central.net.ip}:6642")
    deployment = cleanup.enter_context(Deployment(tmp_path / "anchor", f"{ovn.lan.ip}:6650"))
    operator = Operator(tmp_path, deployment, cleanup)

    def settle():
        change = ovn.change()
        for each in chassis:
            each.wait_applied(change)

    hv1.wait_pings(hv2)
    settle()
    with hv1.vm:
        pings = daemon("ping", ["ping", "-i0.02", "-w300", hv2.vm.ip])

    def answered():
        return sorted({int(n) for n in re.findall(r"bytes from .* icmp_seq=(\d+) ", pings.log())})

    pings.wait_for("pings to flow", answered)

    operator.at_workstation("On the workstation, once")
    for title in ("On the central host", f"From {scheme}", "The new listener"):
        operator.on(central, "controller", title)
    for each in chassis:
        # A chassis that has not moved can still connect anew.
        each.configure(ovn_remote="unix:nowhere")
        wait_for("the disconnection", lambda each=each: not each.is_connected())
        each.configure(ovn_remote=f"{scheme}:{central.net.ip}:6642")
        settle()
        operator.at_workstation("On the workstation, for each chassis", each.name)
        operator.on(each, "switch", "On the chassis")
        if each is hv2 and user:
            let_in(each, operator)
        operator.on(each, "switch", "Trying the path")
        each.configure(**{f"ovn_remote_{each.name}": f"{scheme}:{central.net.ip}:6642"})
        operator.on(each, "switch", "Switching over")
        wait_for("the move", lambda each=each: (each.remote() or "").endswith("central1.sock"))
        settle()
        assert ovn_faults(each) == {}
    operator.on(central, "controller", "Closing the old port", f"p{scheme}:6642")
    with central.net:
        wait_for("the old port to close", lambda: not is_listening(":6642"))
    settle()

    last = answered()[-1]
    pings.wait_for("further pings", lambda: answered()[-1] > last + 40)
    assert set(range(1, last + 20)) - set(answered()) == set()
