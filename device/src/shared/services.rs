//! Which channels a pair's terms allow, and what a device tells of its named services.

use std::collections::BTreeMap;

use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::services::{Offering, StreamCount};
use anchor_protocol::{EnrolmentId, Refusal, Service, ServiceName};

use super::{Memo, Shared};
use crate::timing;

/// The streams of one pair, over all services. They take none of the places of its bridges.
pub(crate) const MAX_STREAMS: usize = 256;

impl Shared {
    /// Whether the terms with `peer` allow a stream of `name`, beside `others` that are under way.
    pub(crate) fn check_stream(
        &self,
        peer: EnrolmentId,
        name: &ServiceName,
        others: usize,
    ) -> Result<(), Refusal> {
        let pair = self.pairs.get(peer).ok_or(Refusal::UnknownAssociation)?;
        let records = pair.channels.iter().filter_map(|id| self.channels.get(id));
        let open = records.filter(|it| it.plain.is_some() && it.service.name().is_some());
        if !pair.terms.services.contains(name) {
            Err(Refusal::ServiceDenied)
        } else if name.is_openflow() && pair.terms.dpids.is_empty() {
            Err(Refusal::NoOpenFlow)
        } else if open.count() + others >= MAX_STREAMS {
            Err(Refusal::Overloaded)
        } else {
            Ok(())
        }
    }

    /// The same for a stream that `peer` asks for, to a server of ours. Policy comes first, so a
    /// peer learns nothing of an offer that it may not use.
    pub(crate) fn check_offer(
        &mut self,
        peer: EnrolmentId,
        name: &ServiceName,
        others: usize,
    ) -> Result<(), Refusal> {
        let allowed = self.check_stream(peer, name, others);
        let now = self.io.now;
        if allowed == Err(Refusal::ServiceDenied)
            && let Some(pair) = self.pairs.get_mut(peer).filter(|it| now >= it.next_denial_report)
        {
            // Sparingly, since the anchor charges it to our share and not to the peer's.
            pair.next_denial_report = now + timing::DENIAL_REPORT;
            self.post(Memo::Tell(ToAnchor::ServiceDenied(peer, name.clone())));
        }
        allowed?;
        if self.config.offers.contains(name) { Ok(()) } else { Err(Refusal::NotOffered) }
    }

    /// The channels with `peer` that have proved their association for a stream, and wait.
    pub(crate) fn waiting_streams(&self, peer: EnrolmentId) -> usize {
        let ids = self.pairs.get(peer).into_iter().flat_map(|pair| &pair.channels);
        let records = ids.filter_map(|id| self.channels.get(id));
        records.filter(|it| it.plain.is_none() && matches!(it.service, Service::Stream(_))).count()
    }

    pub(crate) fn offering(&self) -> Option<Offering> {
        let Self { config, .. } = self;
        (!config.has_openflow || !config.offers.is_empty())
            .then(|| Offering { openflow: config.has_openflow, offers: config.offers.clone() })
    }

    pub(crate) fn streams(&self) -> Vec<StreamCount> {
        let mut counts = BTreeMap::<_, u32>::new();
        for record in self.channels.values().filter(|record| record.plain.is_some()) {
            if let Some(name) = record.service.name() {
                *counts.entry((record.peer.enrolment, name)).or_default() += 1;
            }
        }
        let counts = counts.into_iter();
        counts
            .map(|((peer, name), count)| StreamCount { peer, service: name.clone(), count })
            .collect()
    }
}
