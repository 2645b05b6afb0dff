//! Keeping a crowd of handshakes from filling a thin path.
//!
//! A handshake is some twenty times the size of a direct connection's opening. If many queue on a
//! thin path, the bridges that have a channel wait too long for the controller's HELLO, give up,
//! and start more handshakes, for ever. So while round trips show a queue, only a few run at once.

use std::time::Duration;

use anchor_protocol::Moment;

use crate::timing;

/// This many handshakes are no crowd, and can always run.
const LEAST_WINDOW: usize = 2;

/// How many handshakes may run on one path. As in TCP, a queue halves that, and each handshake that
/// ends without one adds to it.
#[derive(Clone, Copy, Default)]
pub struct Pacing {
    shortest_round_trip: Option<Duration>,
    window: usize,
    halved: Moment,
    until: Moment,
}

impl Pacing {
    /// `None` unless the path has lately had a queue.
    pub fn window(&self, now: Moment) -> Option<usize> {
        (now < self.until).then_some(self.window)
    }

    /// Returns whether the round trip shows a queue. `running` counts the handshakes on the path.
    pub fn observe(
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
            self.until = now + timing::PACING;
        }
        true
    }

    pub fn widen(&mut self) {
        self.window += 1;
    }
}
