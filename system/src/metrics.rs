//! Declaring metrics, and the record of refusals that both daemons keep.

use std::collections::HashMap;
use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

use anchor_protocol::{Moment, Refusal};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

use crate::{clock, lock};

const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// A daemon's Prometheus registry, with shorthands that make and register a series.
#[derive(Clone, Default)]
pub struct Metrics(Registry);

impl Metrics {
    pub fn registry(&self) -> Registry {
        self.0.clone()
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.register(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.register(IntGauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.register(IntGaugeVec::new(Opts::new(name, help), labels))
    }

    pub fn state_writable(&self) -> IntGauge {
        let gauge =
            self.gauge("anchor_state_writable", "0 while the last write of state has failed.");
        gauge.set(1);
        gauge
    }

    pub fn handshake_seconds(&self) -> Histogram {
        let buckets = vec![0.0002, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0];
        let options = HistogramOpts::new(
            "anchor_handshake_seconds",
            "Time from a new connection to its open link or channel.",
        );
        self.register(Histogram::with_opts(options.buckets(buckets)))
    }

    pub fn register<T: Collector + Clone + 'static>(&self, metric: prometheus::Result<T>) -> T {
        let registered =
            metric.and_then(|metric| self.0.register(Box::new(metric.clone())).map(|()| metric));
        registered.expect("metric names are constants, valid and distinct")
    }
}

/// Counts every refusal, and logs at most one a second for each reason.
pub struct Refusals {
    counters: IntCounterVec,
    logged: Mutex<HashMap<Refusal, Logged>>,
}

#[derive(Default)]
struct Logged {
    next_due: Moment,
    unlogged: u64,
    case: String,
}

impl Refusals {
    pub fn new(metrics: &Metrics) -> Self {
        let help = "Connections, requests and channels that were refused or ended by a fault.";
        let counters = metrics.counters("anchor_refusals_total", help, &["reason"]);
        for refusal in Refusal::ALL {
            // A series that starts at zero lets `rate` see its first increase.
            counters.with_label_values(&[refusal.label()]);
        }
        Self { counters, logged: Mutex::default() }
    }

    pub fn record(&self, refusal: Refusal, what: fmt::Arguments<'_>) {
        self.counters.with_label_values(&[refusal.label()]).inc();
        let now = clock::now();
        let unlogged = {
            let mut logged = lock(&self.logged);
            let Logged { next_due: due, unlogged, case } = logged.entry(refusal).or_default();
            if now < *due {
                *unlogged += 1;
                return;
            }
            *due = now + LOG_INTERVAL;
            *case = what.to_string();
            std::mem::take(unlogged)
        };
        tracing::warn!(
            reason = refusal.label(),
            unlogged = (unlogged > 0).then_some(unlogged),
            "{what}: {refusal}"
        );
    }

    /// The reasons logged within `window`, each with its last case; the latest first.
    pub fn within(&self, window: Duration) -> Vec<(Refusal, String)> {
        let logged = lock(&self.logged);
        let now = clock::now();
        let mut recent: Vec<_> =
            logged.iter().filter(|(_, it)| now + LOG_INTERVAL < it.next_due + window).collect();
        recent.sort_by_key(|(_, it)| std::cmp::Reverse(it.next_due));
        recent.into_iter().map(|(&refusal, it)| (refusal, it.case.clone())).collect()
    }
}
