//! Leases, and life without the anchor.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::openflow::echo;
use crate::support::*;

#[test]
fn invariant_8_an_outage_interrupts_no_channel_and_a_pair_reconnects() {
    let mut net = Deployment::start();
    let mut c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let s2 = net.switch("s2", 2);
    let channel = s1.connect();
    net.anchor.kill();
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        sidecar.wait_metric("anchor_link_up", 0.0);
    }
    channel.assert_alive();
    assert_mentions(&net.fail("status", UNREACHABLE), &["check that the daemon runs"]);

    drop(channel);
    s1.try_connect().unwrap().assert_alive();
    c0.controller.kill();
    c0.controller.revive();
    let channel = s1.try_connect().unwrap();
    assert!(s1.sidecar.is_ready());
    wait_until("a sidecar with no association to say so", || !s2.sidecar.is_ready());

    net.anchor.start_ready();
    s2.connect().assert_alive();
    s1.sidecar.wait_metric("anchor_link_up", 1.0);
    channel.assert_alive();
    assert_eq!(s1.sidecar.metric("anchor_associations_made_total"), 1.0);
}

#[test]
fn invariant_8_a_pair_reconnects_while_the_anchor_hangs() {
    let (net, front) = Deployment::behind_proxy();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    front.hold_after(0);
    wait_until("a heartbeat to go unanswered", || front.has_held());
    channel.assert_alive();
    s1.try_connect().unwrap().assert_alive();
}

#[test]
fn leases_renew_unnoticed_under_load() {
    let net = Deployment::start();
    net.manage("group set default --lease 2s");
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let channel = &s1.connect();
    let done = &AtomicBool::new(false);

    thread::scope(|scope| {
        for (from, to) in
            [(&channel.switch, &channel.controller), (&channel.controller, &channel.switch)]
        {
            scope.spawn(move || {
                for round in (0..10_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                    let burst = echo(round, &[0; 100]).repeat(100);
                    from.send(&burst).unwrap();
                    to.expect(&burst);
                    thread::sleep(millis(1));
                }
            });
        }
        wait_until("three renewals", || {
            Channel::open(&s1.address, 2).expect("a new channel at any moment");
            s1.sidecar.metric("anchor_associations_made_total") >= 4.0
        });
        done.store(true, Ordering::Relaxed);
    });
    channel.assert_alive();
    assert_eq!(c0.sidecar.refusals("bad_frame"), 0.0);
}

#[test]
fn past_its_lease_a_pair_opens_no_channel_and_a_strict_one_loses_those_that_it_has() {
    let mut net = Deployment::start();
    net.manage("group set default --lease 2s");
    net.manage("group set tight --lease 4s --strict");
    let c0 = net.controller_with("c0", "--group default --group tight", "");
    let lax = net.switch("s1", 1);
    let strict = net.switch_with("s2", 2, "--group tight", "");
    let lasting = lax.connect();
    let doomed = strict.connect();
    wait_until("a renewal", || strict.sidecar.metric("anchor_associations_made_total") >= 2.0);
    doomed.assert_alive();

    net.anchor.kill();
    lax.sidecar.wait_metric("anchor_lease_remaining_seconds", 0.0);
    lax.assert_refused();
    assert_mentions(&lax.sidecar.wait_refusal("no_link"), &["check the anchor"]);
    doomed.assert_ends();
    strict.sidecar.wait_log(&["lease_expired"]);
    lasting.assert_alive();

    // An expired association with a live channel is still subject to revocation.
    net.anchor.start_ready();
    lax.sidecar.signal(rustix::process::Signal::STOP);
    net.manage("device revoke s1");
    lasting.controller.assert_ends();
    c0.sidecar.wait_log(&["a channel with s1 has ended", "revoked"]);
    strict.connect().assert_alive();
}
