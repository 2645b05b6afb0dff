"""Carrying out what `anchor doctor` prints."""

import re
from pathlib import Path

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import run


def commands(cure):
    return re.findall(r"`([^`]+)`", cure)


def carry_out(command, folder, **variables):
    """Pastes the command into a shell."""
    env = anchor_environment() | variables
    env["PATH"] = f"{Path(anchor_binary()).parent}:{env['PATH']}"
    return run("sh", "-ec", f'cd "$0"; {command}', folder, env=env)
