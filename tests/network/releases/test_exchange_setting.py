"""`group set --exchange`, beside release 0.1.0 and through a rollback of each program."""

import json
import shutil
import subprocess

import pytest

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, Failure, run, wait_for
from device import diagnosis, doctor, wait_stamp
from emulated import EchoController, connect, wait_connected, wait_linked
from harness import FIXTURES

FIXTURE = FIXTURES / "2/exchange"


class Network:
    """Sidecars in the group `default`. A switch sN has the datapath ID N."""

    def __init__(self, deployment, cleanup):
        self.deployment = deployment
        self.manage = deployment.manage
        self.cleanup = cleanup
        self.echo = EchoController(cleanup)
        self.sidecars = {}

    def add(self, name, binary=None):
        if name.startswith("c"):
            sidecar = self.deployment.add_controller(name, self.echo.address, binary=binary)
        else:
            sidecar = self.deployment.add_switch(name, int(name[1:]), binary=binary)
        wait_linked(sidecar)
        self.sidecars[name] = sidecar
        return sidecar

    def connect(self, name):
        return self.cleanup.enter_context(wait_connected(self.sidecars[name], int(name[1:])))

    def is_refused(self, name):
        return connect(self.sidecars[name].address, int(name[1:])) is None

    def set(self, exchange):
        return self.manage("group", "set", "default", "--exchange", exchange)

    def setting(self):
        [group] = self.deployment.query("group", "list")
        return group["exchange"]

    def serial(self):
        return self.deployment.query("status")["managers"][0]["roster_serial"]

    def wait_channels(self, name, expected):
        """Until `status` says of each of the device's channels whether it has the exchange."""

        def channels():
            device = self.deployment.query("device", "show", name)
            return [channel["has_exchange"] for channel in device["channels"]]

        wait_for(f"{name}'s channels to be {expected}", lambda: channels() == expected)

    def events(self, kind):
        events = map(json.loads, self.manage("events", "--json").splitlines())
        return [event for event in events if event["kind"] == kind]

    def wait_event(self, kind, text):
        def matching():
            return [event for event in self.events(kind) if text in event["detail"]]

        return wait_for(f"{kind} with {text!r}", matching)[0]

    def warnings(self, *arguments):
        """What a manager's command that succeeds writes to standard error."""
        command = [self.deployment.manager_binary, *arguments, "--manager", self.deployment.manager]
        options = {"capture_output": True, "text": True, "timeout": PATIENCE, "check": True}
        return subprocess.run(command, env=anchor_environment(), **options).stderr


@pytest.fixture
def net(deployment, cleanup):
    return Network(deployment, cleanup)


def wait_ended(switch):
    wait_for("the channel to end", lambda: not switch.echoes())


def wait_metric(sidecar, value, name, **labels):
    sidecar.wait_for(f"{name} to be {value}", lambda: sidecar.metric(name, **labels) == value)


def test_status_doctor_and_the_metric_follow_the_setting(net):
    sidecars = [net.add("c0"), net.add("s1")]
    assert net.setting() == "auto"
    switch = net.connect("s1")
    for setting, has_exchange in ("none", False), ("hybrid", True), ("auto", True):
        [line] = net.set(setting).splitlines()
        assert line.endswith("86400s" if setting == "auto" else f"exchange {setting}")
        assert net.setting() == net.manage("group", "list").split()[-1] == setting
        wait_ended(switch)
        switch = net.connect("s1")

        words = f"{'with' if has_exchange else 'without'} the key exchange"
        net.wait_channels("s1", [has_exchange])
        assert net.manage("status").count(f"{has_exchange:d} of 1") == 2
        assert words in net.manage("device", "show", "c0")
        for sidecar in sidecars:
            assert words in json.dumps(doctor(sidecar.state))
            wait_metric(sidecar, has_exchange, "anchor_channels_with_exchange")
    assert not net.manage("events", "--alerts")
    with pytest.raises(Failure, match="auto, hybrid, none"):
        net.set("always")


