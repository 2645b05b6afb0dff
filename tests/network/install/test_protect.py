"""`anchor protect` and the Ansible role, on hosts with real systemd, sshd, sudo and apt."""

import json
import os
import pty
import re
import select
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from anchor_mininet.process import PATIENCE, wait_for
from harness import ROOT, require
from machines import PASSWORD, Network, settings

FLOW = "udp,tp_dst=4242,actions=drop"
INIT = "anchor init --address anchor.example:6650 --recovery-key master.key --start"
CONTROLLER = "anchor protect controller c0 --address c0.example:6654"


@pytest.fixture
def network(lan, namespace, cleanup, tmp_path):
    return Network(lan, namespace, cleanup, tmp_path)


@pytest.fixture
def manager(network, package):
    """The anchor's host, with the package's file in root's home."""
    machine = network.machine("anchor")
    shutil.copy(package, machine.root / "root")
    return machine


def devices(manager):
    return {it["name"]: it for it in json.loads(manager.sh("anchor device list --json"))}


def has_flow(switch):
    return any("tp_dst=4242" in flow for flow in switch.br0.flows())


def state(switch):
    return settings(switch.ovs), sorted(switch.br0.flows())


def at_a_terminal(machine, script, password):
    """Types the password when it is asked for. Returns the status, and all that was shown."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", "--wait", *machine.enter, "sh", "-ec", f"cd; {script}"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        shown = b""

        def has_ended():
            nonlocal shown, password
            ended = process.poll() is not None
            while select.select([ours], [], [], 0)[0]:
                shown += os.read(ours, 4096)
            if password and re.search(rb"Password for sudo on .*: ", shown):
                os.write(ours, f"{password}\n".encode())
                password = None
            return ended

        try:
            wait_for("the command", has_ended, 4 * PATIENCE)
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    print(shown.decode())
    return process.returncode, shown.decode()


def test_the_readmes_three_commands_protect_a_switch(network, manager, controller):
    c0, s1 = network.machine("c0"), network.switch("s1")
    with c0.network:
        controller(address="127.0.0.1:6653")
    s1.br0.dial("192.0.2.3:6653", inactivity_probe=600_000)
    s1.ovs.ofctl("add-flow", "br0", FLOW)
    dpid = s1.ovs.vsctl("get", "Bridge", "br0", "datapath_id")
    # Its output reaches us before ours does.
    (s1.root / "root/.bashrc").write_text("printf 'Welcome'\n")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    first, second, third = blocks[0].splitlines()

    manager.call(first)
    assert "give --install" in manager.call(f"{CONTROLLER} --ssh root@c0.example", status=2)
    assert "install the package" in manager.call(f"{second} --dry-run")
    assert not c0.has_package()
    assert "c0 is ready for switches." in manager.call(second)

    before = settings(s1.ovs)
    assert "stopped at your word" in manager.call(third, status=1, answers="\n\n\n")
    assert "give --yes" in manager.call(third, status=2)
    plan = manager.call(f"{third} --dry-run")
    assert "in place of tcp:192.0.2.3:6653" in plan and f"at 0x{json.loads(dpid)}" in plan
    assert settings(s1.ovs) == before and list(devices(manager)) == ["c0"]

    # The trace holds every argument and variable of each program that the command starts.
    require("strace")
    trace = "strace -f --seccomp-bpf -v -s 9999 -e trace=execve -o trace"
    assert "s1 is protected." in manager.call(f"{trace} {third}", answers="\n\ny\n")
    started = (manager.root / "root/trace").read_text()
    assert "protect step" in started and "anchor1-" not in started
    assert not list((manager.root / "tmp").glob("anchor-ssh-*"))
    s1.br0.wait_controlled()
    assert has_flow(s1)
    assert s1.ovs.vsctl("get-fail-mode", "br0") == "secure"
    assert s1.ovs.vsctl("get", "Bridge", "br0", "other_config:datapath-id").strip('"') in dpid
    assert {line.split()[0] for line in s1.sh("anchor doctor").splitlines()} == {"ok"}

    after, enrolment = settings(s1.ovs), devices(manager)["s1"]["enrolment"]
    again = manager.call(third)
    assert "nothing to change" in again and "has a channel to c0" in again
    assert (settings(s1.ovs), devices(manager)["s1"]["enrolment"]) == (after, enrolment)

    assert "other keys, as s1" in manager.call(third.replace(" s1 ", " s9 "), status=4)
    manager.call("anchor device revoke s1")
    assert "it is revoked" in manager.call(f"{third} --yes", status=4)
    assert "s1 is protected." in manager.call(f"{third} --yes --rejoin")
    s1.br0.wait_controlled()


def test_an_inventory_stops_at_a_failure_and_a_second_run_carries_on(
    network, manager, package, controller
):
    """The controller is on the manager's host. No user on the switches' hosts is root."""
    network.lan.host()
    s1, s2 = network.switch("s1"), network.switch("s2")
    for machine in manager, s1, s2:
        machine.install(package)
    manager.call(INIT)
    switch = "anchor protect switch s1 --yes --ssh"
    assert "has no controller" in manager.call(f"{switch} ops@s1.example", status=4)
    said = manager.call("anchor protect controller c0 --address anchor.example:6654")
    assert "no controller listens on" in said and "but see the warnings" in said

    assert "ssh failed: " in manager.call(f"{switch} nobody-here@s1.example", status=1)
    assert "sudo needs a password" in manager.call(f"{switch} admin@s1.example", status=1)
    status, shown = at_a_terminal(manager, f"{switch} guest@s1.example", PASSWORD)
    assert status == 1 and "sudo refused" in shown

    s1.ovs.ofctl("add-flow", "br0", FLOW)
    odd = "';$(>x)\x1b[2J"
    s2.ovs.vsctl("add-br", odd, "--", "set", "Bridge", odd, "datapath_type=netdev")
    s2.ovs.vsctl("set-controller", odd, "tcp:192.0.2.2:6653")
    (manager.root / "root/hosts.csv").write_text(
        "name,ssh,bridge\ns1,ops@s1.example,br0\ns2,admin@s2.example,\n"
    )
    inventory = "anchor protect inventory hosts.csv --yes"
    before = [state(s1), state(s2)]

    def fails_for_want_of_a_channel():
        # On a busy machine so short a wait may end an earlier step, which must do no harm either.
        status, shown = at_a_terminal(manager, f"{inventory} --parallel 1 --wait 1s", PASSWORD)
        assert status == 1 and "Stopped with 0 of 2 done" in shown
        assert [state(s1), state(s2)] == before
        return "s1: br0: the bridge was put back as it was" in shown

    wait_for("a failure at the last step", fails_for_want_of_a_channel, 4 * PATIENCE)
    enrolled = devices(manager)
    assert list(enrolled) == ["c0", "s1"]

    def loses_its_connection_half_way():
        with ThreadPoolExecutor() as pool:
            call = pool.submit(manager.call, f"{switch} ops@s1.example --wait 2s", status=1)
            wait_for("the move", lambda: call.done() or "6633" in settings(s1.ovs))
            manager.call("ssh -O exit -S /tmp/anchor-ssh-*/socket s1.example", status=None)
        wait_for("s1 to put its bridge back", lambda: state(s1) == before[0])
        return "added the controller" not in call.result() and "ssh failed" in call.result()

    wait_for("a connection that drops", loses_its_connection_half_way, 4 * PATIENCE)

    with manager.network:
        controller(address="127.0.0.1:6653")
    status, shown = at_a_terminal(manager, f"{inventory} --keep-dpid", PASSWORD)
    assert status == 0 and "[2/2]" in shown and "can change with its ports" in shown
    assert PASSWORD not in shown and "\x1b[2J" not in shown
    assert r"s2: ';$(>x)\u{1b}[2J: datapath" in shown
    assert not any((it.root / x).exists() for it in (manager, s2) for x in ("x", "root/x"))
    assert devices(manager)["s1"]["enrolment"] == enrolled["s1"]["enrolment"]
    s1.br0.wait_controlled()
    assert has_flow(s1) and s2.ovs.vsctl("get-controller", "br0") == ""

    # A further bridge adds its datapath ID to the switch's.
    said = manager.call("anchor protect switch s2 --ssh ops@s2.example --bridge br0 --yes")
    assert "s2: now a switch" in said and "s2 is protected." in said
    s2.br0.wait_controlled()


def test_the_ansible_roles_second_run_changes_nothing(network, manager, package, controller):
    require("ansible-playbook")
    network.lan.host()
    s1 = network.switch("s1")
    with s1.network:
        controller(address="127.0.0.1:6653")
    manager.install(package)
    # As a run would leave it that had stopped before the join.
    manager.call(f"{INIT}; anchor device add controller c0 --address s1.example:6654 >/dev/null")
    (manager.root / "root/hosts").write_text(
        f"""
[controllers]
c0 ansible_host=s1.example anchor_package=/root/{Path(package).name}
[switches]
s1 ansible_host=s1.example
[all:vars]
ansible_user=ops
ansible_python_interpreter=/usr/bin/python3
ansible_remote_tmp=/tmp/ansible
ansible_ssh_transfer_method=piped
"""
    )
    variables = "LC_ALL=C.UTF-8 ANSIBLE_GATHERING=explicit ANSIBLE_PIPELINING=1"

    def changes():
        playbook = "/usr/share/sdn-anchor/ansible/site.yml"
        said = manager.call(f"{variables} ansible-playbook -v -i hosts {playbook}")
        assert "anchor1-" not in said
        return {host: int(n) for host, n in re.findall(r"(\w+) +: ok=\d+ +changed=(\d+)", said)}

    assert changes() == {"c0": 4, "s1": 3}
    s1.br0.wait_controlled()
    attached = settings(s1.ovs)
    assert changes() == {"c0": 0, "s1": 0}
    assert settings(s1.ovs) == attached and s1.ovs.vsctl("get-fail-mode", "br0") == "secure"
