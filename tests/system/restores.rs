//! Putting old backups back.

use crate::support::*;

fn back_up_anchor(net: &mut Deployment) {
    net.anchor.stop();
    net.site.copy("anchor", "anchor.backup");
    net.anchor.start_ready();
}

fn restore_anchor(net: &mut Deployment) {
    net.anchor.stop();
    net.site.copy("anchor.backup", "anchor");
    net.anchor.start();
}

#[test]
fn invariant_9_restoring_the_anchor_does_not_undo_a_revocation() {
    let mut net = Deployment::start();
    let c0 = net.controller("c0");
    let mut revoked = net.switch("s1", 1);
    let s2 = net.switch("s2", 2);
    let bystander = s2.connect();
    revoked.sidecar.stop();
    back_up_anchor(&mut net);
    net.wait_device("c0", "online", true);
    net.manage("device revoke s1");

    restore_anchor(&mut net);
    net.anchor.wait_log(&["the anchor is behind", "anchor manager sync"]);
    revoked.sidecar.start();
    revoked.sidecar.wait_metric("anchor_link_up", 1.0);
    revoked.assert_refused();
    assert_mentions(&revoked.sidecar.wait_refusal("anchor_behind"), &["anchor manager sync"]);
    net.anchor.wait_metric("anchor_behind", 1.0);
    assert!(!net.anchor.is_ready());
    assert!(net.events().iter().any(|event| event["kind"] == "rollback" && event["alert"] == true));

    net.manage("manager sync");
    revoked.sidecar.wait_refusal("revoked");
    revoked.assert_refused();
    assert_eq!(c0.controller.connections(), 1);
    bystander.assert_alive();
    net.switch("s3", 3).connect().assert_alive();
}

#[test]
fn invariant_6_an_anchor_restored_to_before_an_enrolment_locks_nobody_out() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.enrol("switch", "s2", "--dpid 0x2");
    back_up_anchor(&mut net);
    // One joins after the backup, and the other is enrolled after it too.
    let mut s2 = SwitchHost::new(&net.site, "s2", 2, "");
    s2.sidecar.start_ready();
    let s3 = net.switch("s3", 3);
    let bystander = s1.connect();

    restore_anchor(&mut net);
    assert_mentions(&s3.sidecar.wait_refusal("unknown_identity"), &["anchor manager sync"]);
    net.manage("manager sync");
    for (name, host) in [("s2", &s2), ("s3", &s3)] {
        net.wait_device(name, "state", "joined");
        host.connect().assert_alive();
    }
    bystander.assert_alive();

    let id = net.replace_anchor();
    net.recover(&id, 4);
}

#[test]
fn invariant_6_a_sidecar_restored_to_an_old_epoch_or_an_old_generation_catches_up() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let mut s1 = net.switch("s1", 1);
    s1.sidecar.stop();
    net.site.copy("s1", "s1.backup");
    s1.sidecar.start_ready();
    let mut restore = |net: &Deployment| {
        s1.sidecar.stop();
        net.site.copy("s1.backup", "s1");
        s1.sidecar.start_ready();
        s1.connect().assert_alive();
    };

    restore(&net);
    assert_eq!(net.wait_event("old_epoch", "s1")["alert"], true);

    let id = net.replace_anchor();
    net.recover(&id, 2);
    restore(&net);
}

#[test]
fn invariant_9_restoring_a_manager_undoes_nothing() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let revoked = net.switch("s1", 1);
    net.site.copy("main", "main.backup");
    net.manage("device revoke s1");
    let s2 = net.switch("s2", 2);
    let channel = s2.connect();

    net.site.copy("main.backup", "main");
    net.manage("group set edge");
    assert_eq!(net.query("device show s1 --offline")["state"], "revoked");
    revoked.assert_refused();
    channel.assert_alive();

    let id = net.replace_anchor();
    net.recover(&id, 2);
}

#[test]
fn invariant_6_a_manager_restored_to_before_a_recovery_catches_up() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.site.copy("main", "main.backup");
    let id = net.replace_anchor();
    net.recover(&id, 2);
    let channel = s1.connect();
    let _s2 = net.switch("s2", 2);

    net.site.copy("main.backup", "main");
    assert_mentions(&net.fail("status", REFUSED), &["anchor manager recover"]);
    net.recover(&id, 3);
    channel.assert_alive();

    let id = net.replace_anchor();
    net.recover(&id, 3);
}

#[test]
fn with_anchor_and_manager_both_restored_only_force_goes_on() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.site.copy("main", "main.backup");
    back_up_anchor(&mut net);
    net.enrol("switch", "s2", "--dpid 0x2");
    net.site.run("join s2.token --state s2");
    net.wait_device("c0", "online", true);
    net.manage("device revoke s2");

    net.site.copy("main.backup", "main");
    restore_anchor(&mut net);
    net.anchor.wait_log(&["the anchor is behind"]);
    assert_mentions(&net.fail("manager sync", REFUSED), &["restore a newer backup", "--force"]);
    assert_mentions(&net.manage("status"), &["Problem: the anchor is behind"]);
    net.manage("manager sync --force");
    s1.connect().assert_alive();
}

#[test]
fn invariant_6_a_managers_backup_from_before_a_recovery_can_make_the_next() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.site.copy("main", "main.backup");
    for _ in 0..2 {
        net.site.copy("main.backup", "main");
        let id = net.replace_anchor();
        net.recover(&id, 2);
        s1.connect().assert_alive();
    }
}

#[test]
fn invariant_9_a_restored_manager_revokes_a_names_present_enrolment() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.enrol("switch", "s2", "--dpid 0x2");
    net.manage("manager backup main.backup");
    std::fs::write(net.site.path("s2.token"), net.manage("device reissue s2")).unwrap();
    let mut reissued = SwitchHost::new(&net.site, "s2", 2, "");
    reissued.sidecar.start_ready();
    let unknown = net.switch("s3", 3);
    let [bystander, second, third] = [&s1, &reissued, &unknown].map(SwitchHost::connect);

    net.anchor.stop();
    let restored = Manager::at(&net.site, "restored");
    restored.manage("manager restore main.backup");
    assert_mentions(&restored.fail("device revoke s2", UNREACHABLE), &["anchor manager sync"]);
    let said = restored.fail("device revoke s3 s33", UNREACHABLE);
    assert_mentions(&said, &["no device named s3;", "no device named s33;"]);
    assert!(!said.contains("is revoked"), "{said}");
    net.anchor.start_ready();
    let said = restored.fail("manager sync", 0);
    assert_mentions(&said, &["s2 is revoked", "s3 is revoked", "nothing was revoked as s33"]);
    second.assert_ends();
    third.assert_ends();
    bystander.assert_alive();

    // The operator can bring a name back, and the old backup does not take that away.
    restored.enrol("switch", "s2", "--dpid 0x2");
    assert_mentions(&restored.manage("manager restore main.backup"), &["still revoked: s3."]);
    assert_eq!(restored.device("s2")["state"], "pending");
    assert_eq!(restored.device("s3")["state"], "revoked");
}
