"""`anchor device import`: all or nothing, and safe to repeat."""

import json
import os
import pty
import stat
import subprocess
from contextlib import suppress

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, run, wait_for
from device import anchor

HEADER = "name,kind,dpid,address,group\n"
SMALL = HEADER + "c0,controller,,127.0.0.1:6654,east\ns1,switch,0x1,,east\ns2,switch,0x2,,East\n"


def switches(count):
    return HEADER + "".join(f"s{n},switch,{n:016x},,rack{n % 50}\n" for n in range(count))


class Importer:
    def __init__(self, deployment):
        self.deployment = deployment
        self.tokens = deployment.directory / "tokens"

    def command(self, text, *options):
        inventory = self.deployment.directory / "devices.csv"
        inventory.write_text(text)
        paths = [inventory, "--tokens", self.tokens, "--manager", self.deployment.manager]
        return [anchor_binary(), "device", "import", *paths, *options]

    def run(self, text, *options):
        return json.loads(run(*self.command(text, "--json", *options)))

    def refusal(self, text, status):
        done = subprocess.run(self.command(text), capture_output=True, text=True, timeout=PATIENCE)
        assert (done.returncode, done.stdout) == (status, "")
        return done.stderr

    def files(self):
        found = self.tokens.rglob("*")
        return {str(path.relative_to(self.tokens)): path.read_text() for path in found}

    def enrolled(self):
        return {device["name"] for device in self.deployment.query("device", "list")}

    def join(self, name):
        state = self.deployment.directory / name
        return run(anchor_binary(), "join", self.tokens / f"{name}.token", "--state", state)


@pytest.fixture
def importer(deployment):
    return Importer(deployment)


def test_each_device_gets_a_private_token_that_works(importer):
    assert importer.run(SMALL)["enrolled"] == ["c0", "s1", "s2"]
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in importer.tokens.iterdir()}
    assert modes == {"c0.token": 0o600, "s1.token": 0o600, "s2.token": 0o600}
    assert stat.S_IMODE(importer.tokens.stat().st_mode) == 0o700
    assert "s2, a switch in east with 0x0000000000000002" in importer.join("s2")


def test_a_dry_run_changes_nothing(importer):
    assert importer.run(SMALL, "--dry-run")["enrolled"] == ["c0", "s1", "s2"]
    assert importer.enrolled() == set()
    assert not importer.tokens.exists()


def test_a_repeat_adds_new_rows_and_undoes_nothing(importer):
    importer.run(SMALL)
    importer.join("s1")
    importer.deployment.manage("device", "revoke", "s2")
    before = importer.files()
    summary = importer.run(SMALL.upper() + "s3,switch,0x3\n")
    assert (summary["enrolled"], summary["unchanged"]) == (["s3"], ["c0", "s1"])
    assert (summary["revoked"], summary["without_token"]) == (["S2"], [])
    after = importer.files()
    assert after.pop("s3.token")
    assert after == before


def test_reissue_replaces_only_unused_tokens(importer):
    importer.run(SMALL)
    importer.join("s1")
    (importer.tokens / "s2.token").unlink()
    assert importer.run(SMALL)["without_token"] == ["s2"]
    summary = importer.run(SMALL, "--reissue")
    assert (summary["reissued"], summary["unchanged"]) == (["c0", "s2"], ["s1"])
    assert "This is c0" in importer.join("c0")


def test_one_bad_row_imports_nothing(importer):
    importer.deployment.enrol("switch", "old", "--dpid", "0x9")
    importer.tokens.mkdir()
    (importer.tokens / "other.token").write_text("precious")
    for row, status, cause in [
        ("../x,switch,0x3", 2, "not a name"),
        ("s3,switch,0x9", 4, "both old and s3"),
        ("old,switch,0x8", 4, "anchor device set"),
        ("other,switch,0x3", 4, "other.token exists"),
    ]:
        message = importer.refusal(f"{SMALL}{row}\n", status)
        assert "line 5: " in message and cause in message
    assert importer.enrolled() == {"old"}
    assert importer.files() == {"other.token": "precious"}


def test_a_full_disk_imports_nothing(importer, cleanup):
    importer.tokens.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", importer.tokens)
    cleanup.callback(run, "umount", importer.tokens)
    assert "No space left" in importer.refusal(switches(100), 5)
    assert (importer.enrolled(), importer.files()) == (set(), {})


