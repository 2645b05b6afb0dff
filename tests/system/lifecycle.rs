//! Starting, stopping, and many at once.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn daemons_start_in_any_order() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut net = Deployment::start();
        let address = net.site.address();
        net.enrol("controller", "c0", &format!("--address {address}"));
        net.enrol("switch", "s1", "--dpid 0x1");
        net.anchor.stop();
        let mut c0 = ControllerHost::new(&net.site, "c0", address, "");
        let mut s1 = SwitchHost::new(&net.site, "s1", 1, "");

        let daemons = [&mut net.anchor, &mut c0.sidecar, &mut s1.sidecar];
        for index in order {
            daemons[index].start();
            assert_eq!(daemons[index].metric("anchor_build_info"), 1.0);
        }
        s1.connect().assert_alive();
    }
}

#[test]
fn a_controller_may_start_after_its_sidecar() {
    let net = Deployment::start();
    let mut c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    c0.controller.kill();
    s1.assert_refused();
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        assert_mentions(&sidecar.wait_refusal("controller_down"), &["start the controller"]);
    }
    c0.controller.revive();
    s1.try_connect().unwrap().assert_alive();
}

#[test]
fn sigterm_stops_each_daemon_cleanly_and_it_starts_again_without_its_token() {
    let mut net = Deployment::start();
    let mut c0 = net.controller("c0");
    let mut s1 = net.switch("s1", 1);
    assert!(!net.site.path("c0.token").exists() && !net.site.path("s1.token").exists());

    let channel = s1.connect();
    s1.sidecar.stop();
    channel.assert_ends();
    c0.sidecar.wait_log(&["a channel with s1 has ended", "shutting_down"]);
    s1.sidecar.start_ready();

    let channel = s1.connect();
    c0.sidecar.stop();
    channel.assert_ends();
    s1.sidecar.wait_log(&["a channel with c0 has ended", "shutting_down"]);

    net.anchor.stop();
    net.anchor.start_ready();
    c0.sidecar.start_ready();
    s1.connect().assert_alive();
}

/// Opens a channel for each address and ID at the same moment. On a busy machine a first try
/// can time out, so callers check that none failed for another reason.
fn connect_at_once(bridges: &[(&str, u64)]) -> Vec<(Channel, Duration)> {
    let barrier = &Barrier::new(bridges.len());
    thread::scope(|scope| {
        let connect = |&(address, dpid): &(&str, u64)| {
            let address = address.to_owned();
            scope.spawn(move || {
                barrier.wait();
                let started = Instant::now();
                (wait_for("a channel", || Channel::open(&address, dpid).ok()), started.elapsed())
            })
        };
        let threads: Vec<_> = bridges.iter().map(connect).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
fn assert_no_key_was_lost(sidecar: &Daemon) {
    for reason in ["bad_proof", "bad_frame", "bad_ticket", "unknown_association", "malformed"] {
        assert_eq!(sidecar.refusals(reason), 0.0, "{reason}");
    }
}

#[test]
fn invariant_6_concurrent_handshakes_on_one_key_all_succeed() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2..0x20", "");
    let bridges: Vec<_> = (1..=0x20).map(|dpid| (s1.address.as_str(), dpid)).collect();
    for _ in 0..2 {
        connect_at_once(&bridges).iter().for_each(|(channel, _)| channel.assert_alive());
    }
    assert_eq!(s1.sidecar.metric("anchor_associations_made_total"), 1.0);
    [&c0.sidecar, &s1.sidecar].into_iter().for_each(assert_no_key_was_lost);

    thread::scope(|scope| {
        for dpid in 0x50..0x58 {
            let net = &net;
            scope.spawn(move || {
                net.enrol("switch", &format!("s{dpid}"), &format!("--dpid {dpid:#x}"))
            });
        }
    });
    assert_eq!(net.query("device list").as_array().unwrap().len(), 10);
}

#[test]
fn two_hundred_switches_associate_with_one_controller_at_once() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let rows: String = (1..=200).map(|dpid| format!("s{dpid},switch,{dpid:#x}\n")).collect();
    std::fs::write(net.site.path("switches.csv"), format!("name,kind,dpid\n{rows}")).unwrap();
    net.manage("device import switches.csv --tokens .");
    let mut switches: Vec<_> =
        (1..=200).map(|dpid| SwitchHost::new(&net.site, &format!("s{dpid}"), dpid, "")).collect();
    switches.iter_mut().for_each(|switch| switch.sidecar.start());
    switches.iter().for_each(|switch| switch.sidecar.wait_ready());

    let bridges: Vec<_> =
        switches.iter().map(|switch| (switch.address.as_str(), switch.dpid)).collect();
    let channels = connect_at_once(&bridges);
    channels.iter().for_each(|(channel, _)| channel.assert_alive());
    c0.sidecar.wait_metric("anchor_associations", 200.0);
    assert_no_key_was_lost(&c0.sidecar);
    report_time(
        "the slowest of 200 associations",
        channels.iter().map(|(_, time)| *time).max().unwrap(),
    );
}
