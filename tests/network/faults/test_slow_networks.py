"""What works over direct TCP works through the sidecars. `scripts/paths` runs every case."""

import pytest

from anchor_mininet.process import Failure, wait_for
from anchor_mininet.testbed import Testbed as Bed  # pytest would collect a name with "Test".
from anchor_mininet.wan import Link
from harness import require, ryu_python
from path_grid import compare, table

# These have wide margins on a busy machine. The longest start first.
CASES = ["push", "outage", "thin-dump", "huge-dump", "distant", "crowd", "mtu-black-hole"]


@pytest.fixture(autouse=True)
def programs():
    require("ovs-vswitchd", "nft", "vde_switch", "wirefilter")
    ryu_python()


def test_invariant_13_what_works_directly_works_through_the_sidecars(tmp_path):
    rows = compare(CASES, tmp_path)
    assert not any(row.is_harm for row in rows), f"the sidecars do harm:\n{table(rows)}"
    assert all(row.direct.works for row in rows), f"direct TCP fails too:\n{table(rows)}"


def test_a_setting_that_has_not_taken_hold_is_noticed(cleanup, tmp_path):
    bed = Bed(cleanup, tmp_path, Link(), bridges=1, protected=False)
    bed.start_controller()
    bed.connect(max_backoff=1000)
    bed.ovs.vsctl("clear", "Controller", "br1", "max_backoff")
    bed.controllers[0].kill()
    wait_for("a few attempts", lambda: bed.drops() >= 3)
    with pytest.raises(Failure, match="max_backoff=1000 has not taken hold"):
        bed.check_settings()