def test_a_run_that_died_before_the_commit_leaves_only_void_tokens(importer):
    # A token of a device that is not in the roster, and one cut short.
    void = importer.deployment.enrol("switch", "gone", "--dpid", "0x9")
    importer.deployment.manage("device", "revoke", "gone")
    staging = importer.tokens / ".staged-main"
    staging.mkdir(parents=True)
    void.rename(staging / "s1.token")
    (staging / "s2.token").touch()
    assert importer.run(SMALL)["enrolled"] == ["c0", "s1", "s2"]
    assert sorted(importer.files()) == ["c0.token", "s1.token", "s2.token"]
    assert "This is s1" in importer.join("s1")


def test_a_run_that_died_after_the_commit_loses_no_token(importer):
    state = importer.deployment.manager / "manager.state"
    unaware = state.read_bytes()
    importer.run(SMALL)
    tokens = importer.files()
    state.write_bytes(unaware)
    (importer.tokens / ".staged-main").mkdir()
    for name in tokens:
        (importer.tokens / name).rename(importer.tokens / ".staged-main" / name)
    assert importer.run(SMALL)["unchanged"] == ["c0", "s1", "s2"]
    assert importer.files() == tokens


def test_ten_thousand_devices_with_progress_on_a_terminal(importer):
    screen, terminal = pty.openpty()
    process = subprocess.Popen(importer.command(switches(10_000)), stdout=terminal, stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Reading a terminal that its last user has closed is an error.
        while chunk := os.read(screen, 65536):
            shown += chunk
    os.close(screen)
    assert process.wait() == 0, shown[-500:]
    assert b"Writing tokens: 5000 of 10000" in shown and b"Enrolled 10000" in shown
    assert len(set(importer.files().values())) == 10_000
    assert "This is s9999" in importer.join("s9999")
    anchor = importer.deployment.anchor
    wait_for("the count", lambda: anchor.metric("anchor_devices", state="pending") == 9_999)


def test_netbox_and_faucet_give_tokens_that_work(importer):
    export = (
        "\ufeffName,Status,Site,Role,Manufacturer,Type,IP Address,Datapath ID\r\n"
        "Leaf 1,Active,DC 1,Leaf,Edgecore,AS7712-32X,10.0.0.1/24,0x1\r\n"
        "leaf2,Offline,DC 1,Leaf,Edgecore,AS7712-32X,,0x2\r\n"
        "c0,Active,DC 1,Server,Dell,R650,10.0.0.9/24,\r\n"
    )
    assert "give --kind" in importer.refusal(export, 2)
    sites = ["--column", "group=Site", "--fix-names"]
    leaves = ["--kind=switch", "--where", "Role=Leaf"]
    servers = ["--kind=controller", "--where=Role=Server", "--column=address=IP Address"]
    assert importer.run(export, *sites, *leaves)["enrolled"] == ["Leaf-1"]
    assert importer.run(export, *sites, *servers, "--port=6654")["enrolled"] == ["c0"]
    assert "a switch in DC-1 with 0x0000000000000001" in importer.join("Leaf-1")
    assert importer.deployment.query("device", "show", "c0")["address"] == "10.0.0.9:6654"

    (importer.deployment.directory / "more.yaml").write_text("dps: {sw4: {dp_id: 26}}")
    faucet = "include: [more.yaml]\ndps:\n  sw3:\n    dp_id: 0x3\n"
    assert importer.run(faucet, "--group=campus")["enrolled"] == ["sw3", "sw4"]
    assert importer.run(faucet, "--group=campus")["unchanged"] == ["sw3", "sw4"]
    assert "a switch in campus with 0x000000000000001a" in importer.join("sw4")


def test_an_optional_file_that_faucet_discards_is_named_and_enrols_nothing(deployment, tmp_path):
    (tmp_path / "lab.yaml").write_text("dps: {sw1: {dp_id: 9}, sw2: {dp_id: 2}}\nvlan: {}\n")
    (tmp_path / "faucet.yaml").write_text("include-optional: [lab.yaml]\ndps: {sw1: {dp_id: 1}}\n")
    where = ["--tokens", tmp_path / "tokens", "--manager", deployment.manager]
    said = anchor("device", "import", tmp_path / "faucet.yaml", *where).stderr
    assert 'warning: Faucet discards the optional file "lab.yaml"' in said
    assert "line 2" in said and 'no key "vlan"' in said
    assert [it["name"] for it in deployment.query("device", "list")] == ["sw1"]
    assert "0x0000000000000001" in deployment.manage("device", "show", "sw1")
