"""`anchor-sidecar` is `anchor sidecar`, with nothing else in it."""

import re
import subprocess
from pathlib import Path

import pytest

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, free_address
from harness import sidecar_binary


def test_it_carries_a_bridge_and_either_program_goes_on_from_the_others_state(
    deployment, controller, bridge, daemon, tmp_path
):
    far, near = free_address(), free_address()
    file = tmp_path / "anchor.toml"
    file.write_text(
        "manager = '/nowhere'\n[serve]\nthreads = 2\n"
        f"[sidecar.controller]\nstate = '{tmp_path}/c0'\ncontroller = '{controller().address}'\n"
        f"[sidecar.switch]\nstate = '{tmp_path}/s1'\nlisten = '127.0.0.1:1'\n"
    )
    env = anchor_environment() | {"ANCHOR_CONFIG": str(file)}
    token = deployment.enrol("controller", "c0", "--address", far)
    daemon("far", [sidecar_binary(), "controller", "--join", token], env).wait_listening(far)
    token = deployment.enrol("switch", "s1", "--dpid", "0x1")
    s1 = bridge("s1", 1)
    for program in ([sidecar_binary()], [anchor_binary(), "sidecar"], [sidecar_binary()]):
        command = [*program, "switch", "--join", token]
        sidecar = daemon("near", command, env | {"ANCHOR_LISTEN": near})
        sidecar.wait_listening(near)
        s1.dial(near)
        s1.wait_controlled()
        sidecar.stop()
        s1.dial()
        assert not s1.is_controlled()


def both(arguments, **variables):
    """The exit status and the two outputs of each program."""
    env = anchor_environment() | variables
    for program in ([sidecar_binary()], [anchor_binary(), "sidecar"]):
        command = [*program, *arguments.split()]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=PATIENCE)
        yield done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize(
    ("arguments", "settings", "status"),
    [
        ("switch --state none", "", 5),
        ("controller --state . --join absent", "", 5),
        ("switch --state . --join anchor.toml", "", 2),
        ("switch --interface absent0", "", 1),
        ("controller", "interface = 'absent0'", 1),
        ("switch --threads 0", "", 2),
        (f"switch --join anchor1-{'a' * 80}", "", 2),
        ("controller", "[sidecar.controller]\ncontroller = '192.0.2.1:6653'", 2),
        ("switch", "[sidecar.switch]\nlisen = 'a:1'", 2),
        ("switch", "[serve]\nthreads = 0", 2),
        ("switch", "manager = 'relative'", 2),
    ],
)
def test_both_programs_fail_alike(tmp_path, monkeypatch, arguments, settings, status):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "anchor.toml").write_text(settings)
    alone, within = both(arguments, ANCHOR_CONFIG="anchor.toml")
    assert alone == within and alone[0] == status


@pytest.mark.parametrize("kind", ["switch", "controller"])
def test_both_programs_have_the_same_options_and_variables(kind):
    alone, within = (
        re.findall(r"^ +(--[a-z-]+)|\b(ANCHOR_\w+)", text, re.MULTILINE)
        for _, text, _ in both(f"{kind} --help")
    )
    assert alone == within and ("", "ANCHOR_INTERFACE") in alone


def test_it_has_no_sqlite_grpc_or_yaml():
    def crates(program):
        # Panic messages name the source files that were compiled in.
        return set(re.findall(rb"/([\w-]+)-\d+\.\d+\.\d+[^/]*/src/", Path(program).read_bytes()))

    unwanted = {b"rusqlite", b"tonic", b"granit-parser"}
    assert crates(anchor_binary()) >= unwanted - {b"tonic"}
    assert b"tokio" in crates(sidecar_binary()) and not crates(sidecar_binary()) & unwanted
