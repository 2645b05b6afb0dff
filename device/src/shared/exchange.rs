//! Which channels get the key exchange, and noticing a peer that stops using it.

use anchor_crypto::exchange::Offer;
use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::{Exchange, Features, Party, Policy, Refusal, Service};

use super::{Memo, Shared};
use crate::io::Timer;
use crate::io::id::ConnectionId;
use crate::timing;

/// More peers than one anchor can have. A revoked one is forgotten.
const MAX_REMEMBERED: usize = 128 * 1024;

impl Shared {
    /// Makes a switch's keys for the exchange while its hello is on the way, when it has nothing
    /// else to do. A failed attempt leaves them unsent for the next, so an impostor wastes none.
    pub(crate) fn prepare_exchange(&mut self) {
        self.unsent_offer.get_or_insert_with(|| (Offer::new(&mut self.io.prg()), self.io.now));
    }

    /// Those keys, unless they are so old that a copy of this process's memory may have them.
    pub(crate) fn take_unsent_offer(&mut self) -> Option<Offer> {
        self.io.cancel(Timer::PrepareExchange);
        let (offer, made) = self.unsent_offer.take()?;
        (self.io.now < made + timing::HANDSHAKE_STAGE).then_some(offer)
    }

    /// What to offer in a handshake with a peer. A renewal carries no secret, so needs no exchange.
    pub(crate) fn features_for(&self, service: &Service, policy: &Policy) -> Features {
        match *service != Service::Renewal && policy.exchange != Exchange::None {
            true => self.config.features,
            false => self.config.features.without(Features::EXCHANGE),
        }
    }

    /// Holds a new channel, other than a renewal, to its group's policy.
    pub(crate) fn check_exchange(&mut self, channel: ConnectionId) -> Result<(), Refusal> {
        let record = self.channels.get(&channel).ok_or(Refusal::UnknownAssociation)?;
        let pair = self.pairs.get(record.peer.enrolment).ok_or(Refusal::UnknownAssociation)?;
        let wanted = pair.terms.policy.exchange;
        let has_exchange = record.has_exchange;
        let peer = record.peer.clone();
        if wanted != Exchange::None {
            self.note_exchange(Some(&peer), has_exchange);
        }
        if wanted == Exchange::Hybrid && !has_exchange { Err(Refusal::NoExchange) } else { Ok(()) }
    }

    /// Raises an alert if `peer`, or with `None` the anchor, has used the exchange and now does not.
    /// It refuses nothing, since an honest peer's release may have been rolled back.
    pub(crate) fn note_exchange(&mut self, peer: Option<&Party>, has_exchange: bool) {
        let id = peer.map(|peer| peer.enrolment);
        if has_exchange {
            if self.exchanging.len() < MAX_REMEMBERED && self.exchanging.insert(id) {
                self.save_soon();
            }
        } else if self.exchanging.remove(&id) {
            self.save_soon();
            let name = peer.map_or("the anchor", |peer| peer.name.as_str());
            self.io.refused(Refusal::ExchangeStopped, format_args!("{name} is suspect"));
            id.into_iter().for_each(|id| self.post(Memo::Tell(ToAnchor::ExchangeStopped(id))));
        }
    }
}
