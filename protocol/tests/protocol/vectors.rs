//! `vectors.txt` fixes every derivation and every message. A line may be added to it, but a line
//! that changes breaks every released sidecar and anchor.

use std::collections::BTreeMap;

use anchor_authority::amendment::{Amendment, Chained, Proposal};
use anchor_authority::manager_link::{Head, Reply, Request, Submission};
use anchor_authority::report::{
    self, ChannelStatus, DeviceState, DeviceStatus, GroupStatus, ManagerStatus,
};
use anchor_authority::{Group, Roster};
use anchor_crypto::{Generator, Idvv, Label, digest, exchange};
use anchor_protocol::association::Subject;
use anchor_protocol::codec::{Sealed, Value, decode, encode};
use anchor_protocol::device_link::*;
use anchor_protocol::frame::Frame;
use anchor_protocol::recovery::{CopyKey, Notice, RecoveryParcel, Relink, device_key, manager_key};
use anchor_protocol::registration::{Claim, ClaimAnswer, JoinParcel, LinkKeys};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::services::{Control, Offering, Service, ServiceName, Services, StreamCount};
use anchor_protocol::step::Step;
use anchor_protocol::ticket::Ticket;
use anchor_protocol::{
    Address, Dpid, DpidSet, Exchange, Kind, Moment, Name, Nonce, Policy, RecoveryId, Refusal,
    Rekey, Slot, Terms,
};
use data_encoding::HEXLOWER;

use crate::exchange::{ends, marked_sessions};
use crate::frames::{direction, policies};
use crate::support::*;

#[derive(Default)]
struct Vectors(BTreeMap<String, String>);

impl Vectors {
    fn bytes(&mut self, name: impl ToString, bytes: &[u8]) {
        assert!(self.0.insert(name.to_string(), HEXLOWER.encode(bytes)).is_none());
    }

    fn value<T: Value>(&mut self, name: &str, value: T) {
        let bytes = encode(&value);
        assert_eq!(*encode(&decode::<T>(&bytes).unwrap()), *bytes, "{name}");
        self.bytes(name, &bytes);
    }
}

fn manager() -> Name {
    "main".parse().unwrap()
}

fn anchors() -> Vec<Address> {
    vec!["[::1]:6650".parse().unwrap()]
}

fn switch() -> Device {
    let role = Role::Switch { group: Name::default_group(), dpids: terms().dpids };
    Device { name: terms().switch.name, enrolment: SWITCH, handle: HANDLE, role }
}

fn candidate() -> Candidate {
    Candidate {
        controller: terms().controller,
        address: "c0.example:6654".parse().unwrap(),
        healthy: true,
        priority: 100,
        obstacle: None,
        offering: None,
    }
}

fn link_keys() -> LinkKeys {
    LinkKeys { handle: HANDLE, nonce: Nonce([0xa; 32]), root: key(1) }
}

fn derivations(vectors: &mut Vectors) {
    for &label in Label::ALL {
        vectors.bytes(
            format_args!("derive/{}", label.text()),
            key(1).derive(label, &[b"a", b"bc"]).expose(),
        );
    }
    vectors.bytes("digest", &digest(Label::Transcript, &[b"a", b"bc"]));
    for epoch in [0, 1, 15, 16, 0x1234_5678, u32::MAX] {
        vectors.bytes(format_args!("ratchet/{epoch}"), ratchet(epoch).key().expose());
    }
    let mut random = prg(1);
    vectors.bytes("prg/first", &random.bytes::<40>());
    random.refresh(&key(2));
    vectors.bytes("prg/refreshed", &random.bytes::<32>());
    for generator in [Generator::Salsa20, Generator::Sha512] {
        let mut chain = Idvv::setup(generator, &key(1), &key(2));
        let mut keys: Vec<_> = (0..33).map(|_| chain.next_key()).collect();
        chain.reseed(key(3).expose());
        keys.push(chain.next_key());
        for at in [0, 30, 31, 33] {
            vectors.bytes(format_args!("idvv/{}/{at}", generator as u8), keys[at].expose());
        }
    }
}

