//! The anchor: the real authority, driven as the daemon drives it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use anchor_authority::amendment::Amendment;
use anchor_authority::limits::LARGE_ROSTER;
use anchor_authority::manager_link::{Reply, Request};
use anchor_authority::records::{Change, Records};
use anchor_authority::report::DeviceState;
use anchor_authority::timing::{
    HANDSHAKE_STAGE, HOUSEKEEPING_INTERVAL, LINK_DEAD, POLL_INTERVAL, REVOCATION_WAIT, link_quiet,
};
use anchor_authority::{
    Authority, Conflict, DeviceLink, EventKind, ManagerLink, Now, Plan, Principal, Response,
    Roster, RosterChange, Schedule,
};
use anchor_protocol::device_link::{Answer, Question, ToAnchor, ToDevice};
use anchor_protocol::handshake::Session;
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Handle, Kind, Name, Refusal};

use crate::dice;
use crate::executor::{Watch, now, race, seconds, sleep, within};
use crate::machine::{Machine, Site};
use crate::network::Who;
use crate::oracle::Rules;
use crate::revocation::{Acknowledgements, check_holders};
use crate::socket::Socket;
use crate::story::note;
use crate::wire::{Link, Wire};

/// What each message is taken to cost the anchor's processor.
const MESSAGE_WORK: Duration = Duration::from_micros(50);

/// An anchor's machine and its stored records.
pub(crate) struct Anchor {
    pub machine: Rc<Machine>,
    pub port: Cell<u16>,
    pub disk: RefCell<Records>,
    generation: usize,
}

pub(crate) fn apply(disk: &mut Records, changes: Vec<Change>) {
    for change in changes {
        match change {
            Change::Put(name, value) => disk.insert(name, value),
            Change::Delete(name) => disk.remove(&name),
        };
    }
}

impl Anchor {
    pub(crate) fn start(site: &Rc<Site>, port: u16, disk: Records) -> Rc<Self> {
        let generation = site.oracle.borrow().generation;
        let machine = Machine::new(site, format_args!("anchor {generation}"));
        let anchor = Rc::new(Self { machine, port: port.into(), disk: disk.into(), generation });
        let booted = anchor.clone();
        anchor.machine.clone().boot(move || LeaderTerm::serve(booted.clone()));
        anchor
    }

    pub(crate) fn listed_ports(&self) -> Vec<u16> {
        let authority = Authority::load(self.disk.borrow().clone()).expect("a sound state");
        authority.addresses().iter().map(|address| address.port()).collect()
    }

    pub(crate) fn rules(&self) -> Rules {
        Rules::read(self.generation, &self.disk.borrow())
    }
}

/// One run of the daemon.
struct LeaderTerm {
    anchor: Rc<Anchor>,
    site: Rc<Site>,
    number: usize,
    authority: RefCell<Authority>,
    is_writing: Cell<bool>,
    /// Some device has been prompted, or has a newer link.
    news: Watch,
    prompted: RefCell<BTreeSet<EnrolmentId>>,
    storage: Watch,
    newest_links: RefCell<BTreeMap<EnrolmentId, u64>>,
    owed_news: RefCell<BTreeSet<EnrolmentId>>,
    /// Revocations whose write failed.
    barred: RefCell<BTreeSet<EnrolmentId>>,
}

impl LeaderTerm {
    async fn serve(anchor: Rc<Anchor>) {
        let authority = Authority::load(anchor.disk.borrow().clone());
        let mut authority = authority.expect("invariant 6: the anchor cannot load its state");
        authority.amend_from(dice::pick(&[0, 0, 0, 3, LARGE_ROSTER]));
        let site = anchor.machine.site.clone();
        let number = site.oracle.borrow_mut().begin_term();
        let term = Rc::new(Self {
            authority: authority.into(),
            anchor,
            site,
            number,
            is_writing: Cell::default(),
            news: Watch::default(),
            prompted: RefCell::default(),
            storage: Watch::default(),
            newest_links: RefCell::default(),
            owed_news: RefCell::default(),
            barred: RefCell::default(),
        });
        term.adopt_rules();
        let accepting = term.clone();
        let Anchor { machine, port, .. } = &*term.anchor;
        note("anchor started", format_args!("{} as term {number}", machine.name));
        let end = machine.end(Who::Anchor(number));
        let _listening = term.site.network.listen(port.get(), end, move |socket| {
            accepting.anchor.machine.spawn(accepting.clone().connection(socket));
        });
        machine.spawn(term.clone().spread_news());
        loop {
            term.storage.until(|| term.authority.borrow().has_unsaved()).await;
            term.with(|authority, now| authority.expire(now));
            let pause = match term.write(|_, _| Ok((Plan::default(), ()))).await {
                Ok(()) => dice::up_to(seconds(2)),
                Err(_) => seconds(5),
            };
            sleep(pause).await;
        }
    }

