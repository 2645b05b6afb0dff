//! Round-trip times and their percentiles.

use std::time::Duration;

/// Messages that travel together share an entry, so a run's worth stays small.
#[derive(Default)]
pub(crate) struct Latencies(Vec<(Duration, u32)>);

impl Latencies {
    pub(crate) fn add(&mut self, latency: Duration, count: u32) {
        self.0.push((latency, count));
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.iter().map(|&(_, count)| u64::from(count)).sum()
    }

    pub(crate) fn percentile_us(&mut self, percent: u64) -> Option<f64> {
        self.0.sort_unstable();
        let rank = (self.count() * percent).div_ceil(100);
        let mut seen = 0;
        self.0.iter().find_map(|&(latency, count)| {
            seen += u64::from(count);
            (seen >= rank).then_some(latency.as_secs_f64() * 1e6)
        })
    }
}

#[test]
fn percentiles_count_messages_and_not_entries() {
    let mut latencies = Latencies::default();
    for (seconds, count) in [(3, 1), (2, 1), (1, 98)] {
        latencies.add(Duration::from_secs(seconds), count);
    }
    assert_eq!([50, 99].map(|percent| latencies.percentile_us(percent)), [Some(1e6), Some(2e6)]);
}