fn conversations(vectors: &mut Vectors) {
    let mut path = Path::default();
    handshake(&mut ratchet(0), &mut ratchet(0), &mut path, &mut prg(0)).unwrap();
    let (association, _) = associate(terms(), &mut path, &mut prg(0)).unwrap();
    for (name, bytes) in
        ["hello", "challenge", "proof", "request", "grant", "confirm"].iter().zip(&path.recording)
    {
        vectors.bytes(format_args!("step/{name}"), bytes);
    }
    vectors.bytes("association/handle", &association.handle.0);
    vectors.bytes("association/key", association.key.key().expose());
    vectors.bytes("step/refused", &Step::Refused(Refusal::Revoked).to_bytes());
    vectors.bytes("step/fetch", &Step::Fetch(Slot([7; 16])).to_bytes());
    vectors.bytes("step/no parcel", &Step::Parcel(None).to_bytes());
    let codes: Vec<_> =
        Refusal::ALL.iter().map(|&refusal| (refusal.label(), refusal as u8)).collect();
    codes.iter().for_each(|(label, code)| vectors.bytes(format_args!("refusal/{label}"), &[*code]));
    for policy in policies() {
        let (mut sealer, _) = direction(&policy, 0);
        let mut wire = Vec::new();
        sealer.seal(Frame::Accept, &mut wire);
        sealer.seal_messages([&b"first"[..], b"second"].into_iter(), &mut wire);
        sealer.reseed(&key(3), &mut wire);
        [Frame::Keepalive, Frame::More(b"more"), Frame::Close(Some(Refusal::Revoked))]
            .into_iter()
            .for_each(|frame| sealer.seal(frame, &mut wire));
        vectors.bytes(
            format_args!(
                "frames/{}/{}/{}",
                policy.protection_name(),
                policy.generator_name(),
                policy.rekey
            ),
            &wire,
        );
    }
}

fn key_exchange(vectors: &mut Vectors) {
    // The X25519 key, then ML-KEM's d and z for the initiator, and its m for the responder.
    vectors.bytes("exchange/initiator randomness", &prg(1).bytes::<96>());
    vectors.bytes("exchange/responder randomness", &prg(2).bytes::<64>());
    let offer = exchange::Offer::new(&mut prg(1));
    let (answer, secret) = exchange::answer(offer.public(), &[7; 32], &mut prg(2)).unwrap();
    vectors.bytes("exchange/offer", offer.public());
    vectors.bytes("exchange/answer", &answer);
    vectors.bytes("exchange/secret", secret.expose());

    let mut path = Path::default();
    marked_sessions(&mut path);
    for (name, bytes) in ["hello", "challenge", "proof"].iter().zip(&path.recording) {
        vectors.bytes(format_args!("exchange/step/{name}"), bytes);
    }
    let (mut switch, mut controller) = ends(&Policy::default());
    switch.exchange(Moment::ZERO, 1).unwrap();
    controller.open(&switch.outgoing).unwrap();
    controller.exchange(Moment::ZERO, 2).unwrap();
    controller.send(Frame::Accept);
    switch.open(&controller.outgoing).unwrap();
    switch.exchange(Moment::ZERO, 1).unwrap();
    switch.send(Frame::Data(b"first"));
    switch.send(Frame::Probe);
    vectors.bytes("exchange/initiator frames", &switch.outgoing);
    vectors.bytes("exchange/responder frames", &controller.outgoing);

    let outdated = Candidate { obstacle: Some(Refusal::NoExchange), ..candidate() };
    vectors.value("candidate/without exchange", outdated);
    for exchange in [Exchange::Auto, Exchange::Hybrid, Exchange::None] {
        let policy = Policy { exchange, ..Policy::default() };
        vectors.value(&format!("policy/exchange {exchange}"), policy);
    }
}

fn services(vectors: &mut Vectors) {
    let name: ServiceName = "ovsdb".parse().unwrap();
    let services = Services::new([name.clone(), "ovn-sb".parse().unwrap()]).unwrap();
    for (what, service) in [
        ("control", Service::Control),
        ("stream", Service::Stream(name.clone())),
        ("callback", Service::Callback(name.clone())),
    ] {
        vectors.bytes(format_args!("services/hello/{what}"), service.to_string().as_bytes());
    }
    for (what, message) in [
        ("offers", Control::Serves(services.clone())),
        ("noted", Control::Noted),
        ("call", Control::Call(name.clone())),
        ("decline", Control::Decline(name.clone(), Refusal::ServerDown)),
    ] {
        vectors.value(&format!("services/control/{what}"), message);
    }
    let (mut sealer, _) = direction(&Policy::default(), 0);
    let mut frames = Vec::new();
    for frame in [Frame::Data(b"{}"), Frame::End, Frame::Close(None)] {
        sealer.seal(frame, &mut frames);
    }
    vectors.bytes("services/frames", &frames);

    let offering = Some(Offering { openflow: false, offers: services.clone() });
    let streams = Some(vec![StreamCount { peer: CONTROLLER, service: name.clone(), count: 2 }]);
    let heartbeat = Heartbeat { offering: offering.clone(), streams, ..Heartbeat::default() };
    vectors.value("services/heartbeat", heartbeat);
    vectors.value("services/denied", ToAnchor::ServiceDenied(SWITCH, name.clone()));
    vectors.value("services/candidate", Candidate { offering: offering.clone(), ..candidate() });
    vectors.value("services/group", Group { services: services.clone(), ..Group::new(manager()) });
    vectors.value("services/terms", Terms { services, dpids: DpidSet::NONE, ..terms() });
    let status = DeviceStatus {
        services: offering,
        streams: Some(vec![report::StreamStatus { peer: manager(), service: name, count: 2 }]),
        ..DeviceStatus::offline(&switch(), &manager(), DeviceState::Joined)
    };
    vectors.value("services/status", status);
}

