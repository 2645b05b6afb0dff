"""scripts/trusted-base, on small workspaces whose counts are known."""

import re
import subprocess

import pytest

from anchor_mininet.process import run
from harness import ROOT, require

SCRIPT = ROOT / "scripts/trusted-base"

# Each line that counts is marked, with ! if it is `unsafe` too.
SOURCE = """//! A comment.
mod inner; // +

#[cfg(test)]
mod tests;
#[cfg(feature = "etcd")]
mod etcd;
/* A block
   comment. */
enum Store { // +
    #[cfg(feature = "etcd")]
    Etcd(u8, u8),
    File, // +
} // +
#[cfg(test)]
mod more {
    const BRACES: (&str, char, &str) = ("}", '}', r#""}"#);
}
fn read<'a>(text: &'a str) { // +
    let _ = "unsafe // #[cfg(test)]"; // +
    unsafe { // +!
        // Why.
        work(); // +!
    } // +!
} // +
"""


def crate(folder, name, source="", dependencies=""):
    (folder / "src").mkdir(parents=True)
    (folder / "src/lib.rs").write_text(source)
    manifest = f'[package]\nname = "{name}"\nversion = "1.0.0"\nedition = "2024"\n'
    (folder / "Cargo.toml").write_text(f"{manifest}{dependencies}")


@pytest.fixture
def count(tmp_path):
    """count(source, outside) runs it on a sidecar that uses `source`, and so many other crates."""
    require("cargo")

    def count(source, outside=0):
        (tmp_path / ".cargo").mkdir()
        (tmp_path / ".cargo/config.toml").write_text(
            "source.crates-io.replace-with = 'here'\nsource.here.directory = 'vendor'"
        )
        (tmp_path / "vendor").mkdir()
        for number in range(outside):
            crate(folder := tmp_path / f"vendor/c{number}", f"c{number}")
            (folder / ".cargo-checksum.json").write_text('{"files": {}}')
        uses = "".join(f"c{number} = '1'\n" for number in range(outside))
        crate(tmp_path / "shared", "shared", source, f"[dependencies]\n{uses}")
        (tmp_path / "shared/src/inner.rs").write_text("fn inner() {}\n")
        shared = "shared.path = '../shared'"
        crate(tmp_path / "sidecar", "anchor-sidecar", dependencies=f"[dependencies]\n{shared}")
        crate(tmp_path / "anchor", "anchor-daemon", dependencies=f"[dev-dependencies]\n{shared}")
        (tmp_path / "Cargo.toml").write_text(
            "[workspace]\nmembers = ['anchor', 'sidecar']\nresolver = '3'"
        )
        run("env", "-C", tmp_path, "cargo", "generate-lockfile", "--offline")
        return subprocess.run([SCRIPT, tmp_path], capture_output=True, text=True)

    return count


def test_it_counts_code_and_not_comments_tests_or_etcd(count):
    done = count(SOURCE, outside=2)
    sidecar, anchor = re.findall(r"total +(\d+) +(\d+) +(\d+)", done.stdout)
    assert [*map(int, sidecar)] == [SOURCE.count("// +") + 1, SOURCE.count("+!"), 2]
    assert anchor == ("0", "0", "0") and done.returncode == 0


def test_it_fails_past_either_budget(count):
    done = count("const _: () = ();\n" * 17_501, outside=96)
    assert done.returncode == 1 and "the anchor" not in done.stderr
    assert "the sidecar has 17501 lines" in done.stderr
    assert "the sidecar has 96 outside crates" in done.stderr
