//! All of a switch's attempts. They run side by side, except that those to one controller share
//! one association.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anchor_protocol::device_link::{Answer, Candidate, Question};
use anchor_protocol::{EnrolmentId, Handle, Moment, Name, Nonce, Refusal, Service};

use super::attempt::{Attempt, Referred};
use super::path::Path;
use crate::io::Fault;
use crate::io::id::{ConnectionId, Purpose};
use crate::shared::{AnswerResult, Asker, Memo, Shared};
use crate::timing;

/// The attempts, and what they have shown of the path to each controller.
#[derive(Default)]
pub(super) struct Attempts {
    by_id: BTreeMap<ConnectionId, Attempt>,
    paths: BTreeMap<EnrolmentId, Path>,
    /// Attempts that need a referral, the oldest first.
    awaiting_referral: VecDeque<ConnectionId>,
    referrals_asked: usize,
    pub outcomes: VecDeque<Outcome>,
}

/// Why an attempt, or a whole race, came to nothing.
pub(super) struct Failure {
    pub fault: Fault,
    pub controller: Option<Name>,
}

/// What has become of an attempt.
pub(super) enum Outcome {
    Accepted { race: u64, attempt: ConnectionId },
    Failed { race: u64, failure: Failure },
    Associated(EnrolmentId),
}

impl Attempts {
    /// The best controller among those that `is_eligible`, and whether it needs no further
    /// association. Among equals that saves the anchor a grant; otherwise the anchor's order stands.
    pub(super) fn best(
        &self,
        shared: &Shared,
        is_eligible: impl Fn(&Candidate) -> bool,
    ) -> Option<(Candidate, bool)> {
        let now = shared.io.now;
        let eligible = shared.controllers.iter().filter(|candidate| is_eligible(candidate));
        let ranked = eligible.map(|candidate| {
            let controller = candidate.controller.enrolment;
            let is_associated = current(shared, controller).is_some()
                || self.associating(controller, now).is_some();
            let is_avoided = now < self.path(controller).avoid_until;
            ((is_avoided, !candidate.healthy, candidate.priority, !is_associated), candidate)
        });
        let ((.., needs_association), best) = ranked.min_by_key(|(rank, _)| *rank)?;
        Some((best.clone(), !needs_association))
    }

    /// Whether the path to `controller` has room for another handshake.
    pub(super) fn has_room(&self, controller: EnrolmentId, now: Moment) -> bool {
        let window = self.path(controller).window(now);
        window.is_none_or(|window| self.moving(controller, now) < window)
    }

    fn moving(&self, controller: EnrolmentId, now: Moment) -> usize {
        let waiting = self.to(controller).filter(|it| it.waits_on_controller());
        waiting.filter(|it| now < self.stalls_at(it, now)).count()
    }

    /// Returns whether the round trip shows a queue.
    fn observe(&mut self, controller: EnrolmentId, round_trip: Duration, now: Moment) -> bool {
        let mut path = self.path(controller);
        let has_queue = path.observe(round_trip, now, || self.moving(controller, now));
        self.paths.insert(controller, path);
        has_queue
    }

    pub(super) fn path(&self, controller: EnrolmentId) -> Path {
        self.paths.get(&controller).copied().unwrap_or_default()
    }

    pub(super) fn blame(&mut self, controller: EnrolmentId, reason: Refusal, now: Moment) {
        self.paths.entry(controller).or_default().blame(reason, now);
    }

    pub(super) fn get(&self, id: ConnectionId) -> Option<&Attempt> {
        self.by_id.get(&id)
    }

    pub(super) fn of_race(&self, race: u64) -> impl Iterator<Item = &Attempt> {
        self.by_id.values().filter(move |attempt| attempt.race == race)
    }

    /// When another attempt becomes worth starting beside this one, unless it moves on first.
    pub(super) fn stalls_at(&self, attempt: &Attempt, now: Moment) -> Moment {
        let controller = attempt.controller.enrolment;
        let leader = attempt.is_queued().then(|| self.associating(controller, now)).flatten();
        leader.unwrap_or(attempt).progressed
            + self.path(controller).round_trip.stall(timing::CONTROLLER_STALL)
    }