fn device_link(vectors: &mut Vectors) {
    let stamp = Stamp::new(&key(4), vec![(manager(), ManagerVersion { serial: 7, resets: 1 })]);
    let (_, Step::Request(asked)) = request(1, &mut prg(0)) else { panic!() };
    let Subject { x_g, .. } = asked.subject;
    let issued = asked.grant(&key(ONE_TIME_KEY), Nonce([0xc; 32]), terms(), &mut prg(0)).unwrap();
    let ticket = Ticket::issue(&key(TICKET_KEY), 1, &asked.subject);
    let channels =
        vec![Datapath { controller: CONTROLLER, dpid: Dpid(1), version: 4, has_exchange: None }];
    let heartbeat = Heartbeat {
        healthy: true,
        channel_count: 1,
        messages: 2,
        bytes: 3,
        skew_ms: Some(-4),
        associated: vec![CONTROLLER],
        offering: None,
        streams: None,
        channels,
        slot: None,
    };
    let exchanging = Heartbeat {
        channels: vec![Datapath { has_exchange: Some(true), ..heartbeat.channels[0] }],
        ..heartbeat.clone()
    };
    for (name, message) in [
        (
            "greeting",
            ToAnchor::Greeting(Greeting {
                nonce: link_keys().nonce,
                version: "0.1.0".into(),
                stamp: Some(stamp.clone()),
            }),
        ),
        ("heartbeat", ToAnchor::Heartbeat(heartbeat)),
        ("ask controllers", ToAnchor::Ask(1, Question::Controllers(x_g))),
        ("ask aid", ToAnchor::Ask(2, Question::Aid(asked, Nonce([0xc; 32])))),
        (
            "ask recheck",
            ToAnchor::Ask(3, Question::Recheck(vec![HeldTerms::of(&terms(), Kind::Switch)])),
        ),
        ("acknowledge", ToAnchor::Acknowledge(9)),
        ("foreign dpid", ToAnchor::ForeignDpid(SWITCH, Dpid(3))),
        ("still here", ToAnchor::StillHere),
        ("duplicate dpid", ToAnchor::DuplicateDpid(Dpid(1), "br0".into(), "br1".into())),
        ("exchange stopped", ToAnchor::ExchangeStopped(CONTROLLER)),
        ("heartbeat with exchange", ToAnchor::Heartbeat(exchanging)),
    ] {
        vectors.value(&format!("to anchor/{name}"), message);
    }
    let policy = Policy {
        rekey: Rekey::Seconds(5),
        strict: true,
        rate_limit: Some(100),
        ..Policy::default()
    };
    let ruling = Ruling {
        peer: CONTROLLER,
        terms: Some(anchor_protocol::Terms { policy, ..terms() }),
        reason: Refusal::PolicyChanged,
    };
    for (name, message) in [
        ("welcome", ToDevice::Welcome(key(TICKET_KEY))),
        (
            "update",
            ToDevice::Update(Update {
                revision: 9,
                stamp: stamp.clone(),
                anchors: anchors(),
                role: switch().role,
                controllers: vec![candidate()],
            }),
        ),
        (
            "pulse",
            ToDevice::HeartbeatReply(HeartbeatReply {
                unix_ms: 1000,
                entropy: key(5),
                controllers: Some(vec![candidate()]),
                parcel_waits: None,
                stamp: None,
            }),
        ),
        (
            "pulse with a stamp",
            ToDevice::HeartbeatReply(HeartbeatReply {
                unix_ms: 1000,
                entropy: key(5),
                controllers: None,
                parcel_waits: None,
                stamp: Some(stamp),
            }),
        ),
        ("denied", ToDevice::Answer(1, Answer::Denied(Refusal::NotAllowed))),
        (
            "offer",
            ToDevice::Answer(
                1,
                Answer::Referral(Referral {
                    x_g,
                    one_time: key(ONE_TIME_KEY),
                    controllers: vec![(candidate(), Some(ticket))],
                }),
            ),
        ),
        ("issued", ToDevice::Answer(2, Answer::Issued(issued))),
        ("rulings", ToDevice::Answer(3, Answer::Rulings(vec![ruling]))),
        ("revocations", ToDevice::Answer(3, Answer::Revocations(Vec::new()))),
        ("recheck", ToDevice::Recheck(9)),
        ("displaced", ToDevice::Displaced),
        ("revoked", ToDevice::Revoked(9)),
    ] {
        vectors.value(&format!("to device/{name}"), message);
    }
}

