//! Every wait that decides how an anchor behaves towards etcd, with its reason.
//!
//! None bears on safety. They trade a fast failover against mistaking a slow etcd for a dead one,
//! so those that a long path would break grow with the round trip that is measured.

use std::time::Duration;

/// The shortest lease that etcd grants with its default election timeout. It may grant more.
const MIN_LEASE: Duration = Duration::from_secs(2);
/// Bounds the failover, however slow etcd was when the lease was taken.
const MAX_LEASE: Duration = Duration::from_secs(60);
/// Leaves time to try two other members before the shortest lease runs out.
pub(super) const RENEW_INTERVAL: Duration = Duration::from_millis(400);
/// How often an idle anchor checks that its key is still in the election.
pub(super) const CONFIRM_INTERVAL: Duration = Duration::from_millis(400);
/// How long past its lease an anchor waits for an answer. It rides out most of etcd's own
/// elections, which extend every lease.
pub(super) const ELECTION_GRACE: Duration = Duration::from_secs(1);
/// How often a standby reads the election. Every failover takes up to this much longer.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(150);
/// Keeps requests that fail at once from spinning.
pub(super) const RETRY_DELAY: Duration = Duration::from_millis(100);
/// How long a request may keep failing while etcd otherwise answers, before the anchor steps down.
pub(super) const RETRY_TIMEOUT: Duration = Duration::from_secs(10);
/// etcd checks a password with bcrypt, which may be set to take seconds. A login goes on after the
/// request that needed it has given up, so that a later one finds it done.
pub(super) const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
/// A full etcd needs an operator, and each try at a step writes a whole snapshot.
pub(super) const STEP_RETRY_DELAY: Duration = Duration::from_secs(60);
/// Time enough to carry a token to a new host. Messages and the manual give this figure.
pub(super) const INVITATION_LIFETIME: Duration = Duration::from_secs(3600);
/// Round trips below this change no wait, and the estimate needs something to double.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(25);

/// How much work a request is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// A lease, or a few short keys.
    Small,
    /// A write of the state, or a page of it.
    Large,
}

/// An estimate of how long etcd takes over a small request. Zero until it is measured.
#[derive(Clone, Copy, Default)]
pub struct RoundTrip(Duration);

impl RoundTrip {
    /// It falls at once and at most doubles, so that one stalled request lengthens no lease.
    pub fn record(&mut self, sample: Duration) {
        let ceiling = if self.0.is_zero() { sample } else { 2 * self.0 };
        self.0 = sample.min(ceiling).max(MIN_ROUND_TRIP);
    }

    /// How long one member has a request to itself, before the next is asked too.
    pub fn hedge_delay(self, size: Size) -> Duration {
        let at_least = match size {
            Size::Small => Duration::from_millis(300),
            Size::Large => Duration::from_secs(1),
        };
        at_least.max(2 * self.0)
    }

    /// How long a request waits for any member.
    pub fn timeout(self, size: Size) -> Duration {
        match size {
            // A new connection with TLS and a password takes five round trips, of up to 2 s.
            Size::Small if self.0.is_zero() => Duration::from_secs(10),
            Size::Small => 10 * self.hedge_delay(size),
            // A page of 2 MiB at 300 kbit/s.
            Size::Large => Duration::from_secs(60),
        }
    }

    /// The lease to ask for, in seconds. Changing to another member takes a hedge delay and a
    /// round trip, and one more is to spare.
    pub fn lease_seconds(self) -> i64 {
        (4 * self.0).clamp(MIN_LEASE, MAX_LEASE).as_secs_f64().ceil() as i64
    }

    /// How long a stopping anchor tries to hand over. If etcd does not hear, the lease runs out.
    pub fn resign_timeout(self) -> Duration {
        2 * self.hedge_delay(Size::Small)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lease_after(samples_ms: &[u64]) -> i64 {
        let mut round_trip = RoundTrip::default();
        samples_ms.iter().for_each(|&ms| round_trip.record(Duration::from_millis(ms)));
        round_trip.lease_seconds()
    }

    #[test]
    fn only_an_etcd_that_stays_slow_lengthens_the_lease() {
        assert_eq!(lease_after(&[1, 9000]), 2);
        assert_eq!(lease_after(&[9000, 1]), 2);
        assert_eq!(lease_after(&[500, 500]), 2);
        assert_eq!(lease_after(&[1200, 1200]), 5);
        assert_eq!(lease_after(&[1, 1200, 1200, 1200, 1200, 1200, 1200]), 5);
    }
}
