//! The checks on one run of a sidecar. They see only what its driver sees: the device's actions,
//! its public views, and its disk.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anchor_device::stored::Snapshot;
use anchor_device::{Action, ConnectionId, Device, Pair, Report, SaveOutcome, Target, timing};
use anchor_protocol::association::Subject;
use anchor_protocol::step::{MAX_FROM_RESPONDER, PREAMBLE, Step};
use anchor_protocol::{EnrolmentId, Handle, Kind, Moment, Refusal, Terms};

use crate::executor::{ms, now, seconds};
use crate::host::Host;
use crate::network::Who;
use crate::oracle::{Grant, Handshake, Oracle, Version};
use crate::sidecar::Sidecar;
use crate::story::note;

/// A controller counts a lease from the end of the association, which may be two stages late.
const LEASE_SLACK: Duration = seconds(60);
/// A stored lease is rounded to milliseconds at each restart.
const ROUNDING: Duration = ms(20);
/// How soon a write of a new association starts, unless the disk is busy.
const SAVE_DELAY: Duration = ms(260);

/// What the checks remember of one run.
pub(crate) struct Monitor {
    host: Rc<Host>,
    /// The link key's handle and epoch after the last step.
    link_key: Option<(Handle, u32)>,
    has_proved_link_key: bool,
    /// The rules that it last acknowledged under that key.
    heard: Option<Version>,
    /// By peer: the grant with which each pair began, and the end of its newest lease.
    grants: BTreeMap<EnrolmentId, Grant>,
    has_new_pair: bool,
    /// The last epoch of each association that this end has used.
    used: BTreeMap<Handle, u32>,
    /// Since when each new association has waited for a write.
    unsaved: BTreeMap<Handle, Moment>,
    /// When the next write could start. Absent during one.
    disk_free_at: Option<Moment>,
}

fn link_key(device: &Device) -> Option<(Handle, u32)> {
    device.identity().map(|identity| (identity.device.handle, identity.link.epoch()))
}

fn holding(device: &Device, handle: Handle) -> Option<&Pair> {
    device.pairs().find(|pair| pair.handles().any(|held| held == handle))
}

/// The grant of a stored pair's oldest association.
fn stored_grant(oracle: &Oracle, pair: &Pair) -> Grant {
    oracle.grant_of(pair.handles().next().expect("a stored pair has a key"))
}

impl Monitor {
    pub(crate) fn new(host: Rc<Host>, device: &Device) -> Self {
        let mut grants = BTreeMap::new();
        for pair in device.pairs() {
            note("started with a stored association", &host.machine.name);
            assert!(!pair.terms.policy.strict, "a strict group's association was stored");
            let grant = stored_grant(&host.machine.site.oracle.borrow(), pair);
            grants.insert(pair.terms.peer(host.token.kind).enrolment, grant);
        }
        Self {
            host,
            link_key: link_key(device),
            has_proved_link_key: false,
            heard: None,
            grants,
            has_new_pair: true,
            used: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            disk_free_at: Some(now()),
        }
    }

