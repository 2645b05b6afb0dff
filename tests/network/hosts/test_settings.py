"""Options, variables and the configuration file, on the real binary."""

import os
import re
import subprocess

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import PATIENCE, is_listening, run
from harness import ROOT

DOCS = ROOT / "docs"


def attempt(*arguments, **variables):
    command, env = [anchor_binary(), *arguments], os.environ | variables
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=PATIENCE)


def test_an_option_beats_a_variable_which_beats_the_file(deployment, daemon, tmp_path):
    token = deployment.enrol("switch", "s1", "--dpid", "0x1")
    file = tmp_path / "anchor.toml"
    file.write_text(
        f"[sidecar.switch]\nstate = '{tmp_path}/from-file'\n"
        "listen = '127.0.0.1:7001'\nmetrics = '127.0.0.1:7002'\n"
    )
    run(anchor_binary(), "join", token, "--config", file)
    assert (tmp_path / "from-file").is_dir()
    variables = {
        "ANCHOR_CONFIG": str(file),
        "ANCHOR_LISTEN": "127.0.0.1:7003,127.0.0.1:7004",
        "ANCHOR_METRICS": "127.0.0.1:7005",
    }
    command = [anchor_binary(), "sidecar", "switch", "--metrics", "127.0.0.1:7006"]
    daemon("sidecar", command, os.environ | variables).wait_listening("127.0.0.1:7004")
    open_ports = [port for port in range(7001, 7007) if is_listening(f"127.0.0.1:{port}")]
    assert open_ports == [7003, 7004, 7006]


def test_the_check_refuses_what_the_daemon_would(tmp_path):
    file = tmp_path / "anchor.toml"
    for text, status, message in [
        ("listen = '0.0.0.0:6633'\nallow-remote-plain = true", 0, "is valid"),
        ("listen = '0.0.0.0:6633'", 2, "--allow-remote-plain"),
        ("lisen = '127.0.0.1:6633'", 2, "line 2: `lisen` is unknown; did you mean `listen`?"),
    ]:
        file.write_text(f"[sidecar.switch]\n{text}\n")
        done = attempt("config", "check", "--config", file)
        assert done.returncode == status and message in done.stderr, done.stderr
    assert attempt("serve", "--help", "--config", file).returncode == 0


def test_a_bad_variable_is_named():
    done = attempt("serve", ANCHOR_THREADS="many")
    assert done.returncode == 2 and "ANCHOR_THREADS" in done.stderr


def test_each_kind_of_failure_has_its_exit_status(deployment, tmp_path):
    manager = ["--manager", deployment.manager]
    assert attempt("device", "add", "switch", "s1", "--dpid", "10", *manager).returncode == 2
    assert attempt("device", "revoke", "nobody", *manager).returncode == 4
    assert attempt("status", "--manager", tmp_path / "nowhere").returncode == 5
    deployment.anchor.stop()
    assert attempt("status", *manager).returncode == 3


def test_the_manual_names_every_command_and_setting(tmp_path):
    manual = (DOCS / "configuration.md").read_text()
    run(anchor_binary(), "man", tmp_path)
    for page in tmp_path.glob("anchor-*.1"):
        if ".SH SUBCOMMANDS" not in page.read_text():
            assert f"`{page.stem.removeprefix('anchor-').replace('-', ' ')}" in manual
    for command in (["serve"], ["sidecar", "switch"], ["sidecar", "controller"]):
        keys = set(re.findall(r"^ +--([a-z-]+)", attempt(*command, "--help").stdout, re.MULTILINE))
        assert "state" in keys
        assert {key for key in keys - {"config"} if f"`{key}`" not in manual} == set()
