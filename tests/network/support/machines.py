"""Hosts on a LAN, each with a real systemd and sshd, and none with the package yet."""

import os
import subprocess

from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import PATIENCE, is_listening, run, wait_for
from harness import Bridge, require
from installed import System

NAMES = ["anchor", "c0", "s1", "s2"]
ADDRESSES = {name: f"192.0.2.{number}" for number, name in enumerate(NAMES, 2)}
PASSWORD = "it's $ecret"

# The users: `root`; `ops`, whose sudo needs no password; `admin`, whose does; and `guest`.
SET_UP = r"""
hostname "$name"
mkdir -p /run/sshd /root/.ssh
for folder in /root/.ssh /media /etc/sudoers.d /etc/apt/apt.conf.d; do
    mount -t tmpfs -o mode=755 tmpfs $folder
done
mkdir /media/usb
chmod 1777 /tmp
install -m 600 /mnt/key /root/.ssh/id_ed25519
echo "*.example $(cat /mnt/key.pub)" >/root/.ssh/known_hosts
install -m 644 /mnt/key.pub /run/sshd/authorized_keys
for user in ops admin guest; do
    echo "$user:x:$((uid = ${uid:-61000} + 1)):65534::/:/bin/sh" >>/etc/passwd
    echo "$user:$hash:20000::::::" >>/etc/shadow
done
printf 'ops ALL=(ALL) NOPASSWD: ALL\nadmin ALL=(ALL) ALL\n' >/etc/sudoers.d/users
# No mirror, and no trigger that would index every man page of the host.
echo 'Dir::Etc::SourceList "/dev/null"; Dir::Etc::SourceParts "/dev/null";
Dpkg::Use-Pty "false";' >/etc/apt/apt.conf.d/offline
: >/var/lib/dpkg/triggers/File
echo '[Service]
ExecStart=/usr/sbin/sshd -D -e -f /dev/null -h /root/.ssh/id_ed25519 \
    -o AuthorizedKeysFile=/run/sshd/authorized_keys -o KexAlgorithms=curve25519-sha256' \
    >/etc/systemd/system/sshd.service
systemctl start sshd
ln -s /mnt/ovs /run/openvswitch
"""


class Machine(System):
    """NAME.example. Its services log to services.log in `shared`, which it sees as /mnt."""

    def __init__(self, name, network, directory, key, cleanup):
        directory.mkdir()
        self.network, self.shared = network, directory / "shared"
        self.shared.mkdir()
        for suffix in ("", ".pub"):
            os.link(f"{key}{suffix}", self.shared / f"key{suffix}")
        with network:
            super().__init__(directory / "layers", cleanup)
            self.boot(self.shared, cleanup)
        hosts = "".join(f"{ip} {host}.example {host}\n" for host, ip in ADDRESSES.items())
        (self.root / "etc/hosts").write_text(f"127.0.0.1 localhost\n{hosts}")
        hashed = run("openssl", "passwd", "-6", "-stdin", stdin=PASSWORD).strip()
        self.sh(f"name={name} hash='{hashed}'\n{SET_UP}")
        with network:
            wait_for("sshd", lambda: is_listening(":22"))

    def call(self, script, status=0, answers=""):
        """Returns both of its outputs. It has no terminal, and `answers` as its input."""
        done = subprocess.run(
            [*self.enter, "sh", "-ec", f"cd; {script}"],
            input=answers,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=4 * PATIENCE,
            start_new_session=True,
        )
        print(f"$ {script}\n{done.stdout}")
        assert status in (None, done.returncode)
        return done.stdout

    def has_package(self):
        return (self.root / "usr/bin/anchor").exists()


class Network:
    """Makes the machines of NAMES, in that order."""

    def __init__(self, lan, namespace, cleanup, directory):
        require("sshd", "ssh", "sudo", "apt-get", "openssl", "ovs-vswitchd")
        self.lan, self.namespace, self.cleanup, self.directory = lan, namespace, cleanup, directory
        self.key = directory / "key"
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.key)

    def machine(self, name):
        network = self.lan.host()
        assert network.ip == ADDRESSES[name]
        return Machine(name, network, self.directory / name, self.key, self.cleanup)

    def switch(self, name):
        """A machine whose `br0` is as Open vSwitch makes it: standalone, with no fixed ID."""
        machine = self.machine(name)
        with machine.network:
            ovs = machine.ovs = OpenVSwitch(machine.shared / "ovs")
            self.cleanup.callback(ovs.stop)
            machine.br0 = Bridge(ovs, self.namespace, "br0", 1)
        ovs.vsctl("clear", "Bridge", "br0", "fail_mode", "other_config")
        return machine


def settings(ovs):
    """All that `protect` may change in the database."""
    columns = "--columns=name,controller,fail_mode,datapath_id,other_config"
    rows = "--columns=_uuid,target,external_ids,max_backoff"
    return ovs.vsctl(columns, "list", "Bridge") + ovs.vsctl(rows, "list", "Controller")