    async fn spread_news(self: Rc<Self>) {
        loop {
            sleep(HOUSEKEEPING_INTERVAL).await;
            let concerned = self.with(|authority, now| authority.take_news(now.moment));
            if !concerned.is_empty() {
                self.owed_news.borrow_mut().extend(concerned);
                self.news.notify();
            }
        }
    }

    fn adopt_rules(&self) {
        self.site.oracle.borrow_mut().adopt(self.number, self.revision(), self.anchor.rules());
    }

    fn revision(&self) -> u64 {
        self.authority.borrow().revision()
    }

    fn with<T>(&self, action: impl FnOnce(&mut Authority, Now) -> T) -> T {
        let now = Now { moment: now(), unix_ms: self.anchor.machine.unix_ms() };
        let result = action(&mut self.authority.borrow_mut(), now);
        let prompted = self.authority.borrow_mut().take_prompted();
        if !prompted.is_empty() {
            self.prompted.borrow_mut().extend(prompted);
            self.news.notify();
        }
        if self.authority.borrow().has_unsaved() {
            self.storage.notify();
        }
        result
    }

    /// Waits for its turn, then plans and stores.
    async fn write<T>(
        &self,
        plan: impl FnOnce(&mut Authority, Now) -> Result<(Plan, T), Refusal>,
    ) -> Result<T, Refusal> {
        self.storage.until(|| !self.is_writing.get()).await;
        let (plan, result) = self.with(plan)?;
        self.is_writing.set(true);
        let (changes, write) = self.with(|authority, _| authority.stage(plan));
        let has_roster = changes.iter().any(|change| {
            let Change::Put(name, _) = change else { return false };
            name.starts_with("roster/") || name.starts_with("amendment/")
        });
        let Anchor { machine, disk, .. } = &*self.anchor;
        let written = machine.write(|| apply(&mut disk.borrow_mut(), changes)).await;
        self.is_writing.set(false);
        self.storage.notify();
        if written.is_err() {
            self.with(|authority, now| authority.not_stored(write, "disk full".into(), now));
            return Err(Refusal::Storage);
        }
        self.with(|authority, now| authority.stored(write, now));
        if has_roster {
            self.adopt_rules();
        }
        Ok(result)
    }

    async fn connection(self: Rc<Self>, socket: Socket) {
        let mut wire = Wire::new(socket);
        let (session, principal, handle) = match self.handshake(&mut wire).await {
            Ok(Some(proved)) => proved,
            Ok(None) => return,
            Err(refusal) => return wire.send(&Step::Refused(refusal)),
        };
        let Ok(link) = Link::new(wire, session) else { return };
        let _ = match principal {
            Principal::Bearer => self.bearer(link, handle).await,
            Principal::Manager(name) => {
                let opened = self.with(|authority, _| authority.open_manager_link(handle));
                if let Err(refusal) = opened {
                    return link.send(&Reply::Refused(refusal));
                }
                let result = self.manager(link, name, handle).await;
                self.with(|authority, _| authority.close_manager_link(handle));
                result
            }
            Principal::Device(device) => {
                let result = self.device(link, &device).await;
                self.with(|authority, _| authority.unlink(&device));
                result
            }
        };
    }

    async fn handshake(
        &self,
        wire: &mut Wire,
    ) -> Result<Option<(Session, Principal, Handle)>, Refusal> {
        let hello = match wire.receive().await? {
            Step::Hello(hello) => hello,
            Step::Fetch(slot) => {
                wire.send(&self.authority.borrow().fetch(slot, &mut dice::prg()));
                return Ok(None);
            }
            _ => return Err(Refusal::Malformed),
        };
        self.with(|authority, now| authority.check_may_link(&hello, now))?;
        let mut prg = dice::prg();
        let (responder, challenge) = self.authority.borrow().challenge(&hello, &mut prg)?;
        let epoch = responder.epoch();
        let proof = wire.exchange(&challenge).await?;
        let (session, principal) =
            self.with(|authority, now| authority.verify(&hello, responder, &proof, now, &mut prg))?;
        let is_genuine = match (&principal, wire.socket.peer()) {
            (Principal::Device(device), Who::Device(peer)) => {
                self.site.oracle.borrow_mut().proved.insert(hello.handle, epoch);
                device.enrolment == peer
            }
            (Principal::Bearer, Who::Device(_)) | (Principal::Manager(_), Who::Manager) => true,
            _ => false,
        };
        assert!(is_genuine, "invariant 7: the anchor took a recording for a proof");
        Ok(Some((session, principal, hello.handle)))
    }

