//! Mistakes and strangers get a message and a counter, and harm nothing else.

use std::fs;

use anchor_protocol::step::{MAX_FROM_INITIATOR, PREAMBLE, Step};

use crate::support::openflow::{FEATURES_REPLY, echo, hello, message};
use crate::support::*;

const TLS_CLIENT_HELLO: &[u8] = b"\x16\x03\x01\x00\x2d\x01\x00\x00\x29\x03\x03";

fn send_to(address: &str, bytes: &[u8]) -> Vec<u8> {
    let leg = Leg::dial(address).unwrap();
    leg.send(bytes).unwrap();
    leg.rest()
}

#[test]
fn invariant_1_other_protocols_on_a_protected_port_are_named_and_never_reach_the_controller() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    let inputs = [
        (&hello(1)[..], "plain_openflow", "through its sidecar"),
        (TLS_CLIENT_HELLO, "tls", "point the switch at its sidecar"),
        (b"GET /\x1b[2J HTTP/1.0\r\n\r\n", "not_anchor", "check the address"),
        (b"ANCR\x09\0\0", "version", "upgrade"),
        (&[&PREAMBLE[..], &[0xff, 0xff]].concat(), "malformed", "too long"),
    ];

    for (daemon, address) in [(&net.anchor, net.address), (&c0.sidecar, c0.address)] {
        for (bytes, reason, advice) in inputs {
            send_to(&address.to_string(), bytes);
            assert_mentions(&daemon.wait_refusal(reason), &["from 127.", advice]);
        }
        assert!(!daemon.log().contains('\x1b'));
    }
    assert_eq!(send_to(&s1.address, TLS_CLIENT_HELLO), b"");
    assert_mentions(&s1.sidecar.wait_refusal("tls"), &["tcp:"]);

    assert_eq!(c0.controller.connections(), 1);
    channel.assert_alive();
}

#[test]
fn a_bad_length_from_either_end_costs_only_its_own_connection() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let bystander = Channel::open(&s1.address, 2).unwrap();
    let too_short = b"\x04\x0a\x00\x07\0\0\0\0".to_vec();

    for (from_switch, bad) in
        [(true, &too_short), (false, &too_short), (true, &message(FEATURES_REPLY, 0, &[0; 4]))]
    {
        let Channel { switch, controller, .. } = s1.connect();
        let (from, to) = if from_switch { (switch, controller) } else { (controller, switch) };
        from.send(&[&echo(1, b"sound")[..], bad].concat()).unwrap();
        assert_eq!(to.rest(), echo(1, b"sound"));
        from.assert_ends();
    }
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        sidecar.wait_metric("anchor_refusals_total{reason=\"bad_openflow\"", 3.0);
        assert_mentions(
            &sidecar.wait_refusal("bad_openflow"),
            &["impossible length", "check the switch"],
        );
    }
    bystander.assert_alive();
}

#[test]
fn invariant_7_a_stranger_moves_no_key_and_is_not_waited_for() {
    let (net, front) = Deployment::behind_proxy();
    let c0 = net.controller_with("c0", "", &net.bypass());
    let mut s1 = net.switch("s1", 1);
    let ports = [net.address, c0.address].map(|address| address.to_string());
    let idlers = ports.each_ref().map(|port| Leg::dial(port).unwrap());
    idlers.iter().for_each(|idler| idler.send(&PREAMBLE[..3]).unwrap());
    s1.sidecar.stop();

    let links = front.recordings(Direction::Up).into_iter().find_map(|recording| {
        let (Step::Hello(hello), len) = Step::parse(&recording, MAX_FROM_INITIATOR).ok()?? else {
            return None;
        };
        (hello.service == "device").then(|| (hello, recording[len..].to_vec()))
    });
    let (mut hello, proof) = links.expect("the switch's link in the recording");
    for epoch in [hello.epoch, hello.epoch + 1, 1_000_000, u32::MAX - 1, u32::MAX] {
        hello.epoch = epoch;
        send_to(&ports[0], &[Step::Hello(hello.clone()).to_bytes(), proof.clone()].concat());
    }
    net.anchor.wait_metric("anchor_refusals_total{reason=\"bad_proof\"", 5.0);

    // Had the anchor's key moved, the next link would take the sidecar's along.
    let epoch = || {
        anchor_sidecar::state::read(&net.site.path("s1")).unwrap().identity.unwrap().link.epoch()
    };
    let before = epoch();
    s1.sidecar.start_ready();
    s1.connect().assert_alive();
    s1.sidecar.stop();
    assert_eq!(epoch(), before + 1);
    assert!(net.events().iter().all(|event| event["alert"] == false));

    for (idler, daemon) in idlers.iter().zip([&net.anchor, &c0.sidecar]) {
        idler.rest();
        daemon.wait_refusal("timeout");
    }
}

#[test]
fn a_damaged_file_is_named_and_left_as_it_is() {
    let mut net = Deployment::start();
    let mut s1 = net.switch("s1", 1);
    s1.sidecar.stop();
    net.anchor.stop();
    let readers = [
        (
            "s1/sidecar.state",
            format!("sidecar switch --state s1 --listen {}", s1.address),
            "--rejoin",
        ),
        ("anchor/anchor.db", "serve --state anchor".into(), "anchor recover"),
        (
            "main/manager.state",
            "device list --offline --manager main".into(),
            "anchor manager reset",
        ),
        ("master.key", "recover --state anchor2 --recovery-key master.key".into(), "another copy"),
    ];

    for (file, command, advice) in readers {
        let path = net.site.path(file);
        let sound = fs::read(&path).unwrap();
        let inverted: Vec<_> = sound
            .iter()
            .enumerate()
            .map(|(at, byte)| if at % 97 == 96 { !byte } else { *byte })
            .collect();
        let mut last_flipped = sound.clone();
        *last_flipped.last_mut().unwrap() ^= 1;
        let flipped = if sound.len() > 97 { inverted } else { last_flipped };
        for damaged in [flipped, sound[..sound.len() / 2].to_vec(), Vec::new()] {
            fs::write(&path, &damaged).unwrap();
            assert_mentions(&net.site.fail(&command, BAD_STATE), &[file, "damaged", advice]);
            assert!(fs::read(&path).unwrap() == damaged, "{file} was changed");
        }
        fs::write(&path, sound).unwrap();
    }
    net.anchor.start_ready();
    s1.sidecar.start_ready();
}

#[test]
fn a_second_daemon_on_one_state_is_refused_and_so_is_a_second_init() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    let spare = net.site.address();

    for daemon in ["serve --state anchor", "sidecar switch --state s1"] {
        let said = net.site.fail(&format!("{daemon} --listen {spare}"), BAD_STATE);
        assert_mentions(&said, &["another anchor process", "stop it"]);
    }
    for places in [
        "anchor --manager m2 --recovery-key k2",
        "a2 --manager main --recovery-key k2",
        "a2 --manager m2 --recovery-key master.key",
    ] {
        assert_mentions(
            &net.site.fail(&format!("init --address {spare} --state {places}"), BAD_STATE),
            &["already"],
        );
    }

    channel.assert_alive();
    net.add_manager("other").manage("status");
}
