//! Choosing a controller, and failing over to the next.
//!
//! A race tries the best controller. Whenever its attempts have all failed or stalled it starts
//! the next beside them, and the first to be accepted wins.

use std::collections::BTreeMap;

use anchor_protocol::device_link::Candidate;
use anchor_protocol::{EnrolmentId, Moment, Name, Nonce, Refusal, Service};

use super::attempts::{Attempts, Failure, Outcome, current};
use crate::io::Timer;
use crate::io::id::ConnectionId;
use crate::io::interface::RequestId;
use crate::shared::{AnswerResult, Shared};
use crate::timing::{self, Backoff};

/// All of a switch's races.
#[derive(Default)]
pub(super) struct Races {
    by_id: BTreeMap<u64, Race>,
    pub attempts: Attempts,
    /// Races that wait for the anchor to rank the controllers.
    awaiting_list: Vec<u64>,
    finished: Vec<Finished>,
}

struct Race {
    waiter: Waiter,
    service: Service,
    /// The only controller that will do, if not the best.
    pinned: Option<Name>,
    started: Moment,
    tried: Vec<EnrolmentId>,
    has_asked_for_list: bool,
    /// The first failure, which is the best controller's and so the one worth reporting.
    failure: Option<Failure>,
    backoff: Backoff,
}

/// Who is told when a race is over. The race itself goes the same way for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiter {
    /// The pool of bridges that are pinned as the race is.
    Bridges,
    Renewal(EnrolmentId),
    Request(RequestId),
    /// The local client or server of a named service.
    Stream(ConnectionId),
    Control(EnrolmentId),
}

/// The winning attempt stays among the attempts, for the waiter to take or close.
pub(super) type RaceResult = Result<ConnectionId, Failure>;

/// A race that is over.
pub(super) struct Finished {
    pub race: u64,
    pub waiter: Waiter,
    pub pinned: Option<Name>,
    pub result: RaceResult,
}

impl Race {
    /// The best controller that is left to try, and whether it needs no further association.
    fn best(&self, shared: &Shared, attempts: &Attempts) -> Option<(Candidate, bool)> {
        let among = |fits: &dyn Fn(&Candidate) -> bool| {
            attempts.best(shared, |candidate| self.may_try(candidate) && fits(candidate))
        };
        match &self.service {
            Service::OpenFlow if self.pinned.is_none() => among(&Candidate::serves_openflow),
            // The anchor's list may be out of date, and an associated controller is cheap to ask.
            Service::Stream(name) if self.pinned.is_none() => among(&|it| it.offers(name))
                .or_else(|| among(&|it| current(shared, it.controller.enrolment).is_some())),
            _ => among(&|_| true),
        }
    }

    fn may_try(&self, Candidate { controller, .. }: &Candidate) -> bool {
        !self.tried.contains(&controller.enrolment)
            && self.pinned.as_ref().is_none_or(|name| name.matches(&controller.name))
    }

    fn is_to_cluster_member(&self, shared: &Shared) -> bool {
        let Service::Stream(name) = &self.service else { return false };
        self.pinned.is_some() && shared.config.clusters.contains(name)
    }

    fn start_over(&mut self) {
        self.tried.clear();
        self.has_asked_for_list = false;
        self.failure = None;
    }
}

impl Races {
    pub(super) fn start(
        &mut self,
        shared: &mut Shared,
        waiter: Waiter,
        service: Service,
        pinned: Option<Name>,
    ) -> u64 {
        let id = shared.io.next_number();
        let race = Race {
            waiter,
            service,
            pinned,
            started: shared.io.now,
            tried: Vec::new(),
            has_asked_for_list: false,
            failure: None,
            backoff: Backoff::default(),
        };
        self.by_id.insert(id, race);
        self.try_next(shared, id);
        id
    }

    /// The race has a new waiter. A direct connection would start afresh now, and so profit from a
    /// path that has come back.
    pub(super) fn revive(&mut self, shared: &mut Shared, id: u64) {
        let Some(race) = self.by_id.get_mut(&id) else { return };
        let now = shared.io.now;
        race.started = now;
        if self.attempts.of_race(id).all(|it| now >= self.attempts.stalls_at(it, now)) {
            race.start_over();
            // The oldest attempt stays, since on a slow path it will finish first.
            let stalled: Vec<_> = self.attempts.of_race(id).skip(1).map(|it| it.id).collect();
            stalled.into_iter().for_each(|attempt| self.attempts.cancel(shared, attempt));
            self.try_next(shared, id);
        }
    }

    pub(super) fn timer(&mut self, shared: &mut Shared, id: u64) {
        let now = shared.io.now;
        let stalls_at = self.attempts.of_race(id).map(|it| self.attempts.stalls_at(it, now)).max();
        if let Some(later) = stalls_at.filter(|&at| at > now) {
            return shared.io.set(Timer::Race(id), later);
        }
        let silent = self
            .attempts
            .of_race(id)
            .filter(|it| it.waits_on_controller() && !it.waits_on_server());
        let silent: Vec<_> = silent.map(|it| (it.id, it.controller.enrolment)).collect();
        for &(_, controller) in &silent {
            self.attempts.blame(controller, Refusal::Timeout, now);
        }
        match (self.by_id.get(&id), &silent[..]) {
            // The client would time its own dial out and turn to another member, but our listener
            // has accepted it. One attempt goes on, to learn whether the path is merely slow.
            (Some(race), &[(attempt, _)]) if race.is_to_cluster_member(shared) => {
                let failure =
                    Failure { fault: Refusal::Timeout.into(), controller: race.pinned.clone() };
                self.finish(shared, id, Err(failure));
                self.attempts.cancel_unless_oldest(shared, attempt);
            }
            _ => self.try_next(shared, id),
        }
    }

