//! A sidecar's metrics.

use std::sync::OnceLock;

use anchor_device::Status;
use anchor_device::channel::Direction;
use anchor_openflow::TYPE_NAMES;
use anchor_protocol::{Refusal, ServiceName};
use anchor_system::metrics::{Metrics, Refusals};
use prometheus::{Gauge, Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

/// The series that a sidecar exports.
pub struct SidecarMetrics {
    pub refusals: Refusals,
    pub handshake_seconds: Histogram,
    pub channels: IntGauge,
    channels_with_exchange: IntGauge,
    pub channels_ended: IntCounterVec,
    pub associations: IntGauge,
    pub associations_made: IntCounter,
    pub lease_remaining: Gauge,
    pub link_up: IntGauge,
    pub clock_skew: Gauge,
    pub state_writable: IntGauge,
    streams: IntGaugeVec,
    streams_ended: IntCounterVec,
    service_bytes: IntCounterVec,
    to_controller: Traffic,
    to_switch: Traffic,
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
            channels_with_exchange: metrics.gauge(
                "anchor_channels_with_exchange",
                "Open channels whose keys have the key exchange mixed in.",
            ),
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
            streams: metrics.gauges(
                "anchor_service_streams",
                "Open streams of a named service.",
                &["service"],
            ),
            streams_ended: metrics.counters(
                "anchor_service_streams_ended_total",
                "Streams that have ended; a clean end has the reason `closed`.",
                &["service", "reason"],
            ),
            service_bytes: metrics.counters(
                "anchor_service_bytes_total",
                "Bytes of a named service's streams relayed.",
                &["service", "direction"],
            ),
            to_controller: traffic("to_controller"),
            to_switch: traffic("to_switch"),
        }
    }

    #[inline]
    pub fn traffic(&self, direction: Direction) -> &Traffic {
        match direction {
            Direction::ToController => &self.to_controller,
            Direction::ToSwitch => &self.to_switch,
        }
    }

    /// Starts each service's series at zero, so that `rate` sees their first increase.
    pub fn declare_services(&self, metrics: &Metrics, names: &[&ServiceName], has_openflow: bool) {
        for name in names {
            self.streams.with_label_values(&[name.as_str()]);
            self.streams_ended.with_label_values(&[name.as_str(), "closed"]);
            self.service_bytes(name);
        }
        if !has_openflow {
            // Or the alert for a sidecar with no channel would never stop.
            let _ = metrics.registry().unregister(Box::new(self.channels.clone()));
        }
    }

    pub fn stream_opened(&self, service: &ServiceName) {
        self.streams.with_label_values(&[service.as_str()]).inc();
    }

    pub fn stream_ended(&self, service: &ServiceName, reason: Option<Refusal>) {
        self.streams.with_label_values(&[service.as_str()]).dec();
        let reason = reason.map_or("closed", Refusal::label);
        self.streams_ended.with_label_values(&[service.as_str(), reason]).inc();
    }

    /// In the order of [`Direction`].
    pub fn service_bytes(&self, service: &ServiceName) -> [IntCounter; 2] {
        [&self.to_controller, &self.to_switch]
            .map(|way| self.service_bytes.with_label_values(&[service.as_str(), way.direction]))
    }

    pub fn show(&self, status: &Status) {
        self.link_up.set(status.is_linked.into());
        self.channels_with_exchange.set(status.channels_with_exchange as i64);
        self.associations.set(status.pairs as i64);
        self.lease_remaining
            .set(status.shortest_lease.map_or(f64::INFINITY, |left| left.as_secs_f64()));
    }
}

/// One direction's counters. A series appears with the first message of its type.
pub struct Traffic {
    direction: &'static str,
    families: [IntCounterVec; 2],
    by_type: Vec<OnceLock<[IntCounter; 2]>>,
}

impl Traffic {
    /// Counts a run of messages of one type.
    #[inline]
    pub fn count(&self, type_index: usize, messages: u64, bytes: u64) {
        let [message_counter, byte_counter] = self.by_type[type_index].get_or_init(|| {
            let labels = [self.direction, TYPE_NAMES[type_index]];
            self.families.each_ref().map(|family| family.with_label_values(&labels))
        });
        message_counter.inc_by(messages);
        byte_counter.inc_by(bytes);
    }
}
