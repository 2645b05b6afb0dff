//! Random, well-formed values of every message. They seed the fuzzers and the round-trip tests.

use anchor_authority::amendment::{Amendment, Chained, Proposal};
use anchor_authority::manager_link::{Head, Reply, Request, Submission};
use anchor_authority::{Group, Order, Roster};
use anchor_crypto::batch::Protection;
use anchor_crypto::{Generator, Key, Label, Prg};
use anchor_protocol::association::{AwaitingConfirm, Issued};
use anchor_protocol::codec::Sealed;
use anchor_protocol::device_link::{
    Answer, Candidate, Datapath, Greeting, Heartbeat, HeartbeatReply, HeldTerms, ManagerVersion,
    Question, Referral, Ruling, Stamp, ToAnchor, ToDevice, Update,
};
use anchor_protocol::handshake::{Initiator, Responder, service};
use anchor_protocol::recovery::{Notice, RecoveryParcel, Relink, SealedForGeneration};
use anchor_protocol::registration::{ClaimAnswer, JoinParcel, LinkKeys};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::services::{Offering, ServiceName, Services, StreamCount};
use anchor_protocol::step::Step;
use anchor_protocol::ticket::Ticket;
use anchor_protocol::token::Token;
use anchor_protocol::{
    Address, Dpid, DpidSet, EnrolmentId, Exchange, Handle, Kind, Name, NetworkId, Nonce, Party,
    Policy, Refusal, Rekey, Slot, Terms, association,
};

use super::network::site::{NOW, Site, X_G, devices, parsed, prg, stored};

/// A seeded source of messages, and of the numbers that they are made from.
pub struct Samples(Prg);

impl Samples {
    pub fn new(seed: u8) -> Self {
        Self(Prg::from_seed(&Key::from_bytes(&[seed; 32])))
    }

    /// Of any width, since CBOR encodes each differently.
    pub fn number(&mut self) -> u64 {
        let [shift, bytes @ ..] = self.0.bytes::<9>();
        u64::from_be_bytes(bytes) >> (shift % 64)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from_be_bytes(self.0.bytes()) % bound
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    fn flag(&mut self) -> bool {
        self.pick(&[false, true])
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| make(self))
    }

