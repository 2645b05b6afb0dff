//! The anchor's part in named services: what each sidecar says that it offers, and its streams.
//!
//! The sidecars enforce the group's list, which reaches them in a pair's terms.

use std::collections::BTreeMap;

use anchor_protocol::services::Offering;
use anchor_protocol::{EnrolmentId, Refusal, ServiceName};

use crate::report::{DeviceStatus, StreamStatus};
use crate::timing::REFUSAL_INTERVAL;
use crate::{Authority, DeviceLink, EventKind, Now};

impl Authority {
    /// What the device last said that it serves, unless that was OpenFlow alone.
    pub(crate) fn offering(&self, device: EnrolmentId) -> Option<&Offering> {
        self.presence.get(&device)?.offering.as_ref()
    }

    /// Keeps what a heartbeat says, and audits a change.
    pub(crate) fn note_offering(&mut self, link: &DeviceLink, new: Option<Offering>, now: Now) {
        let Some(presence) = self.presence.get_mut(&link.enrolment) else { return };
        if presence.offering == new {
            return;
        }
        let detail = match &new {
            None => "serves OpenFlow alone".into(),
            Some(Offering { openflow: true, offers }) => format!("offers {offers}"),
            Some(Offering { offers, .. }) if offers.is_empty() => "serves no OpenFlow".into(),
            Some(Offering { offers, .. }) => format!("offers {offers}, and serves no OpenFlow"),
        };
        presence.offering = new;
        self.note_news_of(link.enrolment);
        if let Some(entry) = self.registry.get(link.enrolment) {
            let key = (Some(link.handle), EventKind::Offering.label());
            let event = EventKind::Offering.about(entry, detail, now);
            self.audit.record_sparingly(key, REFUSAL_INTERVAL, now, event);
        }
    }

    /// The link's device says that `peer` has asked it for a service that their group forbids.
    pub(crate) fn service_denied(
        &mut self,
        link: &DeviceLink,
        peer: EnrolmentId,
        service: &ServiceName,
        now: Now,
    ) {
        // Only a device that may have a channel with the peer can speak against it.
        let as_switch = self.registry.terms(link.enrolment, peer).map(|terms| terms.switch);
        let as_controller = self.registry.terms(peer, link.enrolment).map(|terms| terms.controller);
        if let Ok(witness) = as_switch.or(as_controller) {
            let what = format!("a stream of {service} with {}", witness.name);
            self.deny(link.handle, peer, Refusal::ServiceDenied, &what, now);
        }
    }

    /// A switch reports its own streams, and is believed only as far as policy allows.
    pub(crate) fn add_streams(&self, devices: &mut BTreeMap<EnrolmentId, DeviceStatus>) {
        for &switch in self.presence.keys() {
            let reported = self.online(switch).and_then(|online| online.heartbeat.streams.as_ref());
            for streams in reported.into_iter().flatten() {
                let terms = self.registry.terms(switch, streams.peer).ok();
                let Some(terms) = terms.filter(|it| it.services.contains(&streams.service)) else {
                    continue;
                };
                for (end, peer) in [(switch, terms.controller), (streams.peer, terms.switch)] {
                    let Some(status) = devices.get_mut(&end) else { continue };
                    status.streams.get_or_insert_default().push(StreamStatus {
                        peer: peer.name,
                        service: streams.service.clone(),
                        count: streams.count,
                    });
                }
            }
        }
        devices.values_mut().filter_map(|it| it.streams.as_mut()).for_each(|it| it.sort());
    }
}
