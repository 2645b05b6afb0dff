//! The OpenFlow stream, through both sidecars.

use std::collections::HashSet;
use std::path::Path;
use std::{fs, thread};

use crate::support::openflow::{ERROR, FEATURES_REPLY, echo, features_reply, message};
use crate::support::*;

/// Sends `stream` each way at once, in writes of `piece` bytes.
fn assert_relayed(channel: &Channel, stream: &[u8], piece: usize) {
    thread::scope(|scope| {
        for leg in [&channel.switch, &channel.controller] {
            scope.spawn(move || stream.chunks(piece).for_each(|piece| leg.send(piece).unwrap()));
            scope.spawn(move || leg.expect(stream));
        }
    });
    // A byte too many would arrive ahead of this.
    channel.assert_alive();
}

/// Relays `messages` cut in many ways, on the plain legs and on the wire, and searches the wire.
fn assert_intact_and_hidden(messages: &[Vec<u8>], dpids: &str) {
    let net = Deployment::start();
    let (_c0, wire) = net.tapped_controller("c0");
    let s1 = net.switch_with("s1", 1, dpids, "");
    let channel = s1.connect();
    let stream = messages.concat();
    for (plain_piece, wire_piece) in [(stream.len(), 65_536), (1, 1459), (1021, 3), (7, 65_536)] {
        wire.split_into(wire_piece);
        assert_relayed(&channel, &stream, plain_piece);
    }

    let plain: HashSet<_> = stream.chunks_exact(12).collect();
    for direction in [Direction::Up, Direction::Down] {
        let recording = wire.recording(direction);
        assert!(recording.len() > 4 * stream.len());
        assert!(!recording.windows(12).any(|window| plain.contains(window)), "plain text showed");
    }
}

#[test]
fn invariant_2_real_messages_of_every_version_arrive_byte_for_byte_and_hidden() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/openflow-samples");
    let Ok(versions) = fs::read_dir(&root) else {
        return skip(&format!("no OpenFlow samples in {}", root.display()));
    };
    let versions = versions.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    let samples: Vec<_> = versions.flat_map(|dir| files_in(&dir)).map(|(_, bytes)| bytes).collect();
    assert!(samples.len() > 300);
    let dpids: String = samples
        .iter()
        .filter(|sample| sample[1] == FEATURES_REPLY)
        .map(|reply| format!(" --dpid {:#x}", u64::from_be_bytes(reply[8..16].try_into().unwrap())))
        .collect();
    assert_intact_and_hidden(&samples, &dpids);
}

#[test]
fn invariant_2_the_longest_and_unknown_messages_arrive_byte_for_byte_and_hidden() {
    let body: Vec<u8> = (0..65_527_u32).map(|at| (at % 251) as u8).collect();
    let mut future_version = message(200, 2, b"of a version yet to come");
    future_version[0] = 0x7f;
    assert_intact_and_hidden(&[echo(1, &body), future_version, message(255, 3, &[])], "");
}

#[test]
fn invariant_2_a_last_error_and_a_half_close_are_passed_on() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let error = message(ERROR, 7, b"\0\0\0\0no common version");
    let answer = echo(8, b"goodbye");
    for controller_closes in [true, false] {
        let Channel { switch, controller, .. } = s1.connect();
        let (first, second) =
            if controller_closes { (controller, switch) } else { (switch, controller) };
        first.send(&error).unwrap();
        first.half_close();
        assert_eq!(second.rest(), error);
        second.send(&answer).unwrap();
        second.half_close();
        assert_eq!(first.rest(), answer);
    }
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        sidecar.wait_metric("anchor_channels", 0.0);
        sidecar.wait_metric("anchor_channels_ended_total{reason=\"closed\"", 2.0);
        assert_eq!(sidecar.refusals("cut"), 0.0);
    }
}