    fn some<T>(&mut self, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..=self.below(2)).map(|_| make(self)).collect()
    }

    fn name(&mut self) -> Name {
        parsed(&format!("{}{}", self.pick(&["s", "Rack-7.tor_"]), self.number()))
    }

    fn address(&mut self) -> Address {
        parsed(&format!("{}:{}", self.pick(&["site", "127.0.0.1", "[::1]"]), self.number() as u16))
    }

    /// Often one that the site knows.
    fn enrolment(&mut self) -> EnrolmentId {
        EnrolmentId([1 + self.below(4) as u8; 16])
    }

    fn refusal(&mut self) -> Refusal {
        self.pick(Refusal::ALL)
    }

    fn party(&mut self) -> Party {
        Party { name: self.name(), enrolment: self.enrolment() }
    }

    fn dpids(&mut self) -> DpidSet {
        let range = |samples: &mut Self| {
            let first = samples.number();
            (Dpid(first), Dpid(first.saturating_add(samples.below(3) as u64)))
        };
        DpidSet::new(self.some(range)).expect("a few ranges")
    }

    pub fn policy(&mut self) -> Policy {
        let seconds = 2 + self.below(100_000) as u32;
        Policy {
            protection: self.pick(&[Protection::Encrypt, Protection::Authenticate]),
            rekey: self.pick(&[
                Rekey::Message,
                Rekey::Burst,
                Rekey::Seconds(seconds),
                Rekey::Session,
            ]),
            generator: self.pick(&[Generator::Salsa20, Generator::Sha512]),
            lease_seconds: seconds,
            strict: self.flag(),
            rate_limit: self.flag().then_some(seconds),
            exchange: [Exchange::Auto, Exchange::Hybrid, Exchange::None][self.below(3)],
        }
    }

    fn service(&mut self) -> ServiceName {
        format!("service{}", self.number() % 4).parse().expect("a name")
    }

    fn services(&mut self) -> Services {
        Services::new(self.maybe(Self::service)).expect("one at most")
    }

    fn offering(&mut self) -> Offering {
        Offering { openflow: self.flag(), offers: self.services() }
    }

    fn terms(&mut self) -> Terms {
        let switch = self.party();
        let controller = self.party();
        Terms {
            switch,
            controller,
            dpids: self.dpids(),
            policy: self.policy(),
            services: self.services(),
        }
    }

    fn role(&mut self) -> Role {
        if self.flag() {
            return Role::Switch { group: self.name(), dpids: self.dpids() };
        }
        let groups = self.some(Self::name);
        let address = self.address();
        Role::Controller { groups, address, priority: self.number() as u16 }
    }

    fn device(&mut self) -> Device {
        let enrolment = EnrolmentId::random(&mut self.0);
        let handle = Handle::random(&mut self.0);
        Device { name: self.name(), enrolment, handle, role: self.role() }
    }

    /// A successor to the site's roster.
    fn roster(&mut self) -> Roster {
        let mut roster = stored().manager.state.db.roster.clone();
        roster.serial = 2 + self.number() / 2;
        roster.revoked.push(roster.devices.remove(self.below(3)));
        roster.devices.push(self.device());
        let name = self.name();
        let policy = self.policy();
        roster.groups.push(Group {
            name,
            policy,
            shared_with: self.some(Self::name),
            services: self.services(),
        });
        roster.borrowed = self.some(|samples| (samples.name(), samples.name()));
        roster
    }

    fn link_keys(&mut self) -> LinkKeys {
        LinkKeys::issue(Handle::random(&mut self.0), &mut self.0)
    }

    fn sealed(&mut self) -> Sealed {
        Sealed::new(&self.0.key(), Label::JoinParcel, &[], &self.number(), &mut self.0)
    }

    fn copy(&mut self) -> SealedForGeneration {
        let state = &stored().manager.state;
        let mut db = state.db.clone();
        db.roster = self.roster();
        state.copy_key.seal(&db, &mut self.0)
    }

    fn stamp(&mut self) -> Stamp {
        let standing = ManagerVersion { serial: self.number(), resets: self.number() as u32 };
        Stamp::new(&self.0.key(), vec![(self.name(), standing)])
    }

    fn candidate(&mut self) -> Candidate {
        let controller = self.party();
        let address = self.address();
        Candidate {
            controller,
            address,
            healthy: self.flag(),
            priority: self.number() as u16,
            obstacle: self.flag().then_some(Refusal::NoExchange),
            offering: self.maybe(Self::offering),
        }
    }

    fn ruling(&mut self) -> Ruling {
        Ruling { peer: self.enrolment(), terms: self.maybe(Self::terms), reason: self.refusal() }
    }

    /// Steps 3 and 5 of the site's first association.
    pub fn granted() -> (association::AwaitingGrant, association::Request, Issued) {
        let mut site = Site::new();
        let (awaiting, request) = site.request();
        match site.ask(1, Question::Aid(request.clone(), X_G)) {
            Answer::Issued(issued) => (awaiting, request, issued),
            other => panic!("a sound request got {other:?}"),
        }
    }

    pub fn token(&mut self) -> Token {
        Token {
            kind: self.pick(&[Kind::Switch, Kind::Controller]),
            addresses: self.some(Self::address),
            handle: Handle::random(&mut self.0),
            key: self.0.key(),
        }
    }

    pub fn join_parcel(&mut self) -> JoinParcel {
        JoinParcel { device: self.device(), link: self.link_keys(), recovery: self.0.key() }
    }

    pub fn recovery_parcel(&mut self) -> RecoveryParcel {
        let relink = Relink { link: self.link_keys(), addresses: self.some(Self::address) };
        RecoveryParcel { next_recovery: self.0.key(), relink: self.flag().then_some(relink) }
    }

    pub fn notice(&mut self) -> Notice {
        Notice {
            handle: Handle::random(&mut self.0),
            root: self.0.key(),
            addresses: self.some(Self::address),
            earlier: self.some(|samples| samples.number() as u32),
        }
    }

    pub fn claim_answers(&mut self) -> Vec<ClaimAnswer> {
        vec![ClaimAnswer::Parcel(self.sealed()), ClaimAnswer::Refused(self.refusal())]
    }

    pub fn steps(&mut self) -> Vec<Step> {
        let identity = &stored().identities[self.below(3)];
        let mut key = identity.link.clone();
        let service = self.pick(&[service::DEVICE, service::CLAIM]);
        key.advance_to(self.number() as u32 / 2);
        let (initiator, first) =
            Initiator::start(service, identity.device.handle, &key, &mut self.0);
        let Step::Hello(hello) = &first else { unreachable!() };
        let (_, challenge) = Responder::answer(hello, &key, &mut self.0).expect("one key");
        let (_, proof) = initiator.finish(&challenge, &mut key).expect("one key");
        let (awaiting, request, issued) = Self::granted();
        let (_, grant) = AwaitingConfirm::grant(&request, X_G, issued, &mut prg()).expect("sound");
        let (_, confirm) = awaiting.confirm(&grant, &mut self.0).expect("sound");
        vec![
            Step::Refused(self.refusal()),
            first,
            challenge,
            proof,
            Step::Request(request),
            grant,
            confirm,
            Step::Fetch(Slot::random(&mut self.0)),
            Step::Parcel(self.maybe(Self::sealed)),
            Step::Notice(self.copy()),
        ]
    }

    pub fn device_messages(&mut self) -> Vec<ToAnchor> {
        let heartbeat = Heartbeat {
            healthy: self.flag(),
            channel_count: self.number() as u32,
            messages: self.number(),
            bytes: self.number(),
            skew_ms: self.maybe(|samples| (samples.number() as i64).wrapping_neg()),
            offering: self.maybe(Self::offering),
            streams: self.maybe(|samples| {
                samples.some(|it| StreamCount {
                    peer: it.enrolment(),
                    service: it.service(),
                    count: 1,
                })
            }),
            associated: self.some(Self::enrolment),
            channels: self.some(|samples| Datapath {
                has_exchange: samples.flag().then_some(true),
                controller: samples.enrolment(),
                dpid: Dpid(samples.number()),
                version: samples.number() as u8,
            }),
            slot: self.flag().then(|| stored().identities[0].slot()),
        };
        let nonce = stored().identities[0].nonce;
        let version = self.name().to_string();
        let held = self.some(|samples| HeldTerms::of(&samples.terms(), Kind::Switch));
        vec![
            ToAnchor::Ask(self.number(), Question::Controllers(X_G)),
            ToAnchor::Ask(
                self.number(),
                Question::Aid(Self::granted().1, Nonce::random(&mut self.0)),
            ),
            ToAnchor::Ask(self.number(), Question::Recheck(held)),
            ToAnchor::Greeting(Greeting { nonce, version, stamp: self.maybe(Self::stamp) }),
            ToAnchor::Heartbeat(heartbeat),
            ToAnchor::Acknowledge(self.number()),
            ToAnchor::ForeignDpid(self.enrolment(), Dpid(self.number())),
            ToAnchor::StillHere,
        ]
    }

    pub fn messages_for_a_device(&mut self) -> Vec<ToDevice> {
        let subject = Self::granted().1.subject;
        let ticket =
            self.maybe(|samples| Ticket::issue(&samples.0.key(), samples.number(), &subject));
        let controllers = vec![(self.candidate(), ticket)];
        let answers = [
            Answer::Denied(self.refusal()),
            Answer::Referral(Referral { x_g: X_G, one_time: self.0.key(), controllers }),
            Answer::Issued(Self::granted().2),
            Answer::Rulings(self.some(Self::ruling)),
            Answer::Revocations(self.some(Self::ruling)),
        ];
        let mut messages = vec![
            ToDevice::Welcome(self.0.key()),
            ToDevice::Update(Update {
                revision: self.number(),
                stamp: self.stamp(),
                anchors: self.some(Self::address),
                role: self.role(),
                controllers: self.some(Self::candidate),
            }),
            ToDevice::HeartbeatReply(HeartbeatReply {
                unix_ms: self.number(),
                entropy: self.0.key(),
                controllers: self.maybe(|samples| samples.some(Self::candidate)),
                stamp: self.maybe(Self::stamp),
                parcel_waits: self.maybe(Self::flag),
            }),
            ToDevice::Displaced,
            ToDevice::Revoked(self.number()),
            ToDevice::Recheck(self.number()),
        ];
        messages.extend(answers.map(|answer| ToDevice::Answer(self.number(), answer)));
        messages
    }

    /// The first amendment to the stored roster: a reissue.
    fn chained(&mut self) -> Chained {
        let state = &stored().manager.state;
        let old = self.pick(&devices());
        let (enrolment, handle) = (EnrolmentId::random(&mut self.0), Handle::random(&mut self.0));
        let enrolled = vec![Device { enrolment, handle, ..old.clone() }];
        let amendment = Amendment { serial: 2, enrolled, revoked: vec![old] };
        let follows = state.db.roster.digest();
        let sealed = state.copy_key.seal_amendment(&amendment, &follows, &mut self.0);
        Chained { follows, amendment, sealed }
    }

    pub fn requests(&mut self) -> Vec<Request> {
        let roster = self.roster();
        let mut parcel = self.join_parcel();
        parcel.device = roster.devices.last().expect("it has devices").clone();
        let (_, deposit) = parcel.seal(&[], self.number(), &mut self.0);
        let posted = self.recovery_parcel().seal(self.enrolment(), &self.0.key(), &mut self.0);
        let copy = self.copy();
        let parcels = vec![posted];
        let deposits = vec![deposit];
        vec![
            Request::Head,
            Request::Amend(Proposal {
                chained: self.chained(),
                deposits: Vec::new(),
                author: None,
            }),
            Request::Copy,
            Request::Keys(vec![parcel.device.handle]),
            Request::Submit(Submission {
                roster,
                copy,
                parcels,
                deposits,
                found_at: None,
                author: Some(anchor_protocol::Author::new("ana", "ops", "root")),
            }),
            Request::Status,
            Request::Events { after: self.number(), wait: self.flag() },
            Request::Random(self.number() as u32),
            Request::Check(self.roster()),
            Request::Unacknowledged(self.some(Self::enrolment)),
        ]
    }

    pub fn replies(&mut self) -> Vec<Reply> {
        let authority = Site::new().anchor.authority;
        let head = Head {
            serial: self.number(),
            witnessed: self.number(),
            anchors: self.some(Self::address),
            keyless: vec![self.pick(&devices()).enrolment],
            ..Site::new().head()
        };
        vec![
            Reply::Head(head),
            Reply::Copy(self.maybe(Self::copy)),
            Reply::AmendedCopy(self.copy(), vec![self.chained().sealed]),
            Reply::Keys(self.some(Self::link_keys)),
            Reply::Accepted(self.some(Self::name)),
            Reply::Status(authority.status(NOW)),
            Reply::Events(authority.events_after(self.below(3) as u64)),
            Reply::Random(self.some(|samples| samples.0.key())),
            Reply::Refused(self.refusal()),
            Reply::Rejected(self.name().to_string()),
        ]
    }

    pub fn orders(&mut self) -> Vec<Order> {
        let Order::AdmitManager { network, name: known, .. } = stored().manager.order.clone()
        else {
            unreachable!()
        };
        let handle = Handle::random(&mut self.0);
        let root = self.0.key();
        let other = self.name();
        let network = if self.below(8) == 0 { NetworkId::random(&mut self.0) } else { network };
        vec![
            Order::AdmitManager { network, name: self.pick(&[known.clone(), other]), handle, root },
            Order::RemoveManager { network, name: known },
            Order::Format(self.below(4) as u32),
            Order::Addresses { add: self.some(Self::address), remove: vec![parsed("site:6650")] },
        ]
    }
}
