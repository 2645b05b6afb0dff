"""scripts/demo, as a user runs it."""

import os
import re
import signal
import subprocess
import uuid
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import run, wait_for
from harness import ROOT

DEMO = ROOT / "scripts/demo"


def test_the_demo_measures_all_four_acts_and_ends_at_the_prompt():
    typed = "sh anchor device list --json\npy s1.revoke()\nsh anchor device show s1\nexit\n"
    done = subprocess.run(
        [DEMO, "--cli"],
        input=typed,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout
    acts, _, prompt = done.stdout.partition("The demo passed.")

    assert re.findall(r"\d+% dropped \(.*\)", acts) == [
        "40% dropped (12/20 received)",
        "0% dropped (20/20 received)",
        "0% dropped (20/20 received)",
    ]
    assert "h2 -> X X X X" in acts
    assert "plain OpenFlow" in acts
    assert re.search(r"s3 lost its controller \d+ ms after", acts)
    assert '"s4"' in prompt
    assert "revoked" in prompt


def processes_with(variable):
    """The names of the live processes whose environment holds `variable`."""
    names = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if variable.encode() in (process / "environ").read_bytes():
                names.append((process / "comm").read_text().strip())
        except OSError:
            continue  # It has just ended.
    return names


def footprint(temporary):
    """Leaves out what the tests that run beside this one mount, and mount's own folder."""
    files = {*Path("/run").iterdir(), *temporary.iterdir()} - {Path("/run/mount")}
    mounts = Path("/proc/self/mounts").read_text().splitlines()
    mounts = [mount for mount in mounts if "/pytest-of-" not in mount or str(temporary) in mount]
    return files, run("ip", "-brief", "link"), mounts


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [
        pytest.param(os.killpg, signal.SIGINT, 130, id="ctrl-c"),
        pytest.param(os.kill, signal.SIGKILL, -signal.SIGKILL, id="sigkill"),
    ],
)
def test_an_interrupted_demo_leaves_nothing_behind(daemon, send, number, status, tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    mark, before = uuid.uuid4().hex, footprint(temporary)
    command = [DEMO, "--controller", "ovs-testcontroller"]
    demo = daemon("demo", command, env={**os.environ, "DEMO_MARK": mark, "TMPDIR": str(temporary)})
    demo.wait_log("=== 1.")
    anchor = Path(anchor_binary()).name[:15]  # The kernel keeps no more of a name.
    assert {anchor, "ovs-vswitchd", "ovsdb-server"} <= set(processes_with(mark))

    send(demo.process.pid, number)

    assert demo.process.wait(60) == status
    wait_for("the demo's processes to end", lambda: not processes_with(mark))
    assert footprint(temporary) == before
    assert "Traceback" not in demo.log()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--controller", "onos"], "choose ryu, os-ken"),
        (["--controller=pox"], "--pox CHECKOUT"),
        (["--pox", "/nowhere"], "/nowhere has no pox.py"),
        (["--controller"], "needs a value"),
        (["--clii"], "--help"),
    ],
)
def test_a_wrong_argument_gets_advice(arguments, advice):
    done = subprocess.run([DEMO, *arguments], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert advice in done.stderr
