"""What the real daemons give up, and where their secrets do not go."""

import base64
import ctypes
import os
import re
import resource
import shutil
import signal
import subprocess
import tempfile
import urllib.request
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, run, wait_for
from harness import require, unavailable

NOBODY = 65534
AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
LANDLOCK_CREATE_RULESET, LANDLOCK_VERSION = 444, 1


def attempt(*arguments):
    command = [anchor_binary(), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def status_of(daemon):
    lines = Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
    return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}


@pytest.fixture
def home(cleanup):
    """A folder of nobody's, with a copy of the binary: the checkout may be closed to that user."""
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    os.chown(folder, NOBODY, NOBODY)
    shutil.copy(anchor_binary(), folder / "anchor")
    return folder


def test_the_daemons_work_without_root_and_dump_no_core(home, daemon, controller, bridge):
    anchor = [*AS_NOBODY, "env", f"--chdir={home}", "ANCHOR_MANAGER=manager", home / "anchor"]
    run(*anchor, "init", "--state=a", "--recovery-key=key", "--address=127.0.0.1:6650")

    def start(name, *arguments):
        hard = resource.getrlimit(resource.RLIMIT_CORE)[1]
        with_cores = ["prlimit", f"--core={hard}"]
        return daemon(name, [*with_cores, *anchor, *arguments, f"--state={name}"])

    daemons = [start("a", "serve")]
    daemons[0].wait_listening("127.0.0.1:6650")
    for kind, option in [("controller", "--address=127.0.0.1:6654"), ("switch", "--dpid=0x1")]:
        token = run(*anchor, "device", "add", kind, kind, option)
        run(*anchor, "join", "-", f"--state={kind}", stdin=token)
        daemons.append(start(kind, "sidecar", kind))
    controller(address="127.0.0.1:6653")
    switch = bridge("br0", 1)
    switch.dial("127.0.0.1:6633")
    switch.wait_controlled()

    for each in daemons:
        status, pid = status_of(each), each.process.pid
        assert set(status["Uid"]) == {str(NOBODY)} and int(status["CapEff"][0], 16) == 0
        assert status["NoNewPrivs"] == ["1"]
        assert re.search(r"core file size +0 +0 ", Path(f"/proc/{pid}/limits").read_text())
        # The kernel hands these files to root once a process is closed to its own user.
        assert Path(f"/proc/{pid}/mem").stat().st_uid == 0
        each.process.send_signal(signal.SIGABRT)
        assert os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT).si_code == os.CLD_KILLED


def test_memory_is_locked_only_where_no_limit_can_bite(deployment, daemon):
    assert int(status_of(deployment.anchor)["VmLck"][0]) > 0
    deployment.anchor.stop()
    limited = ["setpriv", "--bounding-set=-ipc_lock", "prlimit", "--memlock=1048576"]
    anchor = daemon("limited", [*limited, *deployment.anchor.command])
    anchor.wait_listening(deployment.address)
    assert int(status_of(anchor)["VmLck"][0]) == 0


def test_landlock_keeps_even_root_inside_the_state_directory(deployment, tmp_path):
    require("strace")
    if ctypes.CDLL(None).syscall(LANDLOCK_CREATE_RULESET, None, 0, LANDLOCK_VERSION) < 1:
        unavailable("this kernel does not offer Landlock")
    sidecars = [deployment.add_switch("s1", 1), deployment.add_controller("c0", "127.0.0.1:6653")]
    for sidecar in sidecars:
        sidecar.wait_log("joined as")
        sidecar.stop()
        outside = tmp_path / f"{sidecar.state.name}.moved"
        (sidecar.state / "sidecar.state").rename(outside)
        (sidecar.state / "sidecar.state").symlink_to(outside)
        before = outside.read_bytes()
        sidecar.start()
        sidecar.wait_log("Permission denied")
        assert outside.read_bytes() == before

    # Landlock binds only the threads that start after it. The port is taken, so this one ends.
    trace, state = tmp_path / "trace", tmp_path / "second"
    paths = ["--state", state, "--manager", tmp_path / "m", "--recovery-key", tmp_path / "k"]
    run(anchor_binary(), "init", *paths, "--address", deployment.address)
    strace = ["strace", "-f", "-o", trace, "-e", "trace=landlock_restrict_self,clone,clone3"]
    serve = [anchor_binary(), "serve", "--state", state, "--threads=2"]
    subprocess.run([*strace, *serve], capture_output=True, timeout=PATIENCE)
    first, second, *_ = trace.read_text().splitlines()
    assert re.search(r"landlock_restrict_self.* = 0$", first) and "clone" in second


