"""The Debian package on private overlays, and a real systemd to run its units."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import Failure, run, wait_for
from harness import ROOT, require, unavailable

CLEAN = ["env", "-i", "HOME=/root", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]

PRIVATE_SYSTEM = """
set -e
mount -t tmpfs tmpfs "$0"
for top in etc usr var root $([ -L /lib ] || echo lib); do
    mkdir "$0/$top" "$0/$top.work"
    mount -t overlay overlay -o "lowerdir=/$top,upperdir=$0/$top,workdir=$0/$top.work" "/$top"
done
echo mounted
exec cat
"""

# systemd gets none of the host's units, devices or kernel settings. $0 appears in it as /mnt.
BOOT = """
set -e
mount --bind "$0" /mnt
for folder in /run /tmp /dev /lib/systemd/system /lib/systemd/system-generators \\
    /etc/systemd/system; do
    mkdir -p $folder
    mount -t tmpfs -o mode=755 tmpfs $folder
done
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/zero c 1 5
mknod -m 666 /dev/random c 1 8
mknod -m 666 /dev/urandom c 1 9
mknod -m 666 /dev/full c 1 7
mknod -m 666 /dev/tty c 5 0
mknod -m 666 /dev/ptmx c 5 2
mount --bind -o ro /proc/sys /proc/sys
mount -t sysfs -o ro sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
rm -f /usr/sbin/policy-rc.d
for target in sysinit basic multi-user; do
    echo '[Unit]' >/lib/systemd/system/$target.target
done
mkdir /etc/systemd/system/service.d
printf '[Service]\\nStandardOutput=append:/mnt/services.log\\n' \\
    >/etc/systemd/system/service.d/log.conf
exec env container=other /lib/systemd/systemd --unit=multi-user.target --log-target=null
"""


def build_package(folder):
    require("cargo", "dpkg-deb", "dpkg-shlibdeps", "strip")
    env = os.environ | {"ANCHOR_BIN": anchor_binary(), "DPKG_DEB_COMPRESSOR_LEVEL": "0"}
    return run(ROOT / "scripts/package", folder, env=env).strip()


class System:
    """A mount namespace in which changes to the system's folders go to memory."""

    def __init__(self, folder, stack):
        folder.mkdir()
        private = ["unshare", "--mount", "--propagation=private"]
        command = [*private, "sh", "-c", PRIVATE_SYSTEM, folder]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"mounted\n"
        self.root = Path(f"/proc/{holder.pid}/root")
        self.enter = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt", *CLEAN]

    def sh(self, script):
        return run(*self.enter, "sh", "-ec", script)

    def install(self, package):
        shutil.copy(package, self.root / "root/package.deb")
        # Without the trigger that indexes every man page of the host.
        self.sh("dpkg --no-triggers --install /root/package.deb")

    def boot(self, shared, stack):
        """Starts systemd as process 1 of new namespaces, where later commands then run."""
        require("/lib/systemd/systemd")
        join = f'echo $$ >{_own_cgroup(stack)}/cgroup.procs && exec "$@"'
        private = ["unshare", "--cgroup", "--ipc", "--uts", "--pid", "--mount-proc", "--kill-child"]
        parent = subprocess.Popen(
            ["sh", "-c", join, "-", *self.enter, *private, "sh", "-c", BOOT, shared]
        )
        stack.enter_context(parent)
        stack.callback(parent.kill)
        children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        pid = wait_for("process 1", lambda: children.read_text().strip())
        self.root = Path(f"/proc/{pid}/root")
        self.enter = ["nsenter", "--all", f"--target={pid}", *CLEAN]

        def is_running():
            assert parent.poll() is None, "systemd did not start"
            try:
                return self.sh("systemctl is-active multi-user.target")
            except Failure:
                return None

        wait_for("systemd to start", is_running)


def _own_cgroup(stack):
    """A new cgroup beneath ours, for systemd to take as its root."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    top = next((mount[1] for mount in mounts if mount[2] == "cgroup2" and "rw" in mount[3]), None)
    if not top:
        unavailable("systemd needs a writable cgroup2 file system")
    ours = Path("/proc/self/cgroup").read_text().split("0::")[1].strip()
    cgroup = Path(tempfile.mkdtemp(prefix="anchor-test-", dir=top + ours))
    cgroup.chmod(0o755)

    def remove():
        wait_for("systemd to end", lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
        for folder, _, _ in os.walk(cgroup, topdown=False):
            Path(folder).rmdir()

    stack.callback(remove)
    return cgroup
