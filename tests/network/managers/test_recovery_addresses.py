"""Recovery reaches every device that can reach the anchor, whatever the history of addresses."""

import shutil
from pathlib import Path

import pytest

from anchor_mininet.process import free_address, wait_for
from test_distant_manager import SlowPath

UNREACHABLE = 3


@pytest.fixture(params=["current", "release_0_1_0"])
def sidecar_binary(request):
    return request.getfixturevalue("release_0_1_0") if request.param == "release_0_1_0" else None


def add_spares(site, sidecar_state):
    spares = free_address(), free_address()
    site.run(f"address add {spares[0]} {spares[1]}")
    wait_saved(sidecar_state, spares[1])
    return spares


def wait_saved(state, address):
    wait_for(f"the sidecar to save {address}", lambda: address.encode() in state.read_bytes())


def replace_anchor(site, address, options=""):
    site.lose_anchor()
    recovery = site.run(f"recover {options}").strip()
    site.serve(address)
    return recovery


def announce(site, addresses):
    """Has the anchor tell the manager of `addresses` alone, as an intruder on it could."""
    former = site.query("address list")
    site.run(f"address add {addresses[0]}")
    site.run(f"address remove {' '.join(former)}")
    site.run(f"address add {' '.join(addresses)}")
    site.run("manager sync")


def test_a_sleeper_follows_parcels_that_name_dead_addresses(site, sidecar_binary, tmp_path):
    s1 = site.switch("s1", 1, sidecar_binary)
    spares = add_spares(site, tmp_path / "s1/sidecar.state")
    s1.stop()
    # The manager has not linked since, so the first parcel cannot name the second spare.
    for spare in spares:
        site.recover(spare, f"--address {spare}", f"--anchor {spare}")
    s1.start()
    site.wait_online("s1")


def test_a_spare_outlasts_a_recovery_that_did_not_name_it(site, sidecar_binary, tmp_path):
    site.switch("s1", 1, sidecar_binary)
    spares = add_spares(site, tmp_path / "s1/sidecar.state")
    site.run("manager sync")
    for spare in spares:
        site.recover(spare, f"--address {spare}")
        site.wait_online("s1")


def test_a_master_key_with_a_stale_address_sends_nobody_there(site, sidecar_binary, tmp_path):
    s1 = site.switch("s1", 1, sidecar_binary)
    moved = free_address()
    site.run(f"address add {moved}")
    site.run(f"address remove {site.address}")
    site.run("manager sync")
    wait_saved(tmp_path / "s1/sidecar.state", moved)

    recovery = replace_anchor(site, moved)
    said = site.says(f"manager recover {recovery}", UNREACHABLE)
    assert "--anchor ADDR" in said
    assert f"by way of {moved}" in said
    assert "address add" not in site.says(f"manager recover {recovery} --wait 0s --anchor {moved}")
    site.wait_online("s1")
    assert moved in site.query("address list")
    s1.stop()
    site.anchor.stop()
    site.serve(moved)
    s1.start()
    site.wait_online("s1")
    site.switch("s2", 2)


@pytest.mark.parametrize("is_listed", [False, True])
def test_invariant_10_an_intruder_that_relays_the_notice_chooses_no_address(
    site, cleanup, is_listed
):
    clean = free_address()
    relays = [SlowPath(cleanup, clean, delay=0).address for _ in range(16)]
    s1 = site.switch("s1", 1)
    s1.stop()
    announce(site, relays)
    recovery = replace_anchor(site, clean, f"--address {clean}" if is_listed else "")
    command = f"manager recover {recovery} --wait 0s"
    if not is_listed:
        before = Path("main/manager.state").read_bytes()
        assert "intruder" in site.says(command, UNREACHABLE)
        assert Path("main/manager.state").read_bytes() == before
        command += f" --anchor {clean}"
    assert "address add" not in site.says(command)
    assert site.query("address list") == ([clean] if is_listed else [site.address, clean])

    # The switch gets its parcel where it last knew the anchor, and then needs no relay.
    relay = SlowPath(cleanup, clean, delay=0, address=site.address)
    s1.start()
    site.wait_online("s1")
    assert relay.messages
    wait_saved(Path("s1/sidecar.state"), clean)


def test_invariant_6_a_flood_of_addresses_pushes_no_spare_out_of_a_parcel(site, release_0_1_0):
    s1 = site.switch("s1", 1, release_0_1_0)
    spares = add_spares(site, Path("s1/sidecar.state"))
    site.run("manager sync")
    s1.stop()
    announce(site, [free_address() for _ in range(16)])
    site.recover(spares[0], f"--address {spares[0]}")
    s1.start()
    site.wait_online("s1")
    s1.stop()
    site.recover(spares[1], f"--address {spares[1]}")
    s1.start()
    site.wait_online("s1")


def test_a_manager_adds_nothing_to_addresses_that_the_administrator_gave(site):
    elsewhere = free_address()
    said = site.recover(elsewhere, f"--address {site.address}", f"--anchor {elsewhere}")
    assert f"anchor address add {elsewhere}" in said
    assert site.query("address list") == [site.address]
    site.run("status")


def test_a_forgotten_anchor_at_a_former_address_gets_no_revocation(site):
    site.enrol("s1", 1)
    moved = free_address()
    site.anchor.stop()
    shutil.copytree("anchor", "forgotten")
    site.serve(moved)
    site.run(f"address add {moved}")
    site.run(f"address remove {site.address}")
    site.run(f"manager sync --anchor {moved}")
    site.lose_anchor()
    shutil.copytree("forgotten", "anchor")
    site.serve(site.address)
    assert "has not stored that yet" in site.says("device revoke s1", status=3)


def test_a_new_manager_gets_the_running_anchors_addresses(site):
    moved = free_address()
    site.run(f"address add {moved}")
    site.anchor.stop()
    site.serve(moved)
    site.run("manager add lab --manager lab --state anchor")
    site.run("status --manager lab")
