//! Rate limits.

use std::time::Duration;

use crate::Moment;

/// A token bucket that goes into debt, so that a whole burst can be charged at once.
#[derive(Debug)]
pub struct RateLimiter {
    per_second: u32,
    burst: Duration,
    paid_until: Moment,
}

impl RateLimiter {
    /// `burst` is how far ahead of the rate a sender may run.
    pub fn new(per_second: u32, burst: Duration) -> Self {
        Self { per_second: per_second.max(1), burst, paid_until: Moment::ZERO }
    }

    pub fn charge(&mut self, count: u32, now: Moment) {
        self.paid_until =
            self.paid_until.max(now) + Duration::from_secs(count.into()) / self.per_second;
    }

    /// How long to hold the sender back.
    pub fn delay(&self, now: Moment) -> Duration {
        self.paid_until.saturating_sub(now + self.burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_waits_for_what_exceeds_its_burst_and_saves_nothing_up() {
        let second = Duration::from_secs(1);
        let mut limiter = RateLimiter::new(100, second);
        limiter.charge(100, 60 * second);
        assert_eq!(limiter.delay(60 * second), Duration::ZERO);
        limiter.charge(200, 60 * second);
        assert_eq!(limiter.delay(60 * second), 2 * second);
        assert_eq!(limiter.delay(62 * second), Duration::ZERO);
    }
}
