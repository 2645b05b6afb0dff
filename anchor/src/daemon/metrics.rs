//! The anchor's metrics.

use std::sync::Mutex;

use anchor_system::lock;
use anchor_system::metrics::{Metrics, Refusals};
use prometheus::{Histogram, IntCounter, IntGauge, IntGaugeVec};

use anchor_authority::{Authority, EventKind, Now};

use super::pair_metrics::PairMetrics;

/// What an anchor exports, whether it serves or stands by.
pub(super) struct AnchorMetrics {
    pub refusals: Refusals,
    pub handshake_seconds: Histogram,
    pub serving: IntGauge,
    pub links: IntGaugeVec,
    behind: IntGauge,
    state_writable: IntGauge,
    devices: IntGaugeVec,
    pairs: Mutex<PairMetrics>,
    /// In the order of [`EventKind::ALL`].
    events: Vec<IntCounter>,
}

impl AnchorMetrics {
    pub(super) fn new(metrics: &Metrics) -> Self {
        let links = metrics.gauges("anchor_links", "Open links.", &["kind"]);
        for kind in ["switch", "controller", "manager"] {
            links.with_label_values(&[kind]);
        }
        // Each starts at zero, or `increase` would miss the first event after a takeover.
        let events =
            metrics.counters("anchor_events_total", "Audit events, by kind.", &["kind", "alert"]);
        let events = EventKind::ALL
            .iter()
            .map(|kind| events.with_label_values(&[kind.label(), &kind.is_alert().to_string()]))
            .collect();

        Self {
            refusals: Refusals::new(metrics),
            handshake_seconds: metrics.handshake_seconds(),
            serving: metrics.gauge("anchor_serving", "1 while this anchor is the one that serves."),
            behind: metrics.gauge(
                "anchor_behind",
                "1 while a sidecar has seen a newer roster than this anchor holds.",
            ),
            devices: metrics.gauges("anchor_devices", "Enrolments, by state.", &["state"]),
            pairs: PairMetrics::new(metrics).into(),
            events,
            links,
            state_writable: metrics.state_writable(),
        }
    }

    /// Copies one authority's figures into the metrics, each time it is called.
    pub(super) fn reporter(&self) -> impl FnMut(&Authority, Now) {
        let mut reported = vec![0; EventKind::ALL.len()];
        move |authority, now| {
            self.behind.set(authority.is_behind().into());
            self.state_writable.set(authority.can_store().into());
            for (state, count) in authority.count_devices(now) {
                self.devices.with_label_values(&[&state.to_string()]).set(count);
            }
            lock(&self.pairs).show(authority);
            for (index, &kind) in EventKind::ALL.iter().enumerate() {
                let total = authority.event_total(kind);
                self.events[index].inc_by(total - std::mem::replace(&mut reported[index], total));
            }
        }
    }

    /// Counts a link for as long as the result lives.
    pub(super) fn count_link(&self, kind: &str) -> impl Drop + use<> {
        struct Counted(IntGauge);
        impl Drop for Counted {
            fn drop(&mut self) {
                self.0.dec();
            }
        }
        let gauge = self.links.with_label_values(&[kind]);
        gauge.inc();
        Counted(gauge)
    }
}
