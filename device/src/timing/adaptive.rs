//! The waits that follow what a path has shown.

use std::time::Duration;

use super::{FIRST_RETRY, LONGEST_STALL, STALL_ROUND_TRIPS};

/// The round trip seen on one path.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RoundTrip(Duration);

impl RoundTrip {
    /// A slower sample counts at once, and a faster one by half.
    pub(crate) fn observe(&mut self, sample: Duration) {
        self.0 = sample.max((self.0 + sample) / 2);
    }

    pub(crate) fn estimate(self) -> Duration {
        self.0
    }

    /// How long the path may be quiet before it counts as stalled.
    pub(crate) fn stall(self, least: Duration) -> Duration {
        (self.0 * STALL_ROUND_TRIPS).min(LONGEST_STALL).max(least)
    }
}

/// Pauses that double.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(FIRST_RETRY)
    }
}

impl Backoff {
    pub(crate) fn next(&mut self, longest: Duration) -> Duration {
        let pause = self.0.min(longest);
        self.0 = pause * 2;
        pause
    }
}
