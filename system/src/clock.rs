//! The clocks. Leases and time-outs use only the monotonic one.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use anchor_protocol::{Moment, Refusal};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Moment {
    ORIGIN.elapsed()
}

/// A moment as tokio's timers take it.
pub fn instant(moment: Moment) -> tokio::time::Instant {
    (*ORIGIN + moment).into()
}

pub fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

/// Names this boot of the host. A confined process cannot read it, so ask once before that.
pub fn boot_id() -> Option<u64> {
    static ID: LazyLock<Option<u64>> = LazyLock::new(|| {
        let uuid = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        u128::from_str_radix(&uuid.trim().replace('-', ""), 16).ok().map(|id| id as u64)
    });
    *ID
}

/// The time since the host booted, with what it spent suspended. Nobody can set it.
pub fn uptime_ms() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Duration::try_from(time).unwrap_or_default().as_millis() as u64
}

/// The processor time that this thread has used.
pub fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::try_from(time).unwrap_or_default()
}

pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Refusal::Timeout))
}