def test_key_files_that_others_can_read_are_refused(deployment, tmp_path):
    sidecar = deployment.add_switch("s1", 1)
    sidecar.wait_log("joined as")

    def check(files, *arguments, mode=0o640):
        files = [file for file in files if file.is_file() and file.stat().st_size]
        assert files
        for file in files:
            assert file.stat().st_mode & 0o777 == 0o600
            file.chmod(mode)
            done = attempt(*arguments)
            assert done.returncode == 5 and "chmod" in done.stderr and file.name in done.stderr
            file.chmod(0o600)

    add = ["device", "add", "switch", "s2", "--dpid=0x2", "--manager", deployment.manager]
    check(deployment.manager.iterdir(), *add)
    key = deployment.recovery_key
    check([key], "recover", "--state", tmp_path / "new", "--recovery-key", key)
    for stopped in (sidecar, deployment.anchor):
        stopped.stop()
        check(stopped.state.iterdir(), *stopped.command[1:], mode=0o644)


def test_a_token_redirected_to_a_file_is_private(deployment, tmp_path):
    token = tmp_path / "s1.token"
    add = ["device", "add", "switch", "s1", "--dpid=0x1", "--manager", deployment.manager]
    with token.open("w") as file:
        token.chmod(0o644)
        subprocess.run([anchor_binary(), *add], stdout=file, check=True, timeout=PATIENCE)
    assert token.read_text().startswith("anchor1-") and token.stat().st_mode & 0o777 == 0o600


def keys_in(data):
    """Every CBOR string of 32 bytes, which is how keys are stored."""
    found = re.findall(rb"(?=\x58\x20(.{32}))", data, re.DOTALL)
    return {key for key in found if len(set(key)) > 20}


def leaks(keys, text):
    """The keys of which `text` holds a part, in any usual spelling."""
    lower = text.lower()

    def is_leaked(key):
        decimal = ", ".join(map(str, key[:8])).encode()
        # Which letters a byte becomes depends on its offset in what was encoded.
        shifted = [key[skip : skip + 15] for skip in range(5)]
        return (
            any(part in text for part in [key[:12], decimal, *map(base64.b64encode, shifted)])
            or any(base64.b32encode(part).lower() in lower for part in shifted)
            or key[:12].hex().encode() in lower
        )

    return set(filter(is_leaked, keys))


def test_no_secret_reaches_a_log_an_error_a_metric_or_a_command_line(
    deployment, controller, bridge, tmp_path
):
    keys, seen = set(), []

    def gather():
        for file in deployment.directory.rglob("*"):
            if file.is_file() and file.suffix not in (".log", ".new", ".token"):
                keys.update(keys_in(file.read_bytes()))

    def start(kind, name, address, enrol, *options):
        token = deployment.enrol(kind, name, enrol)
        text = token.read_text().strip()
        digits = text.removeprefix("anchor1-").upper()
        own = keys_in(base64.b32decode(digits + "=" * (-len(digits) % 8)))
        assert own and leaks(own, text.encode()) == own, "the search must be able to find a key"
        keys.update(own)
        spoiled = tmp_path / "spoiled"
        spoiled.write_text(text[:-3])
        state = ["--state", tmp_path / "unused"]
        for mistake in [
            ["join", text, *state],
            ["join", spoiled, *state],
            ["sidecar", kind, f"--join={text}", *state],
            ["status", "--config", token],
            ["device", "import", token, "--tokens", tmp_path],
            ["recover", "--recovery-key", token, *state],
        ]:
            done = attempt(*mistake)
            assert done.returncode
            seen.append((done.stdout + done.stderr).encode())
        return deployment.sidecar(kind, token, address, "--log-level=debug", *options)

    deployment.anchor.stop()
    deployment.anchor.command.append("--log-level=debug")
    deployment.anchor.start()
    deployment.anchor.wait_ready()
    plain = f"--controller={controller().address}"
    far = start("controller", "c0", "127.0.0.1:6654", "--address=127.0.0.1:6654", plain)
    near = start("switch", "s1", "127.0.0.1:6633", "--dpid=0x1")
    switch = bridge("br0", 1)
    switch.dial(near.address)
    switch.wait_controlled()
    gather()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for each in (deployment.anchor, far, near):
        seen.append(direct.open(f"http://{each.metrics_address}/metrics").read())
        seen.append(Path(f"/proc/{each.process.pid}/cmdline").read_bytes())
    for report in (["status"], ["events"], ["device", "list"]):
        seen.append(deployment.manage(*report, "--json").encode())

    deployment.destroy_anchor()
    deployment.recover()
    deployment.manage("device", "revoke", "s1")
    wait_for("the channel to end", lambda: far.metric("anchor_channels") == 0)
    deployment.stop()
    gather()
    seen += [each.log_file.read_bytes() for each in deployment.daemons]
    assert len(keys) > 30
    assert leaks(keys, b"\n".join(seen)) == set()
