//! Claims that share a write.

use std::fs;
use std::io::{Read, Write};

use anchor_protocol::Features;
use anchor_protocol::handshake::service;
use anchor_protocol::link::{LinkCodec, MAX_TO_DEVICE};
use anchor_protocol::registration::{Claim, ClaimAnswer, JoinParcel};
use anchor_protocol::token::Token;
use anchor_system::random::system_generator;
use rustix::process::Signal;

use crate::peers::proved_socket;
use crate::support::*;

/// How many transactions the anchor has stored: the "file change counter" of SQLite's header.
fn writes(net: &Deployment) -> u32 {
    let database = fs::read(net.site.path("anchor/anchor.db")).unwrap();
    u32::from_be_bytes(database[24..28].try_into().unwrap())
}

#[test]
fn claims_that_arrive_together_share_a_write() {
    const CROWD: u32 = 40;
    let net = Deployment::start();
    let at_start = writes(&net);
    let enrol = |number| {
        net.enrol("switch", &format!("s{number}"), &format!("--dpid {number:#x}"));
        let text = fs::read_to_string(net.site.path(&format!("s{number}.token"))).unwrap();
        Token::parse(&text).unwrap()
    };
    let tokens: Vec<_> = (1..=CROWD).map(enrol).collect();
    let prove = |token: &Token| {
        let key = token.fetch_key();
        let (socket, session) =
            proved_socket(net.address, Features::NONE, service::CLAIM, token.handle, &key);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        (socket, LinkCodec::new(session, MAX_TO_DEVICE))
    };
    let mut bearers: Vec<_> = tokens.iter().map(prove).collect();
    let before = writes(&net);
    assert!(before - at_start >= CROWD, "the counter misses writes");

    // The anchor is frozen meanwhile, so it finds every claim waiting, however slow this test is.
    net.anchor.signal(Signal::STOP);
    for (socket, link) in &mut bearers {
        link.send(&Claim(system_generator().key()));
        socket.write_all(link.outgoing()).unwrap();
    }
    net.anchor.signal(Signal::CONT);

    for ((mut socket, mut link), token) in bearers.into_iter().zip(&tokens) {
        let mut answer = Vec::new();
        socket.read_to_end(&mut answer).unwrap();
        link.feed(&answer).unwrap();
        let Ok(Some(ClaimAnswer::Parcel(parcel))) = link.receive() else { panic!("no parcel") };
        JoinParcel::open(&parcel, token).unwrap();
    }
    let used = writes(&net) - before;
    assert!((1..=CROWD / 4).contains(&used), "{CROWD} claims took {used} writes");
}

#[test]
fn of_a_crowd_that_claims_one_token_at_once_one_joins() {
    let net = Deployment::start();
    net.enrol("switch", "s1", "--dpid 0x1");
    let token = fs::read(net.site.path("s1.token")).unwrap();
    let mut bearers: Vec<_> = (0..8)
        .map(|number| {
            fs::write(net.site.path(&format!("{number}.token")), &token).unwrap();
            net.site.spawn(&format!("join {number}.token --state bearer{number}"))
        })
        .collect();
    assert_eq!(bearers.iter_mut().map(Daemon::wait).filter(|end| end.success()).count(), 1);
}