#[test]
fn invariant_2_when_one_leg_ends_both_end() {
    let net = Deployment::start();
    let mut c0 = net.controller("c0");
    let mut s1 = net.switch("s1", 1);

    let Channel { switch, controller, .. } = s1.connect();
    switch.socket().set_linger(Some(millis(0))).unwrap();
    drop(switch);
    controller.assert_ends();

    let channel = s1.connect();
    c0.sidecar.kill();
    channel.assert_ends();

    c0.sidecar.start_ready();
    let channel = s1.connect();
    s1.sidecar.kill();
    channel.assert_ends();
}

#[test]
fn a_leg_that_is_not_read_holds_up_only_its_own_direction() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    let block = echo(1, &[7; 60_000]);

    // A write that would block shows that every buffer on the way is full, and so bounded.
    let socket = channel.controller.socket();
    socket.set_write_timeout(Some(millis(300))).unwrap();
    let mut sent = 0;
    while let Ok(count) = socket.send(&block[sent % block.len()..]) {
        sent += count;
        assert!(sent < 256 << 20, "the sidecars buffer without bound");
    }

    channel.switch.send(&echo(2, b"the other way")).unwrap();
    channel.controller.expect(&echo(2, b"the other way"));
    (0..sent / block.len()).for_each(|_| channel.switch.expect(&block));
}

#[test]
fn a_returning_datapath_has_its_stale_connection_closed_first() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let other_bridge = Channel::open(&s1.address, 2).unwrap();
    let mut stale = s1.connect();

    let auxiliary = Channel::greet(&s1.address).unwrap();
    let mut reply = features_reply(1);
    reply[21] = 1;
    auxiliary.switch.send(&reply).unwrap();
    auxiliary.controller.expect(&reply);
    stale.assert_alive();

    for _ in 0..20 {
        let fresh = s1.try_connect().unwrap();
        assert!(stale.controller.has_ended(), "the new FEATURES_REPLY overtook the close");
        stale.assert_ends();
        stale = fresh;
    }
    other_bridge.assert_alive();
    auxiliary.assert_alive();
}

#[test]
fn invariant_3_no_features_reply_with_a_foreign_id_reaches_the_controller() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let s2 = net.switch("s2", 2);
    let owner = s2.connect();

    // In any version, of an ID that is another's or nobody's, and first or after a true one.
    for (version, dpid, first) in
        [(4, 2, true), (4, 2, false), (1, 2, true), (0x7f, 2, true), (4, 9, true)]
    {
        let channel = if first { Channel::greet(&s1.address).unwrap() } else { s1.connect() };
        let mut reply = features_reply(dpid);
        reply[0] = version;
        channel.switch.send(&[echo(1, b"before"), reply, echo(2, b"after")].concat()).unwrap();
        assert_eq!(channel.controller.rest(), echo(1, b"before"));
        channel.switch.assert_ends();
    }

    c0.sidecar.wait_metric("anchor_refusals_total{reason=\"foreign_dpid\"", 5.0);
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        assert_mentions(
            &sidecar.wait_refusal("foreign_dpid"),
            &["0x", "not registered", "device set"],
        );
    }
    assert_eq!(net.wait_event("foreign_dpid", "s1")["alert"], true);
    owner.assert_alive();
    s1.connect().assert_alive();
}

#[test]
fn invariant_3_a_datapath_id_belongs_to_one_device() {
    let net = Deployment::start();
    let other = net.add_manager("other");
    net.enrol("switch", "s1", "--dpid 0x10..0x20");
    net.enrol("switch", "s2", "--dpid 0x2");

    assert_mentions(&net.fail("device add switch s3 --dpid 0x20", REFUSED), &["s1", "s3"]);
    assert_mentions(&net.fail("device set s2 --dpid 0x1..0x10", REFUSED), &["s1", "s2"]);
    assert_mentions(&other.fail("device add switch s3 --dpid 0x15 --group own", REFUSED), &["s1"]);
    assert_eq!(net.query("device list").as_array().unwrap().len(), 2);

    net.manage("device revoke s1");
    other.enrol("switch", "s3", "--dpid 0x15 --group own");
}

#[test]
fn invariant_13_the_controller_may_speak_first() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let silent = Leg::dial(&s1.address).unwrap();
    assert_eq!(silent.read(2).unwrap(), openflow::hello(0)[..2]);
}
