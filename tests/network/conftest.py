"""Fixtures for tests with real switches and controllers. Run them with `scripts/test network`.

Each test has a network namespace to itself. What a fixture starts, it stops; and a failed test's
report ends with every *.log under its tmp_path.
"""

import os
from contextlib import ExitStack

import pytest

from anchor_mininet import controllers
from anchor_mininet.deployment import Deployment
from anchor_mininet.namespaces import Lan, Namespace
from anchor_mininet.ovs import OpenVSwitch
from anchor_mininet.process import Daemon, free_address
from harness import Bridge, require, ryu_python, unavailable
from installed import build_package
from operator_site import Site


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (directory := getattr(item, "funcargs", {}).get("tmp_path")):
        for log in sorted(directory.rglob("*.log")):
            end = log.read_text(errors="replace").splitlines()[-25:]
            report.sections.append((str(log.relative_to(directory)), "\n".join(end)))
    return report


@pytest.fixture(autouse=True)
def cleanup(tmp_path):
    """Enters the test's namespace. `cleanup.callback(f)` calls f at the end, latest first."""
    if os.geteuid() != 0:
        unavailable("this test needs root; run it with scripts/test")
    with ExitStack() as stack:
        own = Namespace()
        stack.callback(own.close)
        stack.enter_context(own)
        yield stack


@pytest.fixture
def namespace(cleanup):
    """namespace() makes a Namespace."""

    def make():
        made = Namespace()
        cleanup.callback(made.close)
        return made

    return make


@pytest.fixture
def lan(namespace):
    return Lan(namespace)


@pytest.fixture
def daemon(cleanup, tmp_path):
    """daemon(name, command) starts a Daemon that logs to NAME.log."""

    def start(name, command, env=None):
        started = Daemon(command, tmp_path / f"{name}.log", env)
        cleanup.callback(started.stop)
        return started

    return start


@pytest.fixture
def ovs(cleanup, tmp_path):
    require("ovs-vswitchd")
    started = OpenVSwitch(tmp_path / "ovs")
    cleanup.callback(started.stop)
    return started


@pytest.fixture
def ordinary_user(tmp_path):
    """USER:GROUP, for a daemon that has its files under `tmp_path`."""
    for folder in (tmp_path, *tmp_path.parents):
        if not folder.stat().st_mode & 0o001:
            folder.chmod(folder.stat().st_mode | 0o011)
    return "nobody:nogroup"


@pytest.fixture
def bridge(ovs, namespace):
    """bridge(name, dpid, version="1.3") makes a Bridge."""
    return lambda *arguments, **options: Bridge(ovs, namespace, *arguments, **options)


@pytest.fixture
def deployment(cleanup, tmp_path):
    """A running anchor on loopback, with no devices yet."""
    return cleanup.enter_context(Deployment(tmp_path / "anchor"))


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    """The path of the Debian package: the one that ANCHOR_PACKAGE names, or a new one."""
    return os.environ.get("ANCHOR_PACKAGE") or build_package(tmp_path_factory.mktemp("package"))


def built_release(variable):
    if not os.environ.get(variable):
        unavailable("a release is not built; scripts/test builds it from git's history")
    return os.environ[variable]


@pytest.fixture
def release_0_1_0():
    """The `anchor` of 0.1.0, which has no key exchange, services, amendments or stored pairs."""
    return built_release("ANCHOR_RELEASE_0_1_0_BIN")


@pytest.fixture
def last_release():
    """The last release's `anchor` program, to give as a Deployment's or a sidecar's `binary`."""
    return built_release("ANCHOR_RELEASED_BIN")


@pytest.fixture(params=["release_0_1_0", "last_release"])
def released(request):
    """Each of the two in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def controller(daemon):
    """controller(kind, version, name, address) starts a learning switch on its `address`."""

    def start(kind="ovs-testcontroller", version="1.3", name="c0", address=None):
        if kind == "ryu":
            ryu_python()
            program = controllers.ryu(version)
        elif kind == "os-ken":
            require("osken-manager")
            program = controllers.os_ken()
        else:
            require(kind)
            program = controllers.ovs_testcontroller(version)
        address = address or free_address()
        started = daemon(name, program(address))
        started.address = address
        started.wait_listening(address)
        return started

    return start


@pytest.fixture
def site(daemon, tmp_path, monkeypatch):
    """A running anchor with no devices yet, in the current directory."""
    monkeypatch.chdir(tmp_path)
    return Site(daemon)