def test_hybrid_ends_and_refuses_old_sidecars_channels_and_names_them(net, release_0_1_0):
    c0, s1, s2 = net.add("c0", release_0_1_0), net.add("s1", release_0_1_0), net.add("s2")
    switches = [net.connect("s1"), net.connect("s2")]
    net.wait_channels("c0", [False, False])

    assert "Upgrade the sidecars of: c0, s1." in net.set("hybrid")
    for switch in switches:
        wait_ended(switch)
    assert net.is_refused("s1") and net.is_refused("s2")
    assert net.wait_event("refusal", "upgrade the sidecar of c0, s1,")["device"] == "s1"
    assert net.wait_event("refusal", "upgrade the sidecar of c0, or")["device"] == "s2"
    assert "upgrade the sidecar of c0, s1," in net.manage("status")
    assert "the sidecar of c0" in diagnosis(s2.state, "peer", "no_exchange")

    c0.restart_as(anchor_binary())
    net.connect("s2")
    assert net.is_refused("s1")
    s1.stop()
    net.deployment.anchor.restart_as(anchor_binary())
    wait_linked(c0, s2)
    said = net.set("hybrid")
    assert "Upgrade the sidecars of: s1." in said and "Offline: s1." in said

    s1.restart_as(anchor_binary())
    net.connect("s1")
    net.wait_channels("c0", [True, True])
    assert not net.deployment.query("status")["problems"]


@pytest.mark.parametrize("old_controller", [True, False])
def test_under_none_no_recheck_or_renewal_ends_an_old_sidecars_channel(
    net, release_0_1_0, old_controller
):
    net.manage("group", "set", "default", "--exchange=none", "--lease=3s")
    net.add("c0", release_0_1_0 if old_controller else None)
    sidecars = [net.add("s1", release_0_1_0), net.add("s2")]
    switches = [net.connect("s1"), net.connect("s2")]
    for priority in "123":
        net.manage("device", "set", "c0", "--priority", priority)
        for sidecar in sidecars:
            made = sidecar.metric("anchor_associations_made_total")
            sidecar.wait_for(
                "a renewal",
                lambda s=sidecar, n=made: s.metric("anchor_associations_made_total") > n,
            )
    assert all(switch.echoes() for switch in switches)
    assert not net.events("refusal") and not net.manage("events", "--alerts")


@pytest.mark.parametrize(("name", "peer"), [("s1", "c0"), ("c0", "s1")])
def test_a_rolled_back_sidecar_raises_alerts_and_is_kept_out_only_by_hybrid(
    net, release_0_1_0, name, peer
):
    net.add("c0")
    net.add("s1")
    net.set("hybrid")
    net.connect("s1")

    net.sidecars[name].restart_as(release_0_1_0)
    assert net.wait_event("exchange_stopped", "linked without")["device"] == name
    assert net.is_refused("s1")
    assert f"upgrade the sidecar of {name}," in net.manage("status")

    # A restart ends the minute in which the anchor does not repeat an alert.
    net.deployment.anchor.restart_as(anchor_binary())
    wait_linked(*net.sidecars.values())
    net.set("auto")
    switch = net.connect("s1")
    assert net.wait_event("exchange_stopped", f"a channel with {peer}")["device"] == name
    assert net.sidecars[peer].metric("anchor_refusals_total", reason="exchange_stopped") == 1

    net.manage("device", "revoke", name)
    wait_ended(switch)


def test_a_rolled_back_anchor_is_said_not_to_enforce_and_still_revokes(net, release_0_1_0):
    for name in "c0", "s1", "s2":
        net.add(name)
    net.set("hybrid")
    net.deployment.anchor.restart_as(release_0_1_0)
    assert "the anchor no longer uses the key exchange" in net.warnings("group", "list")
    wait_metric(net.sidecars["s1"], 1, "anchor_refusals_total", reason="exchange_stopped")

    for setting in "hybrid", "none":
        with pytest.raises(Failure, match="upgrade the anchor"):
            net.set(setting)
    assert net.setting() == "auto"
    assert "of group default is not enforced" in net.deployment.query("status")["problems"][0]
    assert "hybrid" not in net.manage("group", "set", "default", "--lease=1h")
    assert net.serial() == net.serial(), "each command submits the roster again"

    switch = net.connect("s2")
    net.manage("device", "revoke", "s2")
    wait_ended(switch)

    net.deployment.anchor.restart_as(anchor_binary())
    net.manage("manager", "sync")
    assert net.setting() == "hybrid"
    net.connect("s1")
    assert net.is_refused("s2")


