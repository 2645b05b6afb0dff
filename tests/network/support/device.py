"""The commands that a user runs on a device."""

import json
import subprocess

from anchor_mininet.deployment import anchor_binary, anchor_environment
from anchor_mininet.process import PATIENCE, wait_for

# Only a fault uses up this wait, however busy the machine is.
PATIENT = ("--wait", "25s")


def anchor(*arguments, status=0, **variables):
    """Runs the command, checks its exit status unless that is None, and returns the process."""
    done = subprocess.run(
        [anchor_binary(), *map(str, arguments)],
        env=anchor_environment() | variables,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert status in (None, done.returncode), done.stdout + done.stderr
    return done


def attach(ovs, bridge, sidecar, *options, status=0):
    options = options if "--wait" in options else (*options, *PATIENT)
    arguments = ["ovs", "attach", "--state", sidecar.state, *options, "--", bridge]
    return anchor(*arguments, status=status, **ovs.variables)


def detach(ovs, bridge, status=0):
    return anchor("ovs", "detach", "--", bridge, status=status, **ovs.variables)


def doctor(state):
    done = anchor("doctor", "--state", state, "--json", status=None)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    return report


def diagnosis(state, check, reason):
    """Waits until this is the first problem, and returns its detail and its cure."""

    def first_problem():
        report = doctor(state)
        print(problem := report["first_problem"])
        return (
            problem
            if problem and (problem["check"], problem["reason"]) == (check, reason)
            else None
        )

    problem = wait_for(f"the doctor to find {reason}", first_problem)
    return f"{problem['detail']}; {problem['cure']}"


def wait_healthy(state):
    return wait_for("the doctor to find nothing", lambda: (it := doctor(state))["ok"] and it)


def wait_stamp(sidecar, serial):
    """Waits for a sidecar to store a roster's serial. A bystander hears of it by heartbeat."""
    # A stamp lists a manager's name, then its serial and resets.
    stamp, stored = b"\x64main\x82" + bytes([serial, 0]), sidecar.state / "sidecar.state"
    wait_for("the stamp to be stored", lambda: stamp in stored.read_bytes())
