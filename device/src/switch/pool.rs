//! Which waiting bridge gets which channel.
//!
//! Races are run for the pool, and not for one bridge, so no work is lost when a bridge gives up.
//! The pool keeps a race or a ready channel for each bridge that waits, and for each that has just
//! left and will be back. A ready channel goes to the bridge that has waited longest, but never to one
//! that has no time left to use it.

use std::collections::VecDeque;
use std::time::Duration;

use anchor_protocol::{Moment, Name, Service};

use super::attempt::Attempt;
use super::races::{Races, Waiter};
use crate::io::Timer;
use crate::io::id::ConnectionId;
use crate::shared::Shared;
use crate::timing;

/// The bridges that wait for one pinned controller, or for the best, and the channels made for them.
#[derive(Default)]
pub(super) struct Pool {
    /// With the time at which each connected, the oldest first.
    waiting: Vec<(ConnectionId, Moment)>,
    /// For each bridge that will be back, until when it is expected. Nothing tells them apart.
    expected: VecDeque<Moment>,
    races: VecDeque<u64>,
    /// Attempts that a controller has accepted.
    ready: Vec<ConnectionId>,
}

impl Pool {
    /// Call [`Self::serve`] afterwards.
    pub(super) fn join(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        bridge: ConnectionId,
        connected: Moment,
    ) {
        self.expected.pop_front();
        self.waiting.push((bridge, connected));
        // The bridge counts on a race that was run for an earlier one, and that may have stalled.
        if self.ready.len() < self.waiting.len()
            && !self.is_short()
            && let Some(race) = self.races.pop_front()
        {
            self.races.push_back(race);
            races.revive(shared, race);
        }
    }

    pub(super) fn leave(&mut self, bridge: ConnectionId) {
        self.waiting.retain(|&(waiting, _)| waiting != bridge);
    }

    /// A bridge has left, and its next connection should find a channel ready.
    pub(super) fn expect_return(&mut self, now: Moment) {
        self.expected.push_back(now + timing::BRIDGE_RETURNS);
    }

    /// Takes a race's outcome. After a lost race, returns the bridge that is left without one.
    pub(super) fn finished(
        &mut self,
        race: u64,
        winner: Option<ConnectionId>,
    ) -> Option<ConnectionId> {
        self.races.retain(|&running| running != race);
        self.ready.extend(winner);
        if self.races.len() + self.ready.len() < self.waiting.len() {
            return self.waiting.first().map(|&(bridge, _)| bridge);
        }
        if self.is_short() {
            self.expected.pop_front();
        }
        None
    }

    /// Starts the races that are lacking, and returns the next bridge that gets a channel.
    pub(super) fn serve(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        pinned: &Option<Name>,
    ) -> Option<(ConnectionId, Attempt)> {
        self.ready.retain(|&ready| races.attempts.get(ready).is_some());
        let now = shared.io.now;
        self.expected.retain(|&until| now < until);
        while self.is_short() {
            self.races.push_back(races.start(
                shared,
                Waiter::Bridges,
                Service::OpenFlow,
                pinned.clone(),
            ));
        }
        for (channel, attempt) in
            self.ready.iter().filter_map(|&id| races.attempts.get(id)).enumerate()
        {
            // A bridge needs the controller's HELLO, which may come only in answer to its own.
            let path = races.attempts.path(attempt.controller.enrolment);
            let needed = path.shortest_round_trip.filter(|_| !attempt.has_heard());
            for (bridge, &(_, connected)) in self.waiting.iter().enumerate() {
                match needed.and_then(|it| gives_up_within(it, now - connected)) {
                    Some(limit) => shared.io.set_no_later(Timer::Bridges, connected + limit),
                    None => {
                        let attempt = races.attempts.take(self.ready.remove(channel))?;
                        return Some((self.waiting.remove(bridge).0, attempt));
                    }
                }
            }
        }
        // A controller hangs up on a channel that stays mute, and a later bridge must not get that.
        let has_closed = |id: &mut _| races.attempts.get(*id).is_some_and(Attempt::has_heard_close);
        for closed in self.ready.extract_if(.., has_closed).collect::<Vec<_>>() {
            races.attempts.close(shared, closed);
            self.expected.pop_front();
        }
        None
    }

    fn is_short(&self) -> bool {
        self.races.len() + self.ready.len() < self.waiting.len() + self.expected.len()
    }
}

/// If a bridge that has `waited` this long may give up within `needed`, the wait after which it is
/// known to have stayed. One that has just come has all the time that it will ever have.
fn gives_up_within(needed: Duration, waited: Duration) -> Option<Duration> {
    let next =
        timing::BRIDGE_PATIENCE.into_iter().find(|&it| waited < it + timing::BRIDGE_LEAVES)?;
    let has_just_come = waited < timing::BRIDGE_SPEAKS + timing::BRIDGE_LEAVES;
    (next < waited + needed && !has_just_come).then_some(next + timing::BRIDGE_LEAVES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bridge_is_held_back_only_within_a_round_trip_of_a_time_at_which_it_may_give_up() {
        let ms = Duration::from_millis;
        let held_until = |needed, waited| gives_up_within(ms(needed), ms(waited));
        let past = |limit| Some(ms(limit) + timing::BRIDGE_LEAVES);
        assert_eq!([0, 700].map(|waited| held_until(300, waited)), [None; 2]);
        assert_eq!([701, 1000].map(|waited| held_until(300, waited)), [past(1000); 2]);
        assert_eq!(held_until(300, 1200), None);
        assert_eq!([0, 200].map(|waited| held_until(1900, waited)), [None, past(1000)]);
        assert_eq!(held_until(1900, 6500), past(8000));
        assert_eq!(held_until(1900, 8500), None, "no later limit is known");
    }
}
