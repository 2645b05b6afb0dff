//! The two clocks. Leases and time-outs use only the monotonic one.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use anchor_protocol::{Moment, Refusal};

pub fn now() -> Moment {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed()
}

pub fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Refusal::Timeout))
}

/// A token bucket that goes into debt, so that a whole burst can be charged at once.
#[derive(Debug)]
pub struct Pace {
    per_second: u32,
    burst: Duration,
    paid_until: Moment,
}

impl Pace {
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
        let mut pace = Pace::new(100, second);
        pace.charge(100, 60 * second);
        assert_eq!(pace.delay(60 * second), Duration::ZERO);
        pace.charge(200, 60 * second);
        assert_eq!(pace.delay(60 * second), 2 * second);
        assert_eq!(pace.delay(62 * second), Duration::ZERO);
    }
}