    /// An attempt whose association with `controller` is worth waiting for.
    fn associating(&self, controller: EnrolmentId, now: Moment) -> Option<&Attempt> {
        self.to(controller).find(|it| it.is_associating() && now < self.stalls_at(it, now))
    }

    fn to(&self, controller: EnrolmentId) -> impl Iterator<Item = &Attempt> {
        self.by_id.values().filter(move |attempt| attempt.controller.enrolment == controller)
    }

    /// A renewal always associates. Any other does so only if there is no association, or
    /// if the controller has `forgotten` it.
    pub(super) fn start(
        &mut self,
        shared: &mut Shared,
        race: u64,
        candidate: &Candidate,
        service: Service,
        forgotten: Option<Handle>,
    ) {
        let controller = candidate.controller.enrolment;
        let id = shared.io.new_connection(Purpose::Protected);
        let mut attempt =
            Attempt::new(id, race, candidate.controller.clone(), service.clone(), shared.io.now);
        let usable = current(shared, controller).filter(|&handle| Some(handle) != forgotten);
        if usable.is_some() && service != Service::Renewal {
            attempt.resume(shared, &candidate.address);
        } else if self.associating(controller, shared.io.now).is_none() {
            attempt.await_referral(shared);
            self.awaiting_referral.push_back(id);
        }
        self.by_id.insert(id, attempt);
    }

    /// Asks the anchor for the referrals that attempts need (step 1). With `wants_list` it asks
    /// for at least one, since a referral also ranks the controllers.
    pub(super) fn ask_for_referrals(&mut self, shared: &mut Shared, wants_list: bool) {
        while self.referrals_asked < self.awaiting_referral.len().max(wants_list.into()) {
            self.referrals_asked += 1;
            let x_g = Nonce::random(&mut shared.io.prg());
            shared.post(Memo::Ask(Asker::Referral(x_g, shared.io.now), Question::Controllers(x_g)));
        }
    }

    /// Step 2. Pass the result on to `use_referral`.
    pub(super) fn take_referral(
        &mut self,
        shared: &mut Shared,
        x_g: Nonce,
        asked: Moment,
        answer: AnswerResult,
    ) -> Result<Referred, Refusal> {
        self.referrals_asked -= 1;
        match answer? {
            (Answer::Referral(referral), version) if referral.x_g == x_g => {
                shared.set_controllers(
                    referral.controllers.iter().map(|(it, _)| it.clone()).collect(),
                );
                self.paths.retain(|known, _| {
                    shared.controllers.iter().any(|it| it.controller.enrolment == *known)
                });
                Ok(Referred { referral, asked, version })
            }
            (other, _) => Err(other.unexpected()),
        }
    }

    pub(super) fn use_referral(
        &mut self,
        shared: &mut Shared,
        referred: Result<Referred, Refusal>,
    ) {
        if let Some(id) = self.awaiting_referral.pop_front() {
            self.drive(shared, id, |attempt, shared| attempt.associate(shared, referred?));
        }
    }

    /// Lets one attempt take a step, and follows up on what that has changed.
    pub(super) fn drive(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        step: impl FnOnce(&mut Attempt, &mut Shared) -> Result<(), Fault>,
    ) {
        let Some(attempt) = self.by_id.get_mut(&id) else { return };
        let controller = attempt.controller.enrolment;
        let (race, now) = (attempt.race, shared.io.now);
        let was_associating = attempt.is_associating();
        let was_accepted = attempt.is_accepted();
        let resumed = attempt.resumed();
        let waited_since = attempt.waits_on_controller().then_some(attempt.progressed);
        match step(attempt, shared) {
            // Anyone can say so, so the association stays until a new one replaces it.
            Err(Fault { reason: Refusal::UnknownAssociation, .. }) if resumed.is_some() => {
                self.restart(shared, id, resumed);
            }
            Err(fault) => self.fail(shared, id, &fault, was_associating),
            Ok(()) if was_accepted => {}
            Ok(()) if attempt.is_accepted() => {
                // The last round trip carries the key exchange. On a short path a crowd's earlier
                // ones are over before the queue forms. A service's would measure its server too.
                let since = waited_since.filter(|_| attempt.service.name().is_none());
                if !since.is_some_and(|since| self.observe(controller, now - since, now)) {
                    self.paths.entry(controller).or_default().window += 1;
                }
                self.outcomes.push_back(Outcome::Accepted { race, attempt: id });
            }
            Ok(()) => {
                let has_associated = was_associating && !attempt.is_associating();
                if let Some(since) = waited_since.filter(|&since| since != attempt.progressed) {
                    self.paths.entry(controller).or_default().round_trip.observe(now - since);
                    self.observe(controller, now - since, now);
                }
                if has_associated {
                    self.share_association(shared, controller);
                }
            }
        }
    }

