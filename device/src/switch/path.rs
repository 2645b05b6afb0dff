//! What attempts and channels have shown of the path to one controller: its round trip, whether to
//! avoid it, and how many handshakes it can take.
//!
//! A handshake is some twenty times the size of a direct connection's opening. If many queue on a
//! thin path, the bridges that have a channel wait too long for the controller's HELLO, give up,
//! and start more handshakes, for ever. So while round trips show a queue, only a few run at once.

use std::time::Duration;

use anchor_protocol::{Moment, Refusal};

use crate::timing::{self, RoundTrip};

/// This many handshakes are no crowd, and can always run.
const LEAST_WINDOW: usize = 2;

/// The path to one controller.
#[derive(Clone, Copy, Default)]
pub(super) struct Path {
    pub round_trip: RoundTrip,
    /// The path's own round trip, with no queue and no loss in it.
    pub shortest_round_trip: Option<Duration>,
    pub avoid_until: Moment,
    /// How many handshakes may run until `paced_until`. As in TCP, a queue halves that, and each
    /// handshake that ends without one adds to it.
    pub window: usize,
    halved: Moment,
    paced_until: Moment,
}

impl Path {
    /// Sends the controller to the back of the list for a while, if `reason` speaks against it.
    /// Silence of any kind is [`Refusal::Timeout`].
    pub(super) fn blame(&mut self, reason: Refusal, now: Moment) {
        use Refusal::{BadTicket, ControllerOffline, NoServices, Timeout, UnknownAssociation};
        match reason {
            // The anchor's word was out of date, or the controller would still take a bridge.
            BadTicket | ControllerOffline | UnknownAssociation | NoServices => {}
            Timeout => self.avoid_until = now + timing::AVOID_SILENT,
            _ => self.avoid_until = now + timing::AVOID_REFUSING,
        }
    }

    /// `None` unless the path has lately had a queue.
    pub(super) fn window(&self, now: Moment) -> Option<usize> {
        (now < self.paced_until).then_some(self.window)
    }

    /// Returns whether the round trip shows a queue. `running` counts the handshakes on the path.
    pub(super) fn observe(
        &mut self,
        round_trip: Duration,
        now: Moment,
        running: impl FnOnce() -> usize,
    ) -> bool {
        // It creeps up, so that a path which has become longer does not look full for ever.
        let crept = |shortest: Duration| shortest + shortest / 256 + Duration::from_millis(1);
        let shortest = self.shortest_round_trip.map_or(round_trip, crept).min(round_trip);
        self.shortest_round_trip = Some(shortest);
        if round_trip <= shortest + timing::CONGESTED_DELAY {
            return false;
        }
        let running = running();
        // A round trip that began before the last halving says nothing of the window since.
        if running > LEAST_WINDOW && now >= self.halved + round_trip {
            self.halved = now;
            self.window = (running.min(self.window(now).unwrap_or(running)) / 2).max(LEAST_WINDOW);
            self.paced_until = now + timing::PACING;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_silent_controller_is_avoided_longer_than_one_that_refuses() {
        let avoided_for = |reason| {
            let mut path = Path::default();
            path.blame(reason, Moment::ZERO);
            path.avoid_until
        };
        assert_eq!(avoided_for(Refusal::BadTicket), Duration::ZERO);
        assert_eq!(avoided_for(Refusal::Unreachable), timing::AVOID_REFUSING);
        assert_eq!(avoided_for(Refusal::Timeout), timing::AVOID_SILENT);
    }

    #[test]
    fn a_queue_halves_the_handshakes_once_in_a_round_trip_and_for_a_while() {
        let mut path = Path::default();
        assert!(!path.observe(SECOND / 10, SECOND, || 32));
        assert_eq!(path.window(SECOND), None);
        let windows = [4, 8, 9, 12, 16, 20].map(|half_seconds| {
            let now = half_seconds * SECOND / 2;
            assert!(path.observe(SECOND, now, || 32));
            path.window(now)
        });
        assert_eq!(windows, [16, 8, 8, 4, 2, 2].map(Some));
        assert_eq!(path.window(10 * SECOND + timing::PACING), None);
    }
}
