//! Status, the audit log, entropy and time.

use std::collections::HashSet;
use std::process::Command;

use serde_json::json;

use crate::support::*;

#[test]
fn status_tells_who_is_enrolled_online_and_associated_with_whom() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 0xa1);
    let mut s2 = net.switch("s2", 2);
    net.enrol("switch", "s3", "--dpid 0x3");
    s2.sidecar.stop();
    let channel = s1.connect();

    net.wait_device(
        "s1",
        "channels",
        json!([{"peer": "c0", "dpid": "0x00000000000000a1", "openflow_version": "1.3", "has_exchange": true}]),
    );
    net.wait_device("s2", "online", false);
    let status = net.query("status");
    let summary: Vec<_> = status["devices"]
        .as_array()
        .unwrap()
        .iter()
        .map(|device| {
            ["name", "state", "online", "version", "associated_with"].map(|field| &device[field])
        })
        .collect();
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        json!(summary),
        json!([
            ["c0", "joined", true, version, ["s1"]],
            ["s1", "joined", true, version, ["c0"]],
            ["s2", "joined", false, null, []],
            ["s3", "pending", false, null, []],
        ])
    );
    assert_mentions(
        &net.manage("status"),
        &["4 devices enrolled, 2 online", "0x00000000000000a1", "c0 (OpenFlow 1.3)"],
    );

    drop(channel);
    net.wait_device("s1", "channels", json!([]));
}

#[test]
fn the_audit_log_survives_a_crash_and_is_followed_through_it() {
    let mut net = Deployment::start();
    let follower = net.site.spawn("events --follow --manager main");
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    s1.connect();
    net.manage("group set default --rekey burst");
    net.manage("device revoke s1");
    s1.assert_refused();
    follower.wait_log(&["refusal s1"]);

    let events = net.events();
    let kinds: HashSet<_> = events.iter().map(|event| event["kind"].as_str().unwrap()).collect();
    assert_eq!(
        kinds,
        ["administration", "enrolment", "join", "grant", "policy_change", "revocation", "refusal"]
            .into()
    );
    assert!(events.iter().zip(1..).all(|(event, sequence)| event["sequence"] == sequence));

    net.anchor.kill();
    net.anchor.start_ready();
    assert!(net.events().starts_with(&events));
    net.enrol("switch", "s2", "--dpid 0x2");
    follower.wait_log(&["enrolment s2"]);
    assert_eq!(follower.log().matches("enrolment s1").count(), 1);
    assert!(net.manage("events --after 3").starts_with("4 "));
    assert_eq!(net.manage("events --alerts"), "");

    let id = net.replace_anchor();
    net.manage(&format!("manager recover {id} --wait 0s"));
    follower.wait_log(&["the anchor was recovered"]);
}

#[test]
fn a_flapping_sidecar_raises_an_alert_but_is_not_taken_for_a_clone() {
    let net = Deployment::start();
    let mut s1 = net.switch("s1", 1);
    for _ in 0..5 {
        s1.sidecar.stop();
        s1.sidecar.start_ready();
    }
    net.wait_event("flapping", "s1");
    let alerts = net.manage("events --alerts");
    assert_mentions(&alerts, &["ALERT flapping s1"]);
    assert_eq!(alerts.lines().count(), 1, "{alerts}");
    net.anchor.wait_metric("anchor_events_total{alert=\"true\"", 1.0);
}

#[test]
fn a_cloned_sidecar_raises_an_alert() {
    let net = Deployment::start();
    let s1 = net.switch("s1", 1);
    net.site.copy("s1", "clone");
    let mut clone = SwitchHost::new(&net.site, "clone", 1, "");
    clone.sidecar.start();
    assert_eq!(net.wait_event("cloned_identity", "s1")["alert"], true);
    s1.sidecar.wait_log(&["has been copied", "revoke"]);
}

#[test]
fn a_wrong_wall_clock_is_reported_and_harms_nothing() {
    const YEAR: i64 = 365 * 86_400;
    let net = Deployment::start();
    let _c0 = net.controller("c0");

    for (name, dpid, shift) in [("ahead", 1, YEAR), ("behind", 2, -30 * YEAR)] {
        // Building the binary's SQLite took this compiler too.
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/support/shifted_clock.c");
        let library = net.site.path(&format!("{name}.so"));
        let mut compiler = Command::new("cc");
        compiler
            .args(["-shared", "-fPIC", &format!("-DSHIFT={shift}"), source, "-o"])
            .arg(&library);
        assert!(compiler.status().unwrap().success());

        net.enrol("switch", name, &format!("--dpid {dpid:#x}"));
        let mut host = SwitchHost::new(&net.site, name, dpid, "");
        host.sidecar.command.env("LD_PRELOAD", library);
        host.sidecar.start_ready();
        host.connect().assert_alive();

        assert_eq!(net.wait_event("clock_skew", name)["alert"], true);
        let reported = net.device(name)["clock_skew_ms"].as_f64().unwrap() / 1000.0;
        for skew in [reported, host.sidecar.metric("anchor_clock_skew_seconds")] {
            assert!((skew - shift as f64).abs() < 30.0, "a skew of {shift} s was given as {skew}");
        }
    }
}

#[test]
fn random_writes_as_many_bytes_as_asked_and_none_twice_even_after_a_restore() {
    let mut net = Deployment::start();
    let mut blocks = HashSet::new();
    net.anchor.stop();
    net.site.copy("anchor", "anchor.backup");
    for _ in 0..2 {
        net.anchor.kill();
        net.site.copy("anchor.backup", "anchor");
        net.anchor.start_ready();
        let bytes = net.site.command("random 100001 --manager main").output().unwrap().stdout;
        assert_eq!(bytes.len(), 100_001);
        assert!(bytes.chunks_exact(16).all(|block| blocks.insert(block.to_vec())));
        // The mean is 400,004, and the standard deviation 447.
        assert!(
            (396_000..404_000).contains(&bytes.iter().map(|byte| byte.count_ones()).sum::<u32>())
        );
    }
    let hex = net.manage("random 5 --hex");
    assert!(hex.len() == 11 && u64::from_str_radix(hex.trim(), 16).is_ok());
    assert_eq!(net.manage("random 0"), "");
}

#[test]
fn a_name_that_a_terminal_would_obey_is_refused_and_not_echoed() {
    let net = Deployment::start();
    for name in ["s\x1b]0;title\x07", "s\u{202e}1", "s\"},x{", "../s1"] {
        let said = net.fail(&format!("device add switch {name} --dpid 0x1"), USAGE);
        assert!(!said.contains(['\x1b', '\x07', '\u{202e}']), "{said:?}");
    }
    assert_eq!(net.query("device list"), json!([]));
}
