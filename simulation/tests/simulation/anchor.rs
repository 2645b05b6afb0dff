//! The anchor: the real authority, driven as the daemon drives it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anchor_authority::records::{Change, Records};
use anchor_authority::{Authority, DeviceLink, EventKind, Now, Plan, Principal};
use anchor_protocol::device_link::{Answer, Question, ToAnchor, ToDevice};
use anchor_protocol::handshake::Session;
use anchor_protocol::manager_link::{Reply, Request, Submission};
use anchor_protocol::registration::{Claim, ClaimAnswer, LinkKeys};
use anchor_protocol::report::DeviceState;
use anchor_protocol::roster::Roster;
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Handle, Name, Refusal};

use crate::dice;
use crate::executor::{Watch, race, seconds, sleep, within};
use crate::machine::{Machine, Site};
use crate::network::{Socket, Who};
use crate::oracle::Rules;
use crate::story::note;
use crate::wire::{Link, PATIENCE, Wire};

pub struct Anchor {
    pub machine: Rc<Machine>,
    pub port: u16,
    pub disk: RefCell<Records>,
    generation: usize,
}

pub fn apply(disk: &mut Records, changes: Vec<Change>) {
    for change in changes {
        match change {
            Change::Put(name, value) => disk.insert(name, value),
            Change::Delete(name) => disk.remove(&name),
        };
    }
}

impl Anchor {
    pub fn start(site: &Rc<Site>, port: u16, disk: Records) -> Rc<Self> {
        let generation = site.oracle.borrow().generation;
        let machine = Machine::new(site, format_args!("anchor {generation}"));
        let anchor = Rc::new(Self { machine, port, disk: disk.into(), generation });
        let booted = anchor.clone();
        anchor.machine.clone().boot(move || Term::serve(booted.clone()));
        anchor
    }

    pub fn rules(&self) -> Rules {
        Rules::read(self.generation, &self.disk.borrow())
    }
}

/// One run of the daemon.
struct Term {
    anchor: Rc<Anchor>,
    site: Rc<Site>,
    number: usize,
    authority: RefCell<Authority>,
    is_writing: Cell<bool>,
    /// The revision, or some device's newest link, has changed.
    news: Watch,
    storage: Watch,
    newest_links: RefCell<BTreeMap<EnrolmentId, u64>>,
    /// Revocations whose write failed.
    barred: RefCell<BTreeSet<EnrolmentId>>,
}

