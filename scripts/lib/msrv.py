"""Reads `cargo metadata`, and prints the oldest Rust that we claim, if every crate allows it."""

import json
import sys


def parse(version: str) -> tuple[int, ...]:
    """Both "1.89" and "1.89.0" give (1, 89, 0)."""
    return tuple(int(part) for part in f"{version}.0.0".split(".")[:3])


def main() -> None:
    metadata = json.load(sys.stdin)
    versions = {package["id"]: package["rust_version"] for package in metadata["packages"]}
    claimed = versions[metadata["resolve"]["root"]]
    faults = [
        # Clippy takes each crate's own word for the oldest Rust.
        f"{member} must have `rust-version.workspace = true`"
        for member in metadata["workspace_members"]
        if versions[member] != claimed
    ]
    faults += [
        f"{package} needs Rust {version}, but Cargo.toml promises {claimed}"
        for package, version in versions.items()
        if version and parse(version) > parse(claimed)
    ]
    if faults:
        sys.exit("\n".join(faults))
    print(claimed)


if __name__ == "__main__":
    main()
