//! Changes of policy, made while channels are open.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::Direction::{Down, Up};
use crate::support::openflow::echo;
use crate::support::*;

/// Changes the default group, sees `channel` end, and opens the next.
fn reconnect_under(
    net: &Deployment,
    settings: &str,
    ends: (&ControllerHost, &SwitchHost),
    channel: Channel,
) -> Channel {
    net.manage(&format!("group set default {settings}"));
    channel.assert_ends();
    for sidecar in [&ends.0.sidecar, &ends.1.sidecar] {
        sidecar.wait_metric("anchor_channels", 0.0);
    }
    ends.1.connect()
}

/// Sends ten messages in one write each way, and returns the frames that carried them.
fn frames_of_a_burst(channel: &Channel, wire: &Proxy) -> [Vec<Vec<u8>>; 2] {
    let burst = echo(1, b"a telling payload").repeat(10);
    [(Up, &channel.switch, &channel.controller), (Down, &channel.controller, &channel.switch)].map(
        |(direction, from, to)| {
            let earlier = frames::data(&wire.recording(direction)).len();
            from.send(&burst).unwrap();
            to.expect(&burst);
            frames::data(&wire.recording(direction)).split_off(earlier)
        },
    )
}

#[test]
fn protection_rekey_and_generator_change_live_and_show_on_the_wire() {
    let net = Deployment::start();
    let (c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    let mut channel = s1.connect();

    // The settings, then a burst's frames, how many have a new key, and whether its text shows.
    for (settings, count, new_keys, shows) in [
        ("--protection authenticate", 10, 10, true),
        ("--generator sha512", 10, 10, true),
        ("--protection encrypt", 10, 10, false),
        ("--rekey burst", 1, 1, false),
        ("--rekey session", 10, 0, false),
        ("--rekey 1h --generator salsa20", 10, 0, false),
        ("--rekey message", 10, 10, false),
    ] {
        channel = reconnect_under(&net, settings, (&c0, &s1), channel);
        for sent in frames_of_a_burst(&channel, &wire) {
            let stepped = sent.iter().filter(|frame| frames::has_new_key(frame)).count();
            let seen = (sent.len(), stepped, contains(&sent.concat(), b"telling"));
            assert_eq!(seen, (count, new_keys, shows), "{settings}");
        }
    }

    channel = reconnect_under(&net, "--rekey 1s", (&c0, &s1), channel);
    for direction in [Up, Down] {
        wait_until("a second key", || {
            channel.assert_alive();
            frames::all(&wire.recording(direction))
                .iter()
                .filter(|frame| frames::has_new_key(frame))
                .count()
                > 1
        });
    }
}

#[test]
fn authentication_alone_still_catches_a_changed_frame() {
    let net = Deployment::start();
    net.manage("group set default --protection authenticate");
    let (c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    wire.hold_after(0);
    channel.switch.send(&echo(1, b"port 1")).unwrap();
    let mut frame = wait_for("the frame", || {
        frames::data(&wire.recording(Up)).pop().filter(|frame| frame.ends_with(b"port 1"))
    });
    wire.mend();
    *frame.last_mut().unwrap() = b'2';
    wire.inject(Up, &frame);
    channel.assert_ends();
    c0.sidecar.wait_refusal("bad_frame");
}

#[test]
fn invariant_9_a_policy_change_ends_the_affected_channels_and_only_those() {
    let net = Deployment::start();
    let c0 = net.controller_with("c0", "--group default --group edge", "");
    let s1 = net.switch("s1", 1);
    let s2 = net.switch_with("s2", 2, "--group edge", "");
    let bystander = s1.connect();
    let affected = s2.connect();

    net.manage("group set default --rekey message");
    net.manage("device set c0 --priority 5");
    net.manage("group set edge --lease 1h");
    affected.assert_ends();
    let affected = s2.connect();
    wait_until("the new lease", || s2.sidecar.metric("anchor_lease_remaining_seconds") <= 3600.0);

    net.manage("device set c0 --group default");
    affected.assert_ends();
    c0.sidecar.wait_metric("anchor_associations", 1.0);
    s2.assert_refused();
    assert_mentions(&s2.sidecar.wait_refusal("not_allowed"), &["check their groups"]);
    bystander.assert_alive();
    assert_mentions(&net.fail("group remove edge", REFUSED), &["still has members", "s2"]);
}

#[test]
fn a_switch_moves_to_another_group_and_its_controller() {
    let net = Deployment::start();
    let _controllers = (net.controller("c0"), net.controller_with("c1", "--group edge", ""));
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    assert_eq!(channel.controller_name, "c0");
    net.manage("device set s1 --group edge");
    channel.assert_ends();
    assert_eq!(s1.connect().controller_name, "c1");
}

#[test]
fn changing_datapath_ids_ends_only_the_channels_that_lost_theirs() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let kept = s1.connect();
    let lost = Channel::open(&s1.address, 2).unwrap();
    assert!(Channel::open(&s1.address, 3).is_err());

    net.manage("device set s1 --dpid 0x1 --dpid 0x3");
    lost.assert_ends();
    wait_for("the new ID to be taken", || Channel::open(&s1.address, 3).ok()).assert_alive();
    assert!(Channel::open(&s1.address, 2).is_err());
    kept.assert_alive();
}

#[test]
fn a_controller_moves_to_another_address_and_keeps_its_channels() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let channel = s1.connect();
    let moved = net.site.address();
    net.manage(&format!("device set c0 --address {moved}"));
    c0.sidecar.wait_log(&[&format!("listening on {moved}")]);
    assert!(Leg::dial(&c0.address.to_string()).is_err());
    wait_for("a channel", || Channel::open(&s1.address, 2).ok()).assert_alive();
    channel.assert_alive();
}

fn numbered(count: u32) -> Vec<u8> {
    (0..count).flat_map(|xid| echo(xid, &[0; 56])).collect()
}

#[test]
fn a_rate_limit_slows_a_flood_loses_nothing_and_spares_the_rest() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x3", "");
    let s2 = net.switch("s2", 2);
    let channel = reconnect_under(&net, "--rate-limit 200", (&c0, &s1), s1.connect());

    // Two bridges share one allowance, and may run a second ahead of it.
    let bridges = [&channel, &Channel::open(&s1.address, 3).unwrap()];
    let started = Instant::now();
    bridges.iter().for_each(|bridge| bridge.switch.send(&numbered(250)).unwrap());
    bridges.iter().for_each(|bridge| bridge.controller.expect(&numbered(250)));
    assert!(started.elapsed() >= Duration::from_millis(1400), "the limit did not hold");

    // At the limit, this flood would outlast any wait.
    let flood = numbered(50_000);
    thread::scope(|scope| {
        scope.spawn(|| channel.switch.send(&flood));
        channel.controller.expect(&numbered(10));
        let bystander = s2.connect();
        (0..50).for_each(|_| bystander.assert_alive());
        channel.controller.send(&numbered(2000)).unwrap();
        channel.switch.expect(&numbered(2000));

        net.manage("group set default --rate-limit none");
        let delivered = [numbered(10), channel.controller.rest()].concat();
        assert!(flood.starts_with(&delivered) && delivered.len() < flood.len());
        channel.switch.rest();
    });

    let channel = s1.connect();
    thread::scope(|scope| {
        scope.spawn(|| channel.switch.send(&flood).unwrap());
        channel.controller.expect(&flood);
    });
}
