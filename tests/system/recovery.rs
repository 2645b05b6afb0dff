//! Replacing a lost or compromised anchor.

use std::fs;
use std::time::Instant;

use crate::support::*;

#[test]
fn two_recoveries_bring_back_running_devices_and_one_that_slept_through_both() {
    let mut net = Deployment::start();
    net.manage("group set default --rekey burst");
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let mut sleeper = net.switch("s2", 2);
    let revoked = net.switch("s3", 3);
    net.manage("device revoke s3");
    sleeper.sidecar.stop();
    net.enrol("switch", "unused", "--dpid 0x4");

    for _ in 0..2 {
        let channel = s1.connect();
        let started = Instant::now();
        let id = net.replace_anchor();
        channel.assert_alive();
        let said = net.manage(&format!("manager recover {id} --wait 0s"));
        assert_mentions(
            &said,
            &["catches up when it runs", "s2", "`anchor device reissue`: unused"],
        );
        channel.assert_ends();
        for name in ["c0", "s1"] {
            net.wait_device(name, "state", "joined");
        }
        s1.connect().assert_alive();
        report_time("from the anchor's destruction to a new channel", started.elapsed());
    }

    assert_eq!(net.device("s2")["state"], "recovering");
    sleeper.sidecar.start_ready();
    sleeper.connect().assert_alive();
    revoked.assert_refused();
    assert_eq!(net.query("group list")[0]["rekey"], "burst");
    net.wait_event("recovery", "s2");

    fs::write(net.site.path("unused.token"), net.manage("device reissue unused")).unwrap();
    net.site.run("join unused.token --state unused");
}

#[test]
fn a_copy_of_the_master_file_from_before_the_last_recovery_still_recovers() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    net.site.copy("master.key", "stale.key");
    for _ in 0..2 {
        let id = net.replace_anchor();
        net.manage(&format!("manager recover {id} --wait 0s"));
    }

    // The clock usually makes a stale file's generation new. Within seconds it cannot.
    net.site.copy("stale.key", "master.key");
    let id = net.replace_anchor();
    let said = net.fail(&format!("manager recover {id}"), REFUSED);
    let (_, advice) = said.split_once("again with `").expect("the next step");
    let (option, _) = advice.split_once('`').unwrap();

    net.anchor.kill();
    net.site.destroy("anchor");
    let id = net.site.run(&format!("recover --state anchor --recovery-key master.key {option}"));
    net.anchor.start_ready();
    net.recover(&id, 2);
    s1.connect().assert_alive();
}

#[test]
fn a_wrong_id_or_a_wrong_master_file_changes_nothing() {
    let mut net = Deployment::start();
    let foreign = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    assert_mentions(
        &net.site.fail("recover --state anchor --recovery-key master.key", BAD_STATE),
        &["already"],
    );

    net.anchor.kill();
    net.site.destroy("anchor");
    fs::copy(foreign.site.path("master.key"), net.site.path("foreign.key")).unwrap();
    let id = net.site.run(&format!(
        "recover --state anchor --recovery-key foreign.key --address {}",
        net.address
    ));
    net.anchor.start_ready();
    assert_mentions(&net.fail(&format!("manager recover {id}"), REFUSED), &["right master key"]);

    let id = net.replace_anchor();
    assert_mentions(
        &net.fail(&format!("manager recover {}", "0".repeat(32)), REFUSED),
        &["check the ID"],
    );
    assert_mentions(&net.fail("status", REFUSED), &["anchor manager recover"]);
    channel.assert_alive();
    net.recover(&id, 2);
}

#[test]
fn invariant_6_a_recovery_survives_a_lost_message_and_crashes_at_every_step() {
    let (mut net, front) = Deployment::behind_proxy();
    let mut c0 = net.controller("c0");
    let mut s1 = net.switch("s1", 1);

    for step in 0.. {
        // The sidecars rest meanwhile, so that only the manager's messages are counted.
        c0.sidecar.kill();
        s1.sidecar.kill();
        let id = net.replace_anchor();
        front.hold_after(step);
        let mut attempt = net.site.spawn(&format!("manager recover {id} --wait 0s --manager main"));
        wait_until("the recovery to stop", || front.has_held() || attempt.exit_status().is_some());
        attempt.kill();
        net.anchor.kill();
        let was_interrupted = front.has_held();
        front.cut();
        front.mend();

        net.anchor.start_ready();
        c0.sidecar.start();
        s1.sidecar.start();
        net.recover(&id, 2);
        s1.connect().assert_alive();
        if !was_interrupted {
            assert!(step > 12, "a recovery takes more steps than {step}");
            break;
        }
    }
}