    /// Moves the attempts that waited for an association, or were making another, onto the new one.
    /// If two were finished, the ends could disagree on which is the newer.
    fn share_association(&mut self, shared: &mut Shared, controller: EnrolmentId) {
        self.outcomes.push_back(Outcome::Associated(controller));
        let others = self.to(controller).filter(|it| it.is_queued() || it.is_associating());
        for (id, race, service) in
            others.map(|it| (it.id, it.race, it.service.clone())).collect::<Vec<_>>()
        {
            if service == Service::Renewal {
                self.outcomes.push_back(Outcome::Accepted { race, attempt: id });
                self.close(shared, id);
            } else {
                self.restart(shared, id, None);
            }
        }
    }

    fn restart(&mut self, shared: &mut Shared, id: ConnectionId, forgotten: Option<Handle>) {
        let Some(attempt) = self.by_id.get(&id) else { return };
        let (race, service) = (attempt.race, attempt.service.clone());
        let listed =
            shared.controllers.iter().find(|it| it.controller == attempt.controller).cloned();
        let Some(candidate) = listed else {
            return self.fail(shared, id, &Refusal::NotAllowed.into(), false);
        };
        self.close(shared, id);
        self.start(shared, race, &candidate, service, forgotten);
    }

    fn fail(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        fault: &Fault,
        was_associating: bool,
    ) {
        let Some(attempt) = self.close(shared, id) else { return };
        let controller = attempt.controller.enrolment;
        // A channel that no bridge came for says nothing against the controller, nor does a server.
        if !attempt.is_accepted() && !attempt.waits_on_server() {
            tracing::debug!("{} took no channel: {}", attempt.controller.name, fault.reason);
            self.blame(controller, fault.reason, shared.io.now);
        }
        let failure = Failure { fault: fault.clone(), controller: Some(attempt.controller.name) };
        self.outcomes.push_back(Outcome::Failed { race: attempt.race, failure });
        if was_associating && !self.to(controller).any(Attempt::is_associating) {
            let queued: Vec<_> =
                self.to(controller).filter(|it| it.is_queued()).map(|it| it.id).collect();
            for id in queued {
                match fault.reason {
                    // It refused the service, and would still take a bridge.
                    Refusal::NoServices => self.restart(shared, id, None),
                    _ => self.fail(shared, id, fault, false),
                }
            }
        }
    }

    /// Ends an attempt that is no longer needed, unless others may be waiting for its association.
    pub(super) fn cancel(&mut self, shared: &mut Shared, id: ConnectionId) {
        if !self.by_id.get(&id).is_some_and(Attempt::is_associating) {
            self.close(shared, id);
        }
    }

    /// The same, unless it is the oldest to its controller.
    pub(super) fn cancel_unless_oldest(&mut self, shared: &mut Shared, id: ConnectionId) {
        let Some(attempt) = self.by_id.get(&id) else { return };
        if self.to(attempt.controller.enrolment).any(|other| other.id < id) {
            self.cancel(shared, id);
        }
    }

    pub(super) fn close(&mut self, shared: &mut Shared, id: ConnectionId) -> Option<Attempt> {
        self.take(id).inspect(|attempt| attempt.close(shared))
    }

    /// Takes an attempt away, and leaves its connection open.
    pub(super) fn take(&mut self, id: ConnectionId) -> Option<Attempt> {
        self.awaiting_referral.retain(|&waiting| waiting != id);
        self.by_id.remove(&id)
    }
}

pub(super) fn current(shared: &Shared, controller: EnrolmentId) -> Option<Handle> {
    shared.pairs.get(controller)?.current(shared.io.now)
}