    /// Waits until the key's share of the processor allows one more message, and charges for it.
    async fn take_turn(&self, key: Handle) {
        while let Schedule::After(delay) = self.with(|it, now| it.schedule(key, now.moment)) {
            note("link held to its share", key);
            sleep(delay).await;
        }
        self.with(|authority, now| authority.charge(key, MESSAGE_WORK, now.moment));
    }

    async fn bearer(&self, link: Link, handle: Handle) -> Result<(), Refusal> {
        let claim: Claim = within(HANDSHAKE_STAGE, link.receive()).await?;
        let outcomes =
            self.write(|it, now| Ok(it.plan_claims([(handle, claim, "a bearer")], now))).await;
        let outcome = outcomes.and_then(|mut outcomes| outcomes.remove(0));
        link.send(&outcome.map_or_else(ClaimAnswer::Refused, ClaimAnswer::Parcel));
        Ok(())
    }

    async fn device(&self, link: Link, device: &DeviceLink) -> Result<(), Refusal> {
        link.send(&device.welcome());
        let ToAnchor::Greeting(greeting) = within(HANDSHAKE_STAGE, link.receive()).await? else {
            return Err(Refusal::Malformed);
        };
        let kind = self.with(|authority, now| authority.greet(device, greeting, now))?;
        let answer_wait = self.authority.borrow().answer_wait(device);
        let this_link = dice::roll();
        self.newest_links.borrow_mut().insert(device.enrolment, this_link);
        self.news.notify();
        let is_displaced = || self.newest_links.borrow()[&device.enrolment] != this_link;
        let mut acknowledgements = Acknowledgements::new(self.number, device, &link.socket);
        let is_prompted = || self.prompted.borrow().contains(&device.enrolment);
        self.prompted.borrow_mut().insert(device.enrolment);
        while !is_displaced() {
            if self.prompted.borrow_mut().remove(&device.enrolment) {
                let update = self.authority.borrow().update(device);
                acknowledgements.sent(&update);
                link.send(&update);
            }
            if self.owed_news.borrow_mut().remove(&device.enrolment) {
                link.send(&self.with(|it, now| it.heartbeat_reply(device, now, &mut dice::prg())));
            }
            let is_owed = || self.owed_news.borrow().contains(&device.enrolment);
            let news = async {
                self.news.until(|| is_displaced() || is_prompted() || is_owed()).await;
                Ok(None)
            };
            let message = async { self.receive(&link, device, kind).await.map(Some) };
            let Some(message) = race(news, message).await? else { continue };
            self.take_turn(device.handle).await;
            if let ToAnchor::Acknowledge(revision) = message {
                acknowledgements.received(&self.site, revision);
            }
            if let Some(reply) = self.answer(device, message)? {
                acknowledgements.sent(&reply);
                link.send(&reply);
            }
        }
        link.send(&ToDevice::Displaced);
        let still_here = async {
            while !matches!(link.receive().await?, ToAnchor::StillHere) {}
            Ok(())
        };
        within(answer_wait, still_here).await?;
        self.answer(device, ToAnchor::StillHere)?;
        let clones = self.authority.borrow().event_total(EventKind::ClonedIdentity);
        assert!(clones == 0, "a device that runs in one place was reported as a clone");
        Ok(())
    }

    /// A silent device first counts as offline, and later loses its link.
    async fn receive(
        &self,
        link: &Link,
        device: &DeviceLink,
        kind: Kind,
    ) -> Result<ToAnchor, Refusal> {
        loop {
            let silence = now() - link.last_read.get();
            if silence >= LINK_DEAD {
                return Err(Refusal::Timeout);
            }
            let is_quiet = silence >= link_quiet(kind);
            self.with(|authority, _| authority.set_quiet(device, is_quiet));
            let limit = if is_quiet { LINK_DEAD } else { link_quiet(kind) };
            match within(limit - silence, link.receive()).await {
                Err(Refusal::Timeout) => {}
                received => {
                    self.with(|authority, _| authority.set_quiet(device, false));
                    return received;
                }
            }
        }
    }

    fn answer(&self, device: &DeviceLink, message: ToAnchor) -> Result<Option<ToDevice>, Refusal> {
        let subject = match &message {
            ToAnchor::Ask(_, Question::Aid(request, _)) => Some(request.subject),
            _ => None,
        };
        let reply =
            self.with(|authority, now| authority.receive(device, message, now, &mut dice::prg()))?;
        if let (Some(subject), Some(ToDevice::Answer(_, Answer::Issued(_)))) = (subject, &reply) {
            let barred = self.barred.borrow();
            assert!(
                !barred.contains(&subject.switch) && !barred.contains(&subject.controller),
                "invariant 9: a full disk kept a revocation from taking effect"
            );
            self.site.oracle.borrow_mut().granted(self.number, subject);
        }
        Ok(reply)
    }

