//! A device: its disk, its join, and what the parts of its running sidecar share.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use anchor_protocol::association::Association;
use anchor_protocol::codec::Sealed;
use anchor_protocol::device_link::{Answer, Candidate, HeldTerms, Question};
use anchor_protocol::handshake::service;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::pairs::{Effect, Freshness, Mark, Pairs};
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::token::Token;
use anchor_protocol::{Address, EnrolmentId, Kind, Moment, Nonce, Refusal};

use crate::executor::{Watch, now, seconds, sleep, within};
use crate::link::Uplink;
use crate::machine::{Backoff, Machine, Site};
use crate::network::Who;
use crate::oracle::{Grant, Version};
use crate::story::note;
use crate::wire::PATIENCE;
use crate::{controller, dice, link, switch};

const HOUSEKEEPING: Duration = seconds(5);
/// A controller counts a lease from the end of the association, which may be two waits late.
const LEASE_SLACK: Duration = seconds(15);

pub struct Device {
    pub machine: Rc<Machine>,
    pub enrolment: EnrolmentId,
    pub token: Token,
    pub disk: RefCell<DeviceState>,
    pub running: RefCell<Weak<Node>>,
}

impl Device {
    pub fn start(machine: Rc<Machine>, enrolment: EnrolmentId, token: Token) -> Rc<Self> {
        let (disk, running) = Default::default();
        let device = Rc::new(Self { machine, enrolment, token, disk, running });
        let booted = device.clone();
        device.machine.clone().boot(move || booted.clone().run());
        device
    }

    pub fn has_joined(&self) -> bool {
        self.disk.borrow().identity.is_some()
    }

    async fn save(&self, state: DeviceState) -> Result<(), Refusal> {
        self.machine.write(|| *self.disk.borrow_mut() = state).await.map_err(|_| Refusal::Storage)
    }

    async fn run(self: Rc<Self>) {
        let mut backoff = Backoff::default();
        while !self.has_joined() && self.join().await.is_err() {
            backoff.wait().await;
        }
        let identity = self.disk.borrow().identity.clone().expect("it has joined");
        let node = Rc::new(Node {
            site: self.machine.site.clone(),
            device: self.clone(),
            identity: identity.into(),
            pairs: Pairs::new(self.token.kind).into(),
            link: RefCell::default(),
            controllers: RefCell::default(),
            heard: Cell::default(),
            is_unsaved: Cell::default(),
            news: Watch::default(),
        });
        self.running.replace(Rc::downgrade(&node));
        self.machine.spawn(link::maintain(node.clone()));
        self.machine.spawn(node.clone().keep_saved());
        match self.token.kind {
            Kind::Switch => self.machine.spawn(switch::serve(node.clone())),
            Kind::Controller => self.machine.spawn(controller::serve(node.clone())),
        }
        loop {
            sleep(HOUSEKEEPING).await;
            node.expire();
        }
    }

    async fn join(&self) -> Result<(), Refusal> {
        let saved = self.disk.borrow().claim.clone();
        let (handle, claim) = saved.unwrap_or((self.token.handle, Claim(dice::prg().key())));
        self.save(DeviceState { identity: None, claim: Some((handle, claim.clone())) }).await?;
        for address in &self.token.addresses {
            if let Ok(parcel) = self.claim(address, &claim).await {
                let identity = Identity::join(&self.token, &parcel).expect("a genuine parcel");
                note("joined", format_args!("{} through {address}", self.machine.name));
                return self.save(DeviceState { identity: Some(identity), claim: None }).await;
            }
        }
        Err(Refusal::Unreachable)
    }

    pub async fn claim(&self, address: &Address, claim: &Claim) -> Result<Sealed, Refusal> {
        let wire = self.machine.dial(Who::Device(self.enrolment), address).await?;
        let mut key = self.token.fetch_key();
        let link = wire.initiate(service::CLAIM, self.token.handle, &mut key).await?;
        link.send(claim);
        match within(PATIENCE, link.receive()).await? {
            ClaimAnswer::Parcel(parcel) => Ok(parcel),
            ClaimAnswer::Refused(refusal) => Err(refusal),
        }
    }
}

/// What a pair's channels share.
pub struct Live {
    first_grant: Grant,
    lease_end: Cell<Moment>,
    pub ended: Cell<Option<Refusal>>,
    /// Channels on which the peer's messages have arrived, by when they opened.
    pub channels: RefCell<Vec<Moment>>,
}