def test_a_rolled_back_manager_revokes_for_good_and_erases_no_setting(net, release_0_1_0, tmp_path):
    for name, binary in ("c0", None), ("s1", None), ("s2", None), ("s3", release_0_1_0):
        net.add(name, binary)
    net.set("hybrid")
    switch = net.connect("s2")
    serial = net.serial()
    second_directory = shutil.copytree(net.deployment.manager, tmp_path / "second")

    net.deployment.manager_binary = release_0_1_0
    assert net.serial() == serial
    assert net.wait_event("exchange_stopped", "manager main linked without")["alert"]
    for change in "group set default --lease=1h", "device add switch s9 --dpid=0x9":
        with pytest.raises(Failure, match=r"group default.*upgrade the manager"):
            net.manage(*change.split())
    net.manage("device", "revoke", "s2")
    wait_ended(switch)

    net.deployment.anchor.restart_as(anchor_binary())
    net.connect("s1")
    wait_linked(net.sidecars["s3"])
    assert net.is_refused("s2") and net.is_refused("s3")

    # Neither the directory that the old release wrote nor the copy that it sealed has the setting.
    net.deployment.manager_binary = anchor_binary()
    for directory in net.deployment.manager, second_directory:
        net.deployment.manager = directory
        assert "`--exchange hybrid` at the anchor" in net.warnings("manager", "sync")
        assert (net.setting(), net.serial()) == ("hybrid", serial + 1)
    net.set("auto")
    net.connect("s3")


def test_a_rolled_back_manager_brings_a_restored_anchor_up_to_date(net, release_0_1_0, tmp_path):
    anchor = net.deployment.anchor
    net.add("c0")
    net.set("hybrid")
    anchor.stop()
    backup = shutil.copytree(anchor.state, tmp_path / "backup")
    anchor.restart_as(anchor_binary())
    wait_linked(net.sidecars["c0"])
    net.add("s1")
    net.connect("s1")
    wait_stamp(net.sidecars["c0"], net.serial())

    anchor.stop()
    shutil.copytree(backup, anchor.state, dirs_exist_ok=True)
    anchor.restart_as(anchor_binary())
    anchor.wait_for("the anchor to be behind", lambda: anchor.metric("anchor_behind"))
    net.deployment.manager_binary = release_0_1_0
    net.manage("manager", "sync")
    net.deployment.manager_binary = anchor_binary()
    wait_for("s1's link", lambda: net.deployment.query("device", "show", "s1")["online"])
    net.connect("s1")
    assert net.setting() == "hybrid"


def test_a_manager_never_takes_none_on_the_anchors_word(net, release_0_1_0):
    net.add("s1")
    net.set("none")
    net.deployment.manager_binary = release_0_1_0
    net.manage("device", "revoke", "s1")
    net.deployment.manager_binary = anchor_binary()
    assert "goes back to this roster's `auto`" in net.warnings("manager", "sync")
    assert net.setting() == "auto"


def test_a_stored_roster_keeps_its_settings(daemon, tmp_path):
    files = shutil.copytree(FIXTURE, tmp_path / "files")
    for path in files.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    serve = [anchor_binary(), "serve", "--state", files / "anchor"]
    daemon("anchor", serve, anchor_environment()).wait_listening("127.0.0.1:6650")
    command = [anchor_binary(), "status", "--json", "--manager", files / "main"]
    status = json.loads(run(*command, env=anchor_environment()))
    settings = {group["name"]: group["exchange"] for group in status["groups"]}
    assert settings == {"default": "auto", "paper": "none", "sealed": "hybrid"}
    assert "upgrade the sidecar of s1," in status["problems"][0]
    # Had either end read its roster otherwise, the manager would have submitted it again.
    assert status["managers"] == [{"name": "main", "roster_serial": 4}]