impl Term {
    async fn serve(anchor: Rc<Anchor>) {
        let authority = Authority::load(anchor.disk.borrow().clone());
        let site = anchor.machine.site.clone();
        let number = site.oracle.borrow_mut().begin_term();
        let term = Rc::new(Self {
            authority: authority.expect("invariant 6: the anchor cannot load its state").into(),
            anchor,
            site,
            number,
            is_writing: Cell::default(),
            news: Watch::default(),
            storage: Watch::default(),
            newest_links: RefCell::default(),
            barred: RefCell::default(),
        });
        term.adopt_rules();
        let (accepting, Anchor { machine, port, .. }) = (term.clone(), &*term.anchor);
        note("anchor started", format_args!("{} as term {number}", machine.name));
        let end = machine.end(Who::Anchor(number));
        let _listening = term.site.network.listen(*port, end, move |socket| {
            accepting.anchor.machine.spawn(accepting.clone().connection(socket));
        });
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

    fn adopt_rules(&self) {
        self.site.oracle.borrow_mut().adopt(self.number, self.revision(), self.anchor.rules());
    }

    fn revision(&self) -> u64 {
        self.authority.borrow().revision()
    }

    fn with<T>(&self, action: impl FnOnce(&mut Authority, Now) -> T) -> T {
        let before = self.revision();
        let result = action(&mut self.authority.borrow_mut(), self.site.now());
        if self.revision() != before {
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
        let has_roster = changes
            .iter()
            .any(|change| matches!(change, Change::Put(name, _) if name.starts_with("roster/")));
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
            Principal::Manager(name) => self.manager(link, name).await,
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
        let mut prg = dice::prg();
        let (responder, challenge) = self.authority.borrow().challenge(&hello, &mut prg)?;
        let (epoch, proof) = (responder.epoch(), wire.exchange(&challenge).await?);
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

    async fn bearer(&self, link: Link, handle: Handle) -> Result<(), Refusal> {
        let claim: Claim = within(PATIENCE, link.receive()).await?;
        let outcome = self.write(|authority, now| authority.plan_claim(handle, claim, now)).await;
        link.send(&outcome.map_or_else(ClaimAnswer::Refused, ClaimAnswer::Parcel));
        Ok(())
    }

    async fn device(&self, link: Link, device: &DeviceLink) -> Result<(), Refusal> {
        link.send(&device.welcome());
        let ToAnchor::Greeting(greeting) = within(PATIENCE, link.receive()).await? else {
            return Err(Refusal::Malformed);
        };
        self.with(|authority, now| authority.greet(device, greeting, now))?;
        let this_link = dice::roll();
        self.newest_links.borrow_mut().insert(device.enrolment, this_link);
        self.news.notify();
        let is_displaced = || self.newest_links.borrow()[&device.enrolment] != this_link;
        let mut pushed = 0;
        while !is_displaced() {
            if std::mem::replace(&mut pushed, self.revision()) != pushed {
                link.send(&self.authority.borrow().update(device));
            }
            let news = async {
                self.news.until(|| is_displaced() || self.revision() != pushed).await;
                Ok(None)
            };
            if let Some(message) = race(news, async { link.receive().await.map(Some) }).await? {
                self.answer(device, message)?.iter().for_each(|reply| link.send(reply));
            }
        }
        link.send(&ToDevice::Displaced);
        while !matches!(within(seconds(2), link.receive()).await?, ToAnchor::StillHere) {}
        self.answer(device, ToAnchor::StillHere)?;
        let clones = self.authority.borrow().event_total(EventKind::ClonedIdentity);
        assert!(clones == 0, "a device that runs in one place was reported as a clone");
        Ok(())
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

    async fn manager(&self, link: Link, name: Name) -> Result<(), Refusal> {
        let (mut request, mut keys) = (Request::Head, Vec::new());
        loop {
            link.send(&match request {
                Request::Head => Reply::Head(self.authority.borrow().head(&name)),
                Request::Copy => Reply::Copy(self.authority.borrow().copy(&name)),
                Request::Keys(handles) => {
                    let made = handles.iter().map(|&handle| (handle, self.anchor.generation));
                    self.site.oracle.borrow_mut().key_makers.extend(made);
                    let issue = |handle| LinkKeys::issue(handle, &mut dice::prg());
                    keys = handles.into_iter().map(issue).collect();
                    Reply::Keys(keys.clone())
                }
                Request::Submit(submission) => {
                    self.submit(&name, submission, std::mem::take(&mut keys)).await
                }
                Request::Unacknowledged(_) => Reply::Accepted(Vec::new()),
                other => unreachable!("no simulated command asks for {other:?}"),
            });
            request = link.receive().await?;
        }
    }

    async fn submit(&self, name: &Name, submission: Submission, keys: Vec<LinkKeys>) -> Reply {
        let revoked = submission.roster.revoked.iter().map(|device| device.enrolment);
        self.site.oracle.borrow_mut().denounced.extend(revoked);
        let Roster { devices, revoked, .. } = &submission.roster;
        let outright = revoked.iter().filter(|old| devices.iter().all(|new| new.name != old.name));
        let outright: Vec<_> = outright.map(|device| device.enrolment).collect();
        let (serial, mut conflict) = (submission.roster.serial, None);
        let plan = |authority: &mut Authority, now| {
            let plan = authority.plan_submission(name, submission, &keys, now);
            plan.map(|plan| (plan, ())).map_err(|why| {
                conflict = Some(why.to_string());
                Refusal::NotAllowed
            })
        };
        match self.write(plan).await {
            Ok(()) => {
                note("roster stored", format_args!("{name}'s serial {serial}"));
                Reply::Accepted(Vec::new())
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
                conflict.map_or(Reply::Refused(refusal), Reply::Rejected)
            }
        }
    }
}
