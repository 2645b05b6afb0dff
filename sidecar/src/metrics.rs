//! A sidecar's metrics.

use std::sync::OnceLock;

use anchor_openflow::TYPE_NAMES;
use anchor_system::metrics::{Metrics, Refusals};
use prometheus::{Gauge, Histogram, IntCounter, IntCounterVec, IntGauge};

pub struct SidecarMetrics {
    pub refusals: Refusals,
    pub handshake_seconds: Histogram,
    pub channels: IntGauge,
    pub channels_ended: IntCounterVec,
    pub associations: IntGauge,
    pub associations_made: IntCounter,
    pub lease_remaining: Gauge,
    pub link_up: IntGauge,
    pub clock_skew: Gauge,
    pub state_writable: IntGauge,
    pub to_controller: Traffic,
    pub to_switch: Traffic,
}

impl SidecarMetrics {
    pub fn new(metrics: &Metrics) -> Self {
        let labels = ["direction", "type"];
        let messages = metrics.counters(
            "anchor_openflow_messages_total",
            "OpenFlow messages relayed.",
            &labels,
        );
        let bytes = metrics.counters(
            "anchor_openflow_bytes_total",
            "Bytes of OpenFlow messages relayed.",
            &labels,
        );
        let traffic = |direction| Traffic {
            direction,
            families: [messages.clone(), bytes.clone()],
            by_type: TYPE_NAMES.iter().map(|_| OnceLock::new()).collect(),
        };

        Self {
            refusals: Refusals::new(metrics),
            handshake_seconds: metrics.handshake_seconds(),
            channels: metrics.gauge("anchor_channels", "Open channels."),
            channels_ended: metrics.counters(
                "anchor_channels_ended_total",
                "Channels that have ended; a clean end has the reason `closed`.",
                &["reason"],
            ),
            associations: metrics
                .gauge("anchor_associations", "Peers with which this sidecar is associated."),
            associations_made: metrics.counter(
                "anchor_associations_made_total",
                "Associations made through the anchor, renewals included.",
            ),
            lease_remaining: metrics.register(Gauge::new(
                "anchor_lease_remaining_seconds",
                "Time left of the shortest lease that has channels; +Inf when there is none.",
            )),
            link_up: metrics
                .gauge("anchor_link_up", "1 while the sidecar has a link to the anchor."),
            clock_skew: metrics.register(Gauge::new(
                "anchor_clock_skew_seconds",
                "This host's wall clock less the anchor's.",
            )),
            state_writable: metrics.state_writable(),
            to_controller: traffic("to_controller"),
            to_switch: traffic("to_switch"),
        }
    }
}

/// One direction's counters. A series appears with the first message of its type.
pub struct Traffic {
    direction: &'static str,
    families: [IntCounterVec; 2],
    by_type: Vec<OnceLock<[IntCounter; 2]>>,
}

impl Traffic {
    pub fn tally(&self) -> Tally<'_> {
        Tally { traffic: self, type_index: 0, messages: 0, bytes: 0 }
    }

    /// Messages and bytes so far.
    pub fn totals(&self) -> (u64, u64) {
        let counters = self.by_type.iter().filter_map(OnceLock::get);
        counters.fold((0, 0), |(messages, bytes), [m, b]| (messages + m.get(), bytes + b.get()))
    }
}

/// Counts a burst, touching the shared counters once for each run of one type.
pub struct Tally<'a> {
    traffic: &'a Traffic,
    type_index: usize,
    messages: u64,
    bytes: u64,
}

impl Tally<'_> {
    #[inline]
    pub fn count(&mut self, header: anchor_openflow::Header) {
        let type_index = anchor_openflow::type_index(header.version, header.kind);
        if type_index != self.type_index {
            self.flush();
            self.type_index = type_index;
        }
        self.messages += 1;
        self.bytes += u64::from(header.length);
    }

    fn flush(&mut self) {
        if self.messages > 0 {
            let Traffic { direction, families, by_type } = self.traffic;
            let labels = [direction, TYPE_NAMES[self.type_index]];
            let [messages, bytes] = by_type[self.type_index].get_or_init(|| {
                families.each_ref().map(|family| family.with_label_values(&labels))
            });
            messages.inc_by(std::mem::take(&mut self.messages));
            bytes.inc_by(std::mem::take(&mut self.bytes));
        }
    }
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        self.flush();
    }
}
