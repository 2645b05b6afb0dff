"""Every `sh` block of docs/runbooks.md, as printed but for the vault's path and the addresses."""

import os
import re
import shutil
import textwrap
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import free_address, run, wait_for
from harness import ROOT, require

RUNBOOKS = (ROOT / "docs/runbooks.md").read_text()
[MOVING] = re.findall(r"^## Moving the anchor$.*?(?=^## )", RUNBOOKS, re.DOTALL | re.MULTILINE)


def blocks(text):
    return [textwrap.dedent(block) for block in re.findall(r"```sh\n(.*?) *```", text, re.DOTALL)]


BLOCKS = blocks(RUNBOOKS.replace(MOVING, ""))


@pytest.fixture
def home(site, tmp_path, cleanup):
    """Puts the manager and the master key where the runbooks have them, and makes a gpg key."""
    require("gpg")
    for folder in ("bin", "vault", ".local/share/anchor"):
        Path(folder).mkdir(parents=True)
    Path("bin/anchor").symlink_to(anchor_binary())
    Path("master.key").rename("vault/master.key")
    manager = Path("main").rename(".local/share/anchor/manager")
    for name in ("ANCHOR_MANAGER", "ANCHOR_RECOVERY_KEY", "XDG_DATA_HOME", "GNUPGHOME"):
        site.env.pop(name, None)
    site.env |= {"HOME": str(tmp_path), "PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}
    cleanup.callback(run, "gpgconf", "--kill", "gpg-agent", env=site.env)
    key = ["--quick-generate-key", "ops@example.net", "future-default"]
    run("gpg", "--batch", "--passphrase", "", *key, env=site.env)
    return manager


def test_the_runbooks_work_as_printed(site, home, daemon):
    unused = list(BLOCKS)

    def follow(text, **variables):
        [block] = [block for block in BLOCKS if text in block]
        if block in unused:
            unused.remove(block)
        output = ""
        script = block.replace("/media/vault", "vault").replace("anchor2.example.net", "127.0.0.2")
        for line in script.splitlines():
            command = ["bash", "-o", "pipefail", "-c", line]
            if line == "anchor serve":
                daemon("recovered", ["anchor", "serve"], site.env)
            else:
                output += run(*command, env=site.env | variables)
        return output

    site.switch("s1", 1)
    site.switch("s2", 2).stop()
    follow("address add")
    follow("backup /media")
    follow("device revoke")
    assert "Backup:" in site.run("status")
    follow("backup /media")
    follow("gpg --encrypt")
    assert follow("manager rehearse").count("Would come back (1): s1.") == 2

    shutil.rmtree(home)
    assert follow("manager restore").count("1 devices enrolled, 1 revoked") == 2
    site.lose_anchor()
    follow("manager recover", ID=follow("anchor recover").strip())
    site.wait_online("s1")
    assert site.query("device show s2")["state"] == "revoked"

    follow("device reissue")
    follow("--rejoin", ANCHOR_STATE="s2")
    assert site.query("device show s2")["state"] == "joined"
    follow("anchor manager sync\n")
    follow("--manager-key")
    for command in ("manager add", "manager reset", "manager remove"):
        follow(command)
    assert unused == []


def test_the_anchor_moves_as_printed(site, daemon):
    site.switch("s1", 1)
    shutil.copytree("main", "absent")
    moved = free_address()
    script = "".join(blocks(MOVING)).replace("/media/vault/", "")
    script = script.replace("192.0.2.1:6650", site.address).replace("192.0.2.2:6660", moved)
    for line in script.splitlines():
        command = line.removeprefix("anchor ")
        if command.startswith("serve"):
            site.anchor.stop()
            site.anchor = daemon("anchor", [anchor_binary(), *command.split()], site.env)
            site.anchor.wait_listening(moved)
        else:
            site.run(command)
        site.wait_online("s1")
    assert site.query("address list") == [moved]

    assert f"no longer at {site.address}, but at {moved}" in site.run(
        "manager rehearse main.backup"
    )
    assert site.query("manager rehearse main.backup")["removed_addresses"] == [site.address]
    assert "Warning" not in site.run(f"manager rehearse main.backup --address {moved}")

    assert "--anchor ADDR" in site.says("status --manager absent", 3)
    site.run(f"status --manager absent --anchor {moved}")


def test_a_recovery_does_not_heal_a_copied_sidecar_and_a_reissue_does(site):
    thief = site.switch("s1", 1)
    thief.stop()
    site.recover(site.address)
    thief.start()
    site.wait_online("s1")
    site.run("device reissue s1")
    wait_for("the copy to be revoked", lambda: "revoked" in thief.log())
    assert site.query("device show s1")["state"] == "pending"
