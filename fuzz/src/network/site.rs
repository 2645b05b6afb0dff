//! A small site with fixed keys, so that a seed input stays valid from one run to the next.

use anchor_authority::manager_link::{self, Head, Reply, Submission};
use anchor_authority::records::Records;
use anchor_authority::report::Status;
use anchor_authority::{DeviceLink, ManagerLink, Now, Plan, Principal};
use anchor_crypto::{Key, Prg, Ratchet};
use anchor_manager::admin::{Credentials, Master, MemoryAnchor};
use anchor_manager::{State, first_head};
use anchor_protocol::association::{AwaitingGrant, Request, Subject};
use anchor_protocol::codec::{decode, encode};
use anchor_protocol::device_link::{Answer, Greeting, Question, ToAnchor, ToDevice};
use anchor_protocol::handshake::{Initiator, Responder, Session, service};
use anchor_protocol::identity::Identity;
use anchor_protocol::registration::JoinParcel;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::step::Step;
use anchor_protocol::token::Token;
use anchor_protocol::{EnrolmentId, Features, Handle, Moment, Name, Nonce, Services};

pub const NOW: Now = Now { moment: Moment::from_secs(1), unix_ms: 1_767_225_600_000 };
pub const CONTROLLER_ADDRESS: &str = "site:6654";
pub const ALLOWED_SERVICE: &str = "db";
pub const X_G: Nonce = Nonce([7; 32]);

pub fn key() -> Key {
    Key::from_bytes(&[1; 32])
}

pub fn prg() -> Prg {
    Prg::from_seed(&key())
}

pub fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().expect("a valid spelling")
}

/// A switch, a controller, and a switch whose token is unused.
pub fn devices() -> [Device; 3] {
    let group = Name::default_group;
    let device = |id, name, role| Device {
        name: parsed(name),
        enrolment: EnrolmentId([id; 16]),
        handle: Handle([id; 16]),
        role,
    };
    let address = parsed(CONTROLLER_ADDRESS);
    [
        device(1, "s1", Role::Switch { group: group(), dpids: parsed("0x1..0x4") }),
        device(2, "c0", Role::Controller { groups: vec![group()], address, priority: 100 }),
        device(3, "s2", Role::Switch { group: group(), dpids: parsed("0x5") }),
    ]
}

/// The two ends of one handshake.
pub fn sessions() -> (Session, Session) {
    let mut first = Ratchet::new(&key());
    let mut second = Ratchet::new(&key());
    let mut prg = prg();
    let (initiator, hello) = Initiator::start(service::OPENFLOW, Handle([0; 16]), &first, &mut prg);
    let Step::Hello(hello) = hello else { unreachable!() };
    let (responder, challenge) = Responder::answer(&hello, &second, &mut prg).expect("one key");
    let (session, proof) = initiator.finish(&challenge, &mut first).expect("one key");
    (session, responder.finish(&proof, &mut second).expect("one key"))
}

/// What is on each party's disk.
pub struct Stored {
    pub master: Master,
    pub manager: Credentials,
    pub records: Records,
    pub tokens: Vec<Token>,
    pub identities: Vec<Identity>,
}

thread_local!(static STORED: &'static Stored = Box::leak(Box::new(create())));

pub fn stored() -> &'static Stored {
    STORED.with(|stored| *stored)
}

pub fn link_of(manager: &State) -> ManagerLink {
    ManagerLink::new(manager.name.clone(), manager.handle, Features::ALL)
}

fn create() -> Stored {
    let mut prg = prg();
    let addresses = vec![parsed("site:6650")];
    let (master, mut manager, first) =
        Master::create(parsed("m0"), addresses.clone(), Vec::new(), NOW, &mut prg);
    let mut anchor = MemoryAnchor::create(first);
    let mut manager_link = link_of(&manager.state);
    let request = manager_link::Request::Keys(devices().map(|device| device.handle).into());
    let Reply::Keys(keys) = anchor.ask(&mut manager_link, request, NOW, &mut prg) else {
        panic!("the anchor gives no keys")
    };
    let mut tokens = vec![];
    let mut deposits = vec![];
    let mut identities = vec![];
    for (device, link) in devices().into_iter().zip(keys) {
        let parcel = JoinParcel { device, link, recovery: key() };
        let (token, deposit) = parcel.seal(&addresses, 3600, &mut prg);
        identities.push(Identity::join(&token, &deposit.parcel).expect("its own parcel"));
        tokens.push(token);
        deposits.push(deposit);
    }
    let state = &mut manager.state;
    state.db.roster.serial = 1;
    state.db.roster.devices = devices().into();
    state.db.roster.groups[0].services =
        Services::new([parsed(ALLOWED_SERVICE)]).expect("one name");
    let roster = state.db.roster.clone();
    let copy = state.copy_key.seal(&state.db, &mut prg);
    let submission =
        Submission { roster, copy, parcels: Vec::new(), deposits, found_at: None, author: None };
    let request = manager_link::Request::Submit(submission);
    assert!(matches!(anchor.ask(&mut manager_link, request, NOW, &mut prg), Reply::Accepted(_)));
    Stored { master, manager, records: anchor.records, tokens, identities }
}