/// Returns a submission that holds one of everything.
fn parcels(vectors: &mut Vectors) -> Submission {
    let random = &mut prg(0);
    let id = RecoveryId([0x1d; 16]);
    let recovery_key = manager_key(&key(6), &manager());
    let recovery = device_key(&recovery_key.key(), &switch());
    vectors.bytes("recovery/device key", recovery.expose());
    let (token, deposit) =
        JoinParcel { device: switch(), link: link_keys(), recovery: recovery.clone() }.seal(
            &anchors(),
            60,
            random,
        );
    vectors.bytes("token", &token.to_text());
    vectors.value("claim/claim", Claim(key(8)));
    vectors.value("claim/parcel", ClaimAnswer::Parcel(deposit.parcel.clone()));
    vectors.value("claim/refused", ClaimAnswer::Refused(Refusal::TokenSpent));
    let notice = Notice { handle: HANDLE, root: key(1), addresses: anchors(), earlier: vec![1] }
        .seal(&recovery_key, 256, id, random)
        .unwrap();
    vectors.bytes("recovery/notice slot", &Notice::slot(id, &manager()).0);
    vectors.bytes("step/notice", &Step::Notice(notice).to_bytes());
    let parcel = RecoveryParcel {
        next_recovery: key(9),
        relink: Some(Relink { link: link_keys(), addresses: anchors() }),
    };
    let posted = parcel.seal(SWITCH, &recovery, random);
    vectors.bytes("recovery/slot", &posted.slot.0);
    vectors.bytes("step/parcel", &Step::Parcel(Some::<Sealed>(posted.parcel.clone())).to_bytes());
    let role = Role::Controller {
        groups: vec![Name::default_group()],
        address: candidate().address,
        priority: 100,
    };
    let controller =
        Device { name: terms().controller.name, enrolment: CONTROLLER, role, ..switch() };
    let group = Group { shared_with: vec![manager()], ..Group::new(Name::default_group()) };
    let roster = Roster {
        serial: 7,
        devices: vec![switch()],
        groups: vec![group],
        revoked: vec![controller],
        borrowed: vec![(Name::default_group(), manager())],
    };
    let copy = CopyKey::at(&recovery_key, 0).unwrap().seal(&roster, random);
    Submission {
        roster,
        copy,
        parcels: vec![posted],
        deposits: vec![deposit],
        found_at: None,
        author: None,
    }
}

fn amendments(vectors: &mut Vectors, whole: &Submission, head: &Head) {
    let Roster { devices, revoked, .. } = whole.roster.clone();
    let amendment = Amendment { serial: 8, enrolled: revoked, revoked: devices };
    let follows = whole.roster.digest();
    let chain = amendment.digest_after(&follows);
    let copy_key = CopyKey::at(&ratchet(0), 0).unwrap();
    let sealed = copy_key.seal_amendment(&amendment, &follows, &mut prg(9));
    assert!(copy_key.open_amendment::<Amendment>(&sealed, &follows).is_ok());
    assert!(
        copy_key.open_amendment::<Amendment>(&sealed, &chain).is_err(),
        "it opens in another place"
    );

    let chained = Chained { follows, amendment, sealed: sealed.clone() };
    let proposal = Proposal { chained, deposits: whole.deposits.clone(), author: None };
    let (joined, keyless) = (Vec::new(), Vec::new());
    let brief = Head { digest: [0; 32], joined, keyless, chain: Some(chain), ..head.clone() };
    vectors.bytes("roster/chain", &chain);
    vectors.value("from manager/amend", Request::Amend(proposal));
    vectors.value("to manager/brief head", Reply::Head(brief));
    vectors.value("to manager/amended copy", Reply::AmendedCopy(whole.copy.clone(), vec![sealed]));
}

