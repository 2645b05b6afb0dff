//! A channel, against whoever sits between its sidecars.

use std::collections::HashSet;

use crate::support::Direction::{Down, Up};
use crate::support::openflow::echo;
use crate::support::*;

/// Gets three frames that were held back and one of the other direction, and says what to deliver
/// after the first.
type Fault = fn(&[Vec<u8>], &[u8]) -> Vec<u8>;

const FAULTS: [(&str, Fault); 5] = [
    ("changed", |held, _| {
        let mut frame = held[1].clone();
        *frame.last_mut().unwrap() ^= 1;
        frame
    }),
    ("replayed", |held, _| held[0].clone()),
    ("reordered", |held, _| [&held[2][..], &held[1]].concat()),
    ("dropped", |held, _| held[2].clone()),
    ("reflected", |_, opposite| opposite.to_vec()),
];

#[test]
fn invariant_4_a_changed_replayed_reordered_dropped_or_reflected_frame_ends_the_channel() {
    let net = Deployment::start();
    let (c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    let messages = [1, 2, 3].map(|xid| echo(xid, b"payload"));

    for (direction, opposite, receiver) in [(Up, Down, &c0.sidecar), (Down, Up, &s1.sidecar)] {
        for (name, fault) in FAULTS {
            let channel = s1.connect();
            let refusals = receiver.refusals("bad_frame");
            let (from, to) = match direction {
                Up => (&channel.switch, &channel.controller),
                Down => (&channel.controller, &channel.switch),
            };
            let passed = frames::all(&wire.recording(direction)).len();
            wire.hold_after(0);
            from.send(&messages.concat()).unwrap();
            let held = wait_for("three frames", || {
                let held = frames::all(&wire.recording(direction)).split_off(passed);
                (held.len() >= 3).then_some(held)
            });
            wire.mend();

            let reflected = frames::data(&wire.recording(opposite)).pop().unwrap();
            wire.inject(direction, &[held[0].clone(), fault(&held, &reflected)].concat());
            assert_eq!(to.rest(), messages[0], "a frame was {name} on its way {direction:?}");
            from.assert_ends();
            wait_until("the refusal", || receiver.refusals("bad_frame") > refusals);
        }
    }
}

#[test]
fn invariant_4_a_cut_is_told_apart_from_a_close() {
    let net = Deployment::start();
    let (c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    wire.cut();
    channel.assert_ends();
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        assert_mentions(&sidecar.wait_refusal("cut"), &["without a close"]);
        assert_eq!(sidecar.metric("anchor_channels_ended_total"), sidecar.refusals("cut"));
    }
}

#[test]
fn invariant_4_no_key_stream_repeats_across_messages_directions_channels_or_a_restored_disk() {
    let mut net = Deployment::start();
    let (mut c0, wire) = net.tapped_controller("c0");
    let mut s1 = net.switch("s1", 1);
    let message = echo(0, &[0; 32]);
    let mut boxes = HashSet::new();

    for round in 0..3 {
        for (daemon, dir) in
            [(&mut net.anchor, "anchor"), (&mut c0.sidecar, "c0"), (&mut s1.sidecar, "s1")]
        {
            daemon.stop();
            let backup = format!("{dir}.backup");
            if round == 0 {
                net.site.copy(dir, &backup)
            } else {
                net.site.copy(&backup, dir)
            }
            daemon.start_ready();
        }
        for _ in 0..2 {
            let channel = s1.connect();
            for (from, to) in
                [(&channel.switch, &channel.controller), (&channel.controller, &channel.switch)]
            {
                from.send(&message.repeat(50)).unwrap();
                to.expect(&message.repeat(50));
            }
            for frame in [Up, Down].into_iter().flat_map(|way| frames::data(&wire.recording(way))) {
                if frames::body(&frame).len() == message.len() {
                    assert!(frames::has_new_key(&frame));
                    boxes.insert(frames::body(&frame).to_vec());
                }
            }
        }
    }
    assert_eq!(boxes.len(), 3 * 2 * 2 * 50);
}

#[test]
fn invariant_1_a_replayed_channel_never_reaches_the_controller() {
    let net = Deployment::start();
    let (c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    // The first associates, and the second resumes.
    drop(s1.connect());
    let channel = s1.connect();
    let connections = c0.controller.connections();

    for recording in wire.recordings(Up) {
        let replay = Leg::dial(&c0.address.to_string()).unwrap();
        replay.send(&recording).unwrap();
        replay.rest();
    }
    c0.sidecar.wait_refusal("bad_ticket");
    c0.sidecar.wait_refusal("bad_proof");
    assert_eq!(c0.controller.connections(), connections);
    channel.assert_alive();
}

#[test]
fn invariant_1_nothing_passes_when_the_controllers_address_leads_to_a_plain_controller() {
    let net = Deployment::start();
    let (c0, _) = net.tapped_controller("c0");
    let s1 = net.switch("s1", 1);
    let wire = Proxy::start(net.site.address(), c0.controller.address.parse().unwrap());
    net.manage(&format!("device set c0 --address {}", wire.address));

    let switch = Leg::dial(&s1.address).unwrap();
    switch.send(&echo(1, b"for the true controller only")).unwrap();
    switch.assert_ends();
    assert_mentions(&s1.sidecar.wait_refusal("plain_openflow"), &["must be its sidecar's"]);
    assert!(!contains(&wire.recordings(Up).concat(), b"true controller"));
}

#[test]
fn invariant_1_a_switch_of_another_anchor_never_reaches_the_controller() {
    let net = Deployment::start();
    let foreign = Deployment::start();
    let c0 = net.controller("c0");
    let _namesake = foreign.tapped_controller("c0");
    let s1 = foreign.switch("s1", 1);
    foreign.manage(&format!("device set c0 --address {}", c0.address));

    let switch = Leg::dial(&s1.address).unwrap();
    switch.send(&openflow::hello(0)).unwrap();
    c0.sidecar.wait_refusal("bad_ticket");
    assert_eq!(c0.controller.connections(), 0);
    assert!(net.events().iter().all(|event| event["kind"] != "refusal"), "the anchor was troubled");
}