    /// There is a link again, so races that pause for lack of one need not.
    pub(super) fn linked(&mut self, shared: &mut Shared) {
        for (&id, _) in self.by_id.iter().filter(|(_, race)| race.tried.is_empty()) {
            shared.io.set(Timer::Race(id), shared.io.now);
        }
    }

    pub(super) fn take_referral(
        &mut self,
        shared: &mut Shared,
        x_g: Nonce,
        asked: Moment,
        answer: AnswerResult,
    ) {
        let referred = self.attempts.take_referral(shared, x_g, asked, answer);
        for id in std::mem::take(&mut self.awaiting_list) {
            if let (Some(race), Err(refusal)) = (self.by_id.get_mut(&id), &referred) {
                race.failure.get_or_insert(Failure { fault: (*refusal).into(), controller: None });
            }
            self.try_next(shared, id);
        }
        self.attempts.use_referral(shared, referred);
    }

    /// Follows up on what attempts have come to. Returns the races that are over, and the
    /// controllers that are newly associated.
    pub(super) fn settle(&mut self, shared: &mut Shared) -> (Vec<Finished>, Vec<EnrolmentId>) {
        let mut associated = Vec::new();
        while let Some(outcome) = self.attempts.outcomes.pop_front() {
            match outcome {
                Outcome::Associated(controller) => associated.push(controller),
                Outcome::Accepted { race, attempt } => self.win(shared, race, attempt),
                Outcome::Failed { race: id, failure } => {
                    if let Some(race) = self.by_id.get_mut(&id) {
                        race.failure.get_or_insert(failure);
                        self.try_next(shared, id);
                    }
                }
            }
        }
        self.attempts.ask_for_referrals(shared, !self.awaiting_list.is_empty());
        (std::mem::take(&mut self.finished), associated)
    }

    fn try_next(&mut self, shared: &mut Shared, id: u64) {
        self.awaiting_list.retain(|&waiting| waiting != id);
        let Some(race) = self.by_id.get_mut(&id) else { return };
        let best = race.best(shared, &self.attempts);
        // A new association asks the anchor anyway, so the choice may as well use its order.
        let needs_list = match &best {
            // It may not know yet of a controller that has just begun to offer the service.
            None => {
                race.tried.is_empty()
                    || race.failure.as_ref().is_some_and(|it| {
                        race.pinned.is_none() && it.fault.reason == Refusal::NotOffered
                    })
            }
            Some((_, is_associated)) => !is_associated && race.pinned.is_none(),
        };
        if needs_list && !race.has_asked_for_list {
            race.has_asked_for_list = true;
            self.awaiting_list.push(id);
            // With a controller in mind, a silent anchor must not keep us from those associated.
            let wait =
                if best.is_some() { timing::CONTROLLER_STALL } else { timing::HANDSHAKE_STAGE };
            shared.io.set_after(Timer::Race(id), wait);
        } else if let Some((candidate, _)) = best {
            if !self.attempts.has_room(candidate.controller.enrolment, shared.io.now) {
                return shared.io.set_after(Timer::Race(id), timing::PACING_RETRY);
            }
            race.tried.push(candidate.controller.enrolment);
            self.attempts.start(shared, id, &candidate, race.service.clone(), None);
            shared.io.set_after(Timer::Race(id), timing::CONTROLLER_STALL);
        } else if self.attempts.of_race(id).next().is_none() {
            self.lose(shared, id);
        }
    }

    fn win(&mut self, shared: &mut Shared, id: u64, winner: ConnectionId) {
        if !self.by_id.contains_key(&id) {
            return drop(self.attempts.close(shared, winner));
        }
        let losers = self.attempts.of_race(id).map(|it| it.id).filter(|&it| it != winner);
        for loser in losers.collect::<Vec<_>>() {
            self.attempts.cancel(shared, loser);
        }
        self.finish(shared, id, Ok(winner));
    }

    fn finish(&mut self, shared: &mut Shared, id: u64, result: RaceResult) {
        let Some(Race { waiter, pinned, .. }) = self.by_id.remove(&id) else { return };
        shared.io.cancel(Timer::Race(id));
        self.finished.push(Finished { race: id, waiter, pinned, result });
    }

    /// Every controller has been tried.
    fn lose(&mut self, shared: &mut Shared, id: u64) {
        use Refusal::{BadTicket, ControllerOffline, NoLink, UnknownAssociation};

        let Some(race) = self.by_id.get_mut(&id) else { return };
        let none_fits = match race.service {
            _ if race.pinned.is_some() || shared.controllers.is_empty() => Refusal::NotAllowed,
            Service::OpenFlow => Refusal::NoOpenFlow,
            Service::Stream(_) => Refusal::NotOffered,
            _ => Refusal::NotAllowed,
        };
        let failure = race.failure.take().unwrap_or_else(|| Failure {
            fault: none_fits.into(),
            controller: race.pinned.clone(),
        });
        // A client that names its peer may have others to try, so it is not kept waiting for one.
        let is_away = failure.fault.reason == ControllerOffline
            && race.pinned.is_some()
            && race.service.name().is_some();
        if !is_away
            && matches!(
                failure.fault.reason,
                NoLink | ControllerOffline | BadTicket | UnknownAssociation
            )
            && !matches!(race.service, Service::Renewal | Service::Control)
            && shared.io.now < race.started + timing::STARTING_DAEMONS
        {
            race.start_over();
            shared.io.set_after(Timer::Race(id), race.backoff.next(timing::STARTING_RETRY));
        } else {
            self.finish(shared, id, Err(failure));
        }
    }
}