    async fn manager(&self, link: Link, name: Name, key: Handle) -> Result<(), Refusal> {
        self.take_turn(key).await;
        let mut manager = ManagerLink::new(name, key, link.features);
        let mut response = self.authority.borrow().opening(&manager);
        let mut proposed = None;
        loop {
            let reply = match response {
                Response::Reply(work) => work(),
                Response::Change(change) => {
                    let (what, roster) = proposed.expect("only a proposal changes a roster");
                    self.submit(what, &manager.name, roster, *change).await
                }
                Response::Acknowledgements(revoked) => self.await_acknowledgements(&revoked).await,
                Response::Events { .. } => unreachable!("no simulated command reads events"),
            };
            match &reply {
                Reply::AmendedCopy(..) => note("copy sent with its amendments", &manager.name),
                Reply::Keys(keys) => {
                    let made = keys.iter().map(|keys| (keys.handle, self.anchor.generation));
                    self.site.oracle.borrow_mut().key_makers.extend(made);
                }
                Reply::Rejected(why) => {
                    assert!(*why != Conflict::NoAmendment.to_string(), "the chains differ");
                }
                _ => {}
            }
            link.send(&reply);
            let request = link.receive_unless_stalled(LINK_DEAD).await?;
            self.take_turn(key).await;
            proposed = proposal_in(&request);
            response =
                self.with(|it, now| it.respond(&mut manager, request, now, &mut dice::prg()))?;
        }
    }

    async fn await_acknowledgements(&self, revoked: &[EnrolmentId]) -> Reply {
        let awaited =
            self.with(|authority, now| authority.await_acknowledgements(revoked, now.moment));
        while self.authority.borrow().still_awaits(&awaited, now()) {
            sleep(POLL_INTERVAL).await;
        }
        let named = self.authority.borrow().unacknowledged(revoked);
        if !revoked.is_empty() {
            check_holders(&self.site, &self.anchor.rules(), revoked, &named);
        }
        Reply::Accepted(named)
    }

    /// `roster` is the whole of it, or the part that an amendment names.
    async fn submit(
        &self,
        what: &'static str,
        name: &Name,
        roster: Roster,
        change: RosterChange,
    ) -> Reply {
        let revoked = roster.revoked.iter().map(|device| device.enrolment);
        self.site.oracle.borrow_mut().denounced.extend(revoked);
        let Roster { serial, devices, revoked, .. } = &roster;
        let outright = revoked.iter().filter(|old| devices.iter().all(|new| new.name != old.name));
        let outright: Vec<_> = outright.map(|device| device.enrolment).collect();
        let revocations = change.revocations.clone();
        let mut rejection = None;
        let plan = |authority: &mut Authority, now| {
            let change = change.prepare(&authority.rosters(name), now);
            let plan = authority.plan_change(change, now);
            let with_revoked = |plan: Plan| {
                let revoked = plan.revoked().to_vec();
                (plan, revoked)
            };
            plan.map(with_revoked).map_err(|reply| {
                rejection = Some(reply);
                Refusal::NotAllowed
            })
        };
        let hurry = async {
            sleep(REVOCATION_WAIT).await;
            self.with(|authority, _| authority.revoke_in_memory(&revocations));
            std::future::pending().await
        };
        match race(self.write(plan), hurry).await {
            Ok(revoked) => {
                note(what, format_args!("{name}'s serial {serial}"));
                self.await_acknowledgements(&revoked).await
            }
            Err(refusal) => {
                let known = self.authority.borrow().status(self.site.now()).devices;
                for device in known.iter().filter(|device| outright.contains(&device.enrolment)) {
                    assert!(
                        device.state == DeviceState::Revoked,
                        "invariant 9: a revocation waits for its roster to be stored"
                    );
                    self.barred.borrow_mut().insert(device.enrolment);
                }
                rejection.unwrap_or(Reply::Refused(refusal))
            }
        }
    }
}

/// What to call the change that `request` proposes, and the part of the roster that it names.
fn proposal_in(request: &Request) -> Option<(&'static str, Roster)> {
    match request {
        Request::Submit(submission) => Some(("roster stored", submission.roster.clone())),
        Request::Amend(proposal) => {
            let Amendment { serial, enrolled, revoked } = proposal.chained.amendment.clone();
            let part = Roster { serial, devices: enrolled, revoked, ..Roster::default() };
            Some(("amendment stored", part))
        }
        _ => None,
    }
}
