"""What a configuration tool relies on: commands that can be repeated, and say what they changed."""

import json
from pathlib import Path

from anchor_mininet.deployment import anchor_binary
from anchor_mininet.process import free_address
from device import anchor, attach
from machines import settings

ADD = "device add switch s1 --dpid 0x1"


def test_device_add_and_join_change_nothing_the_second_time(site, daemon):
    added = site.query(f"{ADD} --if-new")
    token = added.pop("token")
    assert added == {"changed": True, "name": "s1", "state": "pending"}
    assert site.query(f"{ADD} --if-new") == added | {"changed": False, "token": None}
    assert site.run(f"{ADD} --if-new") == ""
    site.call(ADD, status=4)
    assert "already enrolled, as a switch" in site.says(f"{ADD} --dpid 0x2 --if-new", status=4)

    file, join = Path("s1.token"), "join s1.token --state s1"
    site.call(f"{join} --if-new", status=5)
    file.write_text(token)
    assert site.query(join) == {"changed": True, "name": "s1", "kind": "switch"}
    site.call(join, status=5)
    options = ["--state", "s1", "--listen", address := free_address()]
    daemon("s1", [anchor_binary(), "sidecar", "switch", *options], site.env).wait_listening(address)
    assert not site.query(f"{join} --if-new")["changed"]
    file.write_text(token)
    site.call(join, status=5)
    assert not site.query(f"{join} --if-new")["changed"] and not file.exists()
    site.wait_online("s1")
    assert site.query(f"{ADD} --if-new")["state"] == "joined"

    file.write_text(site.query("device reissue s1")["token"])
    site.call(f"{join} --if-new", status=5)
    assert b"old keys of s1 are now revoked" in site.call("device reissue s1").stderr
    site.run("device revoke s1")
    assert "s1 is revoked" in site.says(f"{ADD} --if-new", status=4)


def test_attach_says_what_it_changed_and_undoes_only_that(deployment, controller, ovs, bridge):
    c0 = controller()
    deployment.add_controller("c0", c0.address)
    s1 = deployment.add_switch("s1", 1)
    br0 = bridge("br0", 1)
    ovs.vsctl("set-fail-mode", "br0", "standalone")
    br0.dial(free_address(), inactivity_probe=600_000)
    ovs.ofctl("add-flow", "br0", "udp,tp_dst=4242,actions=drop")

    def report(*options):
        return json.loads(attach(ovs, "br0", s1, "--json", *options).stdout)

    first = report()
    assert first["changed"] and first["controllers"] == ["c0"] and len(first["warnings"]) == 1
    assert report() == first | {"changed": False, "changes": []}

    # A bridge that was protected before does not go back to plain text.
    before = settings(ovs)
    c0.stop()
    failed = attach(ovs, "br0", s1, "--secure", "--undo-on-failure", "--wait", "1s", status=1)
    assert settings(ovs) == before, failed.stderr
    c0.start()
    assert report("--secure")["changes"] == ["its fail mode is now secure"]
    assert any("tp_dst=4242" in flow for flow in br0.flows())

    detach = ["ovs", "detach", "br0", "--json"]
    changed = [json.loads(anchor(*detach, **ovs.variables).stdout)["changed"] for _ in range(2)]
    assert changed == [True, False]


def test_no_host_name_or_other_file_reaches_ssh(site):
    for host in ["-oProxyCommand=true", "root@-x", "a;b", "$(id)@a", "ssh://%2dx@a", "a:22", "@a"]:
        assert "is not a host for ssh" in site.says(f"protect switch s1 --ssh={host}", status=2)
    said = site.says("protect switch s1 --ssh 127.0.0.1 --install master.key", status=2)
    assert "it is not the Debian package" in said