    fn oracle(&self) -> std::cell::RefMut<'_, Oracle> {
        self.host.machine.site.oracle.borrow_mut()
    }

    fn peer(&self, terms: &Terms) -> EnrolmentId {
        terms.peer(self.host.token.kind).enrolment
    }

    /// Sees each action before it is carried out.
    pub(crate) fn check_action(&mut self, sidecar: &Sidecar, action: &Action) {
        match action {
            Action::Send(id, bytes) if bytes.starts_with(PREAMBLE) => {
                self.check_steps(sidecar, *id, bytes);
            }
            Action::Send(_, frames) => drop(self.oracle().sealed(frames)),
            Action::Dial(_, Target::Controller) => {
                let connections = sidecar.connections.borrow();
                let mut sockets = connections.values().filter_map(|it| it.socket.as_ref());
                assert!(
                    sockets.any(|it| self.oracle().proved_on(it.connection.number).is_some()),
                    "invariant 1: a controller was dialled before any proof"
                );
            }
            Action::Dial(_, Target::Server { service, caller }) => {
                let device = sidecar.device.borrow();
                let mut terms = device.pairs().map(|pair| &pair.terms);
                assert!(
                    terms.any(|it| it.peer(self.host.token.kind).name == *caller
                        && it.services.contains(service)),
                    "invariant 1: a server was dialled for a caller that may not have it"
                );
            }
            Action::EndChannel(id, Refusal::PolicyChanged) => {
                let service = sidecar.channels.borrow().get(id).and_then(|it| it.service.clone());
                service.into_iter().for_each(|name| note("stream ended by policy", name));
            }
            Action::Relay { protected, .. } => self.check_channel(sidecar, *protected),
            Action::Save(snapshot) => self.check_snapshot(snapshot),
            Action::Report(Report::Associated(subject, handle)) => {
                self.associated(&sidecar.device.borrow(), *subject, *handle);
            }
            Action::Report(Report::PairEnded(terms, why)) => self.pair_ended(sidecar, terms, *why),
            Action::EndChannel(id, Refusal::LeaseExpired) => {
                let peer = sidecar.channels.borrow().get(id).map(|channel| channel.peer);
                let Some(Who::Device(peer)) = peer else { return };
                assert!(
                    self.grants[&peer].is_strict,
                    "invariant 8: a lease ended a channel in a group that is not strict"
                );
            }
            _ => {}
        }
    }

    fn check_steps(&mut self, sidecar: &Sidecar, id: ConnectionId, mut bytes: &[u8]) {
        let connections = sidecar.connections.borrow();
        let Some(socket) = connections.get(&id).and_then(|it| it.socket.as_ref()) else { return };
        let connection = socket.connection.number;
        while let Ok(Some((step, len))) = Step::parse(bytes, MAX_FROM_RESPONDER) {
            bytes = &bytes[len..];
            match step {
                Step::Hello(hello) => {
                    assert!(
                        self.used.get(&hello.handle).is_none_or(|&used| used < hello.epoch),
                        "invariant 5: an initiator kept a used key"
                    );
                    self.oracle().hello_sent(connection, &hello);
                }
                Step::Proof(_) => {
                    let handshake = self.oracle().proof_sent(connection);
                    self.proof_sent(handshake);
                }
                _ => {}
            }
        }
    }

    fn proof_sent(&mut self, Handshake { handle, epoch, .. }: Handshake) {
        // A token cannot move forward.
        let Some((link_handle, _)) = self.link_key else { return };
        self.note_use(handle, epoch);
        if handle == link_handle {
            self.has_proved_link_key = true;
        } else if epoch > 0 {
            note("association resumed", &self.host.machine.name);
            assert!(
                now() < self.oracle().grant_of(handle).lease_end + ROUNDING
                    || self.host.machine.may_have_lost_time(),
                "an association opened a channel past its lease"
            );
        }
    }

    fn note_use(&mut self, handle: Handle, epoch: u32) {
        let used = self.used.entry(handle).or_default();
        *used = epoch.max(*used);
    }

    fn check_channel(&mut self, sidecar: &Sidecar, id: ConnectionId) {
        let connections = sidecar.connections.borrow();
        let socket = connections.get(&id).and_then(|it| it.socket.as_ref()).expect("an open leg");
        let handshake = self.oracle().proved_on(socket.connection.number);
        let handshake = handshake.expect("invariant 7: a channel opened with no genuine proof");
        let Subject { switch, controller, .. } = self.oracle().grant_of(handshake.handle).subject;
        assert!(
            socket.connection.ends.map(|end| end.who) == [switch, controller].map(Who::Device),
            "invariant 1: a channel opened to somebody other than the associated peer"
        );
        self.note_use(handshake.handle, handshake.epoch);
    }

    fn check_snapshot(&mut self, snapshot: &Snapshot) {
        self.disk_free_at = None;
        let pairs = snapshot.associations.iter().flat_map(|stored| &stored.pairs);
        for stored in pairs.flat_map(|pair| &pair.keys) {
            self.unsaved.remove(&stored.handle);
            let epoch = stored.key.epoch();
            assert!(
                self.used.get(&stored.handle).is_none_or(|&used| used < epoch),
                "invariant 5: a sidecar kept an association's used key"
            );
            assert!(
                epoch <= self.oracle().proofs_of(stored.handle),
                "invariant 7: an unproved step moved an association's key"
            );
        }
    }

    pub(crate) fn saved(&mut self, outcome: SaveOutcome) {
        let pause =
            if outcome == SaveOutcome::Written { timing::SAVE_DELAY } else { timing::SAVE_RETRY };
        self.disk_free_at = Some(now() + pause);
    }

    fn associated(&mut self, device: &Device, subject: Subject, handle: Handle) {
        let name = &self.host.machine.name;
        note("association installed", name);
        let terms = holding(device, handle).map(|pair| &pair.terms);
        let grant = self.oracle().associated(subject, handle, terms);
        let peer = match self.host.token.kind {
            Kind::Switch => subject.controller,
            Kind::Controller => subject.switch,
        };
        if self.grants.contains_key(&peer) {
            note("lease renewed", name);
        }
        let first = self.grants.entry(peer).or_insert(grant);
        first.lease_end = first.lease_end.max(grant.lease_end);
        if !grant.is_strict {
            self.unsaved.insert(handle, now());
        }
        self.has_new_pair = true;
    }

    fn pair_ended(&mut self, sidecar: &Sidecar, terms: &Terms, reason: Refusal) {
        let name = &self.host.machine.name;
        note("pair ended", format_args!("at {name}: {}", reason.label()));
        let peer = self.peer(terms);
        let first = self.grants.remove(&peer);
        assert!(
            (sidecar.channels.borrow().values())
                .all(|channel| channel.peer != Who::Device(peer) || channel.end.get().is_some()),
            "invariant 9: a channel outlived its pair"
        );
        match (reason, self.heard.zip(first)) {
            (Refusal::LeaseExpired, _) => note("lease ran out", name),
            (Refusal::Recovered, _) => assert!(
                link_key(&sidecar.device.borrow()).map(|it| it.0) != self.link_key.map(|it| it.0),
                "a pair was ended for a recovery that brought no new key"
            ),
            (_, Some((heard, first))) => {
                self.oracle().check_ending(terms, heard.min(first.version));
            }
            (_, None) => {}
        }
    }

    /// Every open stream must be one that its pair's present terms allow.
    pub(crate) fn check_streams(&self, sidecar: &Sidecar, device: &Device) {
        for channel in sidecar.channels.borrow().values().filter(|it| it.end.get().is_none()) {
            let Some(service) = &channel.service else { continue };
            let mut pairs =
                device.pairs().filter(|it| Who::Device(self.peer(&it.terms)) == channel.peer);
            assert!(
                pairs.any(|pair| pair.terms.services.contains(service)),
                "invariant 9: a stream of {service} is open against its terms"
            );
        }
    }

    /// Sees the device after each event.
    pub(crate) fn check_step(&mut self, device: &Device) {
        let has_proved = std::mem::take(&mut self.has_proved_link_key);
        let after = link_key(device);
        match (std::mem::replace(&mut self.link_key, after), after) {
            (Some((old, _)), Some((new, _))) if old != new => {
                note("parcel opened", &self.host.machine.name);
                self.heard = None;
                self.has_new_pair = true;
            }
            (Some((_, before)), Some((_, after))) if has_proved => {
                assert!(after > before, "invariant 5: an initiator kept a used key");
            }
            (Some(before), Some(after)) => {
                assert!(after == before, "invariant 7: an unproved step moved a key");
            }
            _ => {}
        }
        if std::mem::take(&mut self.has_new_pair) {
            self.check_pairs(device);
        }
        for pair in device.pairs().filter(|pair| pair.terms.policy.strict) {
            let limit = self.grants[&self.peer(&pair.terms)].lease_end + LEASE_SLACK;
            assert!(now() < limit, "a pair in a strict group outlived its lease");
        }
        self.unsaved.retain(|&handle, _| holding(device, handle).is_some());
        if let Some((since, free_at)) = self.unsaved.values().min().zip(self.disk_free_at) {
            assert!(
                now() <= free_at.max(*since + SAVE_DELAY),
                "invariant 8: a new association was not written in time"
            );
        }
    }

    fn check_pairs(&self, device: &Device) {
        let Some((link_key, _)) = self.link_key else { return };
        for pair in device.pairs() {
            let first = self.grants[&self.peer(&pair.terms)];
            self.oracle().check_pair("holds", &pair.terms, first, link_key, self.heard);
        }
    }

    /// Starts a second device from the disk, to see what a restart would bring back.
    pub(crate) fn check_disk(&self) {
        if self.host.disk.borrow().files.associations.is_none() {
            return;
        }
        let restarted = self.host.load();
        let Some((link_key, _)) = link_key(&restarted) else { return };
        let oracle = self.oracle();
        for pair in restarted.pairs() {
            let first = stored_grant(&oracle, pair);
            oracle.check_pair("would restart with", &pair.terms, first, link_key, self.heard);
        }
    }

    /// The anchor of `term` has had this run's acknowledgement of rules that it vouched for.
    pub(crate) fn acknowledged(&mut self, device: &Device, term: usize, revision: u64) {
        let version = self.oracle().vouched(term, revision, self.heard);
        self.heard = Some(version);
        self.check_pairs(device);
        self.check_disk();
    }

    /// The anchor has had this run's acknowledgement of the device's own revocation.
    pub(crate) fn acknowledged_own_revocation(&self, device: &Device) {
        assert!(
            device.pairs().chain(self.host.load().pairs()).next().is_none(),
            "invariant 9: a device keeps a pair after it acknowledged its own revocation"
        );
    }
}