fn manager_link(vectors: &mut Vectors, submission: Submission) {
    let roster = submission.roster.clone();
    let copy = submission.copy.clone();
    let groups = vec![GroupStatus { group: roster.groups[0].clone(), manager: manager() }];
    let head = Head {
        serial: 7,
        digest: roster.digest(),
        witnessed: 8,
        anchors: anchors(),
        groups: groups.clone(),
        joined: vec![SWITCH],
        keyless: vec![CONTROLLER],
        chain: None,
    };
    amendments(vectors, &submission, &head);
    let found_elsewhere = Submission {
        roster: roster.clone(),
        copy: copy.clone(),
        parcels: Vec::new(),
        deposits: Vec::new(),
        found_at: Some(anchors()),
        author: None,
    };
    let author = Some(anchor_protocol::Author::new("ana", "ops", "root"));
    let signed = Submission { found_at: None, author: author.clone(), ..found_elsewhere.clone() };
    for (name, message) in [
        ("head", Request::Head),
        ("copy", Request::Copy),
        ("keys", Request::Keys(vec![HANDLE])),
        ("submit", Request::Submit(submission)),
        ("submit found at", Request::Submit(found_elsewhere)),
        ("submit with author", Request::Submit(signed)),
        ("status", Request::Status),
        ("events", Request::Events { after: 5, wait: true }),
        ("random", Request::Random(1)),
        ("unacknowledged", Request::Unacknowledged(vec![SWITCH])),
        ("check", Request::Check(roster)),
    ] {
        vectors.value(&format!("from manager/{name}"), message);
    }
    let channels = vec![ChannelStatus {
        peer: terms().controller.name,
        dpid: Dpid(1),
        openflow_version: "1.3".into(),
        has_exchange: None,
    }];
    let device = DeviceStatus {
        channels,
        ..DeviceStatus::offline(&switch(), &manager(), DeviceState::Joined)
    };
    let mut exchanging = DeviceStatus { has_exchange: Some(true), ..device.clone() };
    exchanging.channels[0].has_exchange = Some(true);
    vectors.value("status/device with exchange", exchanging);
    let managers = vec![ManagerStatus { name: manager(), roster_serial: 7 }];
    let status = report::Status {
        version: "0.1.0".into(),
        addresses: anchors(),
        problems: vec!["p".into()],
        managers,
        groups,
        devices: vec![device],
    };
    let event = report::Event {
        sequence: 6,
        unix_ms: 1000,
        kind: "grant".into(),
        alert: false,
        device: Some(switch().name),
        manager: Some(manager()),
        detail: "d".into(),
        author: None,
    };
    vectors.value("event with author", report::Event { author, ..event.clone() });
    for (name, message) in [
        ("refused", Reply::Refused(Refusal::Storage)),
        ("rejected", Reply::Rejected("why".into())),
        ("head", Reply::Head(head)),
        ("copy", Reply::Copy(Some(copy))),
        ("keys", Reply::Keys(vec![link_keys()])),
        ("accepted", Reply::Accepted(vec![switch().name])),
        ("status", Reply::Status(status)),
        ("events", Reply::Events(vec![event])),
        ("random", Reply::Random(vec![key(5)])),
    ] {
        vectors.value(&format!("to manager/{name}"), message);
    }
}

#[test]
fn every_derivation_and_message_matches_its_vector() {
    let mut vectors = Vectors::default();
    derivations(&mut vectors);
    conversations(&mut vectors);
    device_link(&mut vectors);
    key_exchange(&mut vectors);
    services(&mut vectors);
    let submission = parcels(&mut vectors);
    manager_link(&mut vectors, submission);

    let lines = include_str!("../vectors.txt").lines();
    let mut fixed: BTreeMap<_, _> = lines.map(|line| line.split_once(" = ").unwrap()).collect();
    let differing =
        vectors.0.iter().filter(|(name, hex)| fixed.remove(name.as_str()) != Some(hex.as_str()));
    let differing: String = differing.map(|(name, hex)| format!("\n{name} = {hex}")).collect();
    assert!(
        differing.is_empty() && fixed.is_empty(),
        "no longer made: {fixed:?}; new or changed:{differing}\n"
    );
}
