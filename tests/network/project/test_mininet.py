"""The Mininet classes, in a program other than the demo."""

import os
import subprocess
import sys

from anchor_mininet.ovs import OpenVSwitch, has_kernel_datapath
from harness import ROOT, require

EXAMPLE = ROOT / "mininet/example.py"

# Otherwise Mininet raises kernel limits for the whole machine.
RUN = "import mininet.net, runpy; mininet.net.Mininet.inited = True; runpy.run_path(%r, {}, %r)"


def test_the_example_reaches_every_host_and_stops_what_it_started(cleanup, tmp_path):
    require("mnexec", "osken-manager")
    ovs = OpenVSwitch(tmp_path / "ovs", kernel=has_kernel_datapath())
    cleanup.callback(ovs.stop)
    done = subprocess.run(
        [sys.executable, "-c", RUN % (str(EXAMPLE), "__main__")],
        env={**os.environ, **ovs.variables, "PYTHONPATH": str(EXAMPLE.parent)},
        capture_output=True,
        text=True,
        timeout=200,
    )

    assert done.returncode == 0, done.stderr
    assert "0% dropped (12/12 received)" in done.stderr
    assert ovs.run("ss", "-Hltn") == ""