/// The anchor, running.
pub struct Site {
    pub anchor: MemoryAnchor,
    pub links: Vec<DeviceLink>,
    pub prg: Prg,
}

impl Site {
    /// Links the first switch and the controller, as far as `records` allow.
    pub fn load(records: Records) -> Option<Self> {
        let anchor = MemoryAnchor::load(records).ok()?;
        let mut site = Self { anchor, links: Vec::new(), prg: prg() };
        site.links = stored().identities[..2].iter().filter_map(|one| site.link(one)).collect();
        Some(site)
    }

    pub fn new() -> Self {
        Self::load(stored().records.clone()).expect("a sound state")
    }

    fn link(&mut self, identity: &Identity) -> Option<DeviceLink> {
        let Self { anchor: MemoryAnchor { authority, .. }, prg, .. } = self;
        let mut key = identity.link.clone();
        let (initiator, hello) =
            Initiator::start(service::DEVICE, identity.device.handle, &key, prg);
        let Step::Hello(hello) = hello else { unreachable!() };
        let (responder, challenge) = authority.challenge(&hello, prg).ok()?;
        let (_, proof) = initiator.finish(&challenge, &mut key).ok()?;
        let (_, principal) = authority.verify(&hello, responder, &proof, NOW, prg).ok()?;
        let Principal::Device(link) = principal else { return None };
        let greeting = Greeting { nonce: identity.nonce, version: "1".into(), stamp: None };
        authority.greet(&link, greeting, NOW).ok().map(|_| link)
    }

    pub fn ask(&mut self, link: usize, question: Question) -> Answer {
        let message = ToAnchor::Ask(1, question);
        match self.anchor.authority.receive(&self.links[link], message, NOW, &mut self.prg) {
            Ok(Some(ToDevice::Answer(_, answer))) => answer,
            other => panic!("a question got {other:?}"),
        }
    }

    /// Steps 1 to 3 of an association.
    pub fn request(&mut self) -> (AwaitingGrant, Request) {
        let Answer::Referral(referral) = self.ask(0, Question::Controllers(X_G)) else {
            unreachable!()
        };
        let [switch, controller, _] = devices().map(|device| device.enrolment);
        let ticket = referral.controllers[0].1.as_ref().expect("the controller is linked");
        let subject = Subject { x_g: X_G, switch, controller };
        match AwaitingGrant::request(
            subject,
            referral.one_time.clone(),
            ticket,
            NOW.moment,
            &mut prg(),
        ) {
            (awaiting, Step::Request(request)) => (awaiting, request),
            _ => unreachable!(),
        }
    }

    /// The first manager's head.
    pub fn head(&mut self) -> Head {
        let link = link_of(&stored().manager.state);
        first_head(self.anchor.opening(&link, NOW)).expect("a link opens with a head")
    }

    /// Whatever it was fed, the anchor must still report, push updates, store and restart.
    pub fn check(mut self) {
        self.anchor.store(Plan::default(), NOW);
        let status = self.anchor.authority.status(NOW);
        decode::<Status>(&encode(&status)).expect("a manager can read the status");
        for manager in &status.managers {
            let link = ManagerLink::new(manager.name.clone(), Handle([0; 16]), Features::NONE);
            self.anchor.opening(&link, NOW);
        }
        self.anchor.authority.events_after(0);
        for link in &self.links {
            decode::<ToDevice>(&encode(&self.anchor.authority.update(link)))
                .expect("a readable update");
        }
        MemoryAnchor::load(self.anchor.records).expect("the anchor can load what it stored");
    }
}
