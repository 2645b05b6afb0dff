"""ANCHOR in a topology of your own. Run it as root, with Open vSwitch running."""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.topolib import TreeTopo

from anchor_mininet.controllers import os_ken
from anchor_mininet.deployment import Deployment
from anchor_mininet.nodes import AnchorController, AnchorSwitch


def main() -> int:
    setLogLevel("output")
    with TemporaryDirectory() as directory, Deployment(Path(directory)) as deployment:
        net = Mininet(
            topo=TreeTopo(depth=2, fanout=2),
            switch=partial(AnchorSwitch, deployment=deployment),
            controller=partial(AnchorController, deployment=deployment, program=os_ken()),
        )
        try:
            net.start()
            net.waitConnected(timeout=60)
            return 1 if net.pingAll() else 0
        finally:
            net.stop()


if __name__ == "__main__":
    sys.exit(main())