pub struct Node {
    pub site: Rc<Site>,
    pub device: Rc<Device>,
    pub identity: RefCell<Identity>,
    pub pairs: RefCell<Pairs<Rc<Live>>>,
    pub link: RefCell<Option<Rc<Uplink>>>,
    pub controllers: RefCell<Vec<Candidate>>,
    /// The rules that it last acknowledged under its present link key.
    pub heard: Cell<Option<Version>>,
    is_unsaved: Cell<bool>,
    pub news: Watch,
}

impl Node {
    pub fn who(&self) -> Who {
        Who::Device(self.device.enrolment)
    }

    pub fn name(&self) -> &str {
        &self.device.machine.name
    }

    pub fn current_link(&self) -> Result<Rc<Uplink>, Refusal> {
        self.link.borrow().clone().ok_or(Refusal::NoLink)
    }

    pub fn mark_unsaved(&self) {
        self.is_unsaved.set(true);
        self.news.notify();
    }

    async fn keep_saved(self: Rc<Self>) {
        loop {
            self.news.until(|| self.is_unsaved.replace(false)).await;
            let state = DeviceState { identity: Some(self.identity.borrow().clone()), claim: None };
            if self.device.save(state).await.is_err() {
                self.is_unsaved.set(true);
                sleep(HOUSEKEEPING).await;
            }
        }
    }

    /// Runs after every step that changes the pairs, the link key or what has been heard.
    pub fn check(&self) {
        let (oracle, link_key) = (self.site.oracle.borrow(), self.identity.borrow().device.handle);
        for pair in self.pairs.borrow().iter() {
            oracle.check_pair(&pair.terms, pair.channels.first_grant, link_key, self.heard.get());
        }
    }

    fn end(&self, live: &Live, reason: Refusal) {
        note("pair ended", format_args!("at {}: {}", self.name(), reason.label()));
        live.ended.set(Some(reason));
        self.news.notify();
    }

    pub fn follow(&self, effect: Effect<'_, Rc<Live>>) {
        match effect {
            Effect::Amended(_) => note("pair amended", self.name()),
            Effect::Ended(pair, reason) => {
                if let Some(heard) = self.heard.get() {
                    let since = heard.min(pair.channels.first_grant.version);
                    self.site.oracle.borrow().check_ending(&pair.terms, since);
                }
                self.end(&pair.channels, reason);
            }
        }
    }

    pub fn drop_all_pairs(&self, reason: Refusal) {
        self.pairs.borrow_mut().clear().iter().for_each(|pair| self.end(&pair.channels, reason));
        self.controllers.take();
        self.check();
    }

    fn expire(&self) {
        let mut pairs = self.pairs.borrow_mut();
        for pair in pairs.expire(now(), |live| live.channels.borrow().is_empty()) {
            assert!(
                pair.terms.policy.strict || pair.channels.channels.borrow().is_empty(),
                "invariant 8: a lease ended a channel in a group that is not strict"
            );
            note("lease ran out", self.name());
            self.end(&pair.channels, Refusal::LeaseExpired);
        }
        for pair in pairs.iter().filter(|pair| pair.terms.policy.strict) {
            let limit = pair.channels.lease_end.get() + LEASE_SLACK;
            assert!(now() < limit, "a pair in a strict group outlived its lease");
        }
    }

    /// Installs an association whose terms the anchor gave at `mark`.
    pub async fn install(
        &self,
        x_g: Nonce,
        association: Association,
        mut mark: Mark,
    ) -> Result<Rc<Live>, Refusal> {
        let grant = self.site.oracle.borrow_mut().associated(x_g, &association);
        loop {
            let freshness = self.pairs.borrow().freshness(mark);
            match freshness {
                Freshness::Current => break,
                Freshness::Void => return Err(Refusal::UnknownAssociation),
                Freshness::Unchecked => note("half-made association rechecked", self.name()),
            }
            let held = vec![HeldTerms::of(&association.terms, self.device.token.kind)];
            match self.current_link()?.ask(Question::Recheck(held)).await? {
                (Answer::Rulings(rulings), later) if rulings.is_empty() => {
                    mark = mark.renewed(later)
                }
                _ => return Err(Refusal::UnknownAssociation),
            }
        }
        let peer = &association.terms.peer(self.device.token.kind).name;
        note("association installed", format_args!("at {} with {peer}", self.name()));
        let (lease_end, ended, channels) = Default::default();
        let live = |_: &_| Rc::new(Live { first_grant: grant, lease_end, ended, channels });
        let mut pairs = self.pairs.borrow_mut();
        let live = pairs.install(association, live, |effect| self.follow(effect)).channels.clone();
        live.lease_end.set(live.lease_end.get().max(grant.lease_end));
        drop(pairs);
        self.check();
        Ok(live)
    }
}