#[test]
fn managers_recover_each_in_its_own_time_even_across_a_missed_recovery() {
    let mut net = Deployment::start();
    let other = net.add_manager("other");
    net.manage("group set default --share other");
    other.manage("group use default --of main");
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let s2 = other.switch("s2", 2);
    let stale = s2.connect();

    let missed = net.replace_anchor();
    net.recover(&missed, 2);
    stale.assert_ends();
    s1.connect().assert_alive();

    // This time the owner of the group comes last.
    let id = net.replace_anchor();
    assert_mentions(&other.fail(&format!("manager recover {missed}"), REFUSED), &["check the ID"]);
    other.recover(&id, 1);
    net.recover(&id, 2);
    s1.connect().assert_alive();
    s2.connect().assert_alive();
}

#[test]
fn invariant_10_a_full_copy_of_the_old_anchor_is_worth_nothing_after_a_recovery() {
    let mut net = Deployment::start();
    let spare = net.site.address();
    net.site.run(&format!("address add {spare} --state anchor"));
    let c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let revoked = net.switch("s2", 2);

    // The intruder takes the anchor back to before a revocation, and enrols a switch of its own.
    net.anchor.stop();
    net.site.copy("anchor", "anchor.copy");
    net.site.copy("main", "intruder");
    net.anchor.start_ready();
    net.manage("device revoke s2");
    net.anchor.stop();
    net.site.copy("anchor.copy", "anchor");
    net.anchor.start_ready();
    let intruder = Manager::at(&net.site, "intruder");
    for name in ["c0", "s1", "s2"] {
        intruder.wait_device(name, "online", true);
    }
    intruder.manage("manager sync --force");
    let added = intruder.switch("rogue", 9);
    let old_channels = [&s1, &revoked, &added].map(SwitchHost::connect);

    // The old anchor stays where it is, first among the addresses, and refuses nobody.
    let started = Instant::now();
    let id = net.site.run(&format!(
        "recover --state anchor2 --recovery-key master.key --address {} --address {spare}",
        net.address
    ));
    let mut recovered = net.site.daemon(&format!("serve --state anchor2 --listen {spare}"));
    recovered.start_ready();
    net.recover(&id, 2);
    old_channels.iter().for_each(Channel::assert_ends);
    let channel = s1.connect();
    report_time("recovery from an anchor that still runs", started.elapsed());

    let connections = c0.controller.connections();
    std::thread::scope(|scope| {
        for outsider in [&revoked, &added] {
            scope.spawn(|| outsider.assert_refused());
        }
    });
    assert_eq!(c0.controller.connections(), connections);
    for name in ["c0", "s1"] {
        intruder.wait_device(name, "online", false);
    }
    intruder.manage("device revoke s1");
    channel.assert_alive();
    assert_eq!(net.device("s2")["state"], "revoked");
    assert_mentions(&net.fail("device show rogue", REFUSED), &["no device named rogue"]);
}

#[test]
fn an_anchor_recovered_at_an_unknown_address_must_be_pointed_out() {
    let mut net = Deployment::start();
    let mut s1 = net.switch("s1", 1);
    let elsewhere = net.site.address();
    net.anchor.kill();
    let id = net
        .site
        .run(&format!("recover --state anchor2 --recovery-key master.key --address {elsewhere}"));
    let mut recovered = net.site.daemon("serve --state anchor2");
    recovered.start_ready();

    assert_mentions(&net.fail(&format!("manager recover {id}"), REFUSED), &["--anchor ADDR"]);
    assert_mentions(
        &net.manage(&format!("manager recover {id} --wait 0s --anchor {elsewhere}")),
        &["0 of 1"],
    );
    s1.sidecar.stop();
    s1.sidecar.command.args(["--anchor", &elsewhere.to_string()]);
    s1.sidecar.start();
    net.wait_device("s1", "online", true);
}
