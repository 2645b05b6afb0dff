//! Several managers, and their keys.

use std::fs;

use crate::support::*;

#[test]
fn each_manager_alone_changes_what_it_owns_and_may_share_a_group() {
    let net = Deployment::start();
    let other = net.add_manager("other");
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let bystander = s1.connect();

    for command in ["device revoke s1", "device set s1 --dpid 0x9", "device reissue s1"] {
        assert_mentions(&other.fail(command, REFUSED), &["no device named s1"]);
    }
    for command in ["group set default --rekey session", "device add switch s2 --dpid 0x2"] {
        assert_mentions(&other.fail(command, REFUSED), &["belongs to manager main", "group use"]);
    }

    assert_mentions(&other.fail("group use default --of main", REFUSED), &["--share"]);
    net.manage("group set default --share other");
    other.fail("device add switch s2 --dpid 0x2", REFUSED);
    other.manage("group use default --of main");
    let s2 = other.switch("s2", 2);
    let guest = s2.connect();
    other.fail("group set default --rekey session", REFUSED);
    assert_eq!(net.device("s2")["manager"], "other");

    net.manage("group set default --unshare other");
    guest.assert_ends();
    s2.assert_refused();
    bystander.assert_alive();
}

#[test]
fn a_manager_is_added_and_removed_by_orders_and_takes_its_devices_along() {
    let mut net = Deployment::start();
    let carry = |net: &Deployment, command: &str| {
        net.site.run(&format!("manager {command} --recovery-key master.key --order order"));
        net.site.run("manager apply order --state anchor");
        assert!(!net.site.path("order").exists());
    };
    carry(&net, "add other --manager other");
    let other = Manager::at(&net.site, "other");
    net.manage("group set default --share other");
    other.manage("group use default --of main");
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let s2 = other.switch("s2", 2);
    let bystander = s1.connect();
    let removed = s2.connect();

    carry(&net, "remove other");
    removed.assert_ends();
    bystander.assert_alive();
    other.fail("status", REFUSED);
    assert_eq!(net.device("s2")["state"], "revoked");
    let master = "--recovery-key master.key --order order";
    assert_mentions(
        &net.site.fail(&format!("manager remove main {master}"), REFUSED),
        &["only manager"],
    );
    assert_mentions(
        &net.site.fail(&format!("manager add other --manager again {master}"), REFUSED),
        &["is, or was"],
    );

    let id = net.replace_anchor();
    other.fail(&format!("manager recover {id}"), REFUSED);
    net.recover(&id, 2);
}

#[test]
fn a_manager_who_lost_its_keys_gets_new_ones_and_its_roster() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let _s2 = net.switch("s2", 2);
    net.manage("device revoke s2");

    // The second time, the roster's copy is sealed under a later generation.
    for _ in 0..2 {
        let channel = s1.connect();
        net.site.copy("main", "lost");
        net.site.destroy("main");
        assert_mentions(&net.fail("status", BAD_STATE), &["not a manager's directory"]);
        net.site.run("manager reset main --manager main --recovery-key master.key --state anchor");
        net.manage("manager sync");

        assert_eq!(net.query("device show s1 --offline")["state"], "joined");
        assert_eq!(net.query("device show s2 --offline")["state"], "revoked");
        Manager::at(&net.site, "lost").fail("status", REFUSED);
        channel.assert_alive();

        let id = net.replace_anchor();
        net.recover(&id, 2);
    }
}

#[test]
fn the_managers_recovery_key_is_needed_only_to_enrol_and_to_recover() {
    let mut net = Deployment::start();
    net.add_manager("other");
    fs::rename(net.site.path("main/recovery.key"), net.site.path("offline.key")).unwrap();
    let with_key = "--manager-key offline.key";

    assert_mentions(&net.fail("device add switch s1 --dpid 0x1", BAD_STATE), &["--manager-key"]);
    let said =
        net.fail("device add switch s1 --dpid 0x1 --manager-key other/recovery.key", BAD_STATE);
    assert_mentions(&said, &["another manager's"]);
    let _c0 = net.controller_with("c0", with_key, "");
    let s1 = net.switch_with("s1", 1, with_key, "");
    net.enrol("switch", "s2", &format!("--dpid 0x2 {with_key}"));
    net.site.copy("offline.key", "first.key");

    let id = net.replace_anchor();
    assert_mentions(&net.fail(&format!("manager recover {id}"), BAD_STATE), &["--manager-key"]);
    net.manage(&format!("manager recover {id} --wait 0s {with_key}"));
    for command in [
        "device revoke s2",
        "group set default --rekey burst",
        "device set c0 --priority 1",
        "manager sync",
        "status",
    ] {
        net.manage(command);
    }

    // A copy of the key that has never been stepped serves as well.
    let id = net.replace_anchor();
    assert_mentions(
        &net.manage(&format!("manager recover {id} --wait 30s --manager-key first.key")),
        &["2 of 2"],
    );
    s1.connect().assert_alive();
    assert!(!net.site.path("main/recovery.key").exists());
}

#[test]
fn the_anchor_warns_while_a_recovery_key_is_on_its_host() {
    let mut net = Deployment::start();
    let warnings =
        |net: &Deployment| net.anchor.log().matches("a recovery key is on this host").count();
    assert_eq!(warnings(&net), 2);
    net.anchor.stop();
    for (from, to) in [("master.key", "away1"), ("main/recovery.key", "away2")] {
        fs::rename(net.site.path(from), net.site.path(to)).unwrap();
    }
    net.anchor.start_ready();
    assert_eq!(warnings(&net), 2);
}
