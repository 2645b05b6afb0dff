//! The key exchange inside a link or a channel, with which a stolen key heals.
//!
//! 1. The initiator sends its public keys, in an `offer` frame.
//! 2. The responder sends an `answer`. After that frame, both ends mix the secret into the
//!    responder's chain.
//! 3. The initiator sends `confirm`. After that frame, both mix it into the initiator's chain.
//!
//! Each chain moves at a known frame, so traffic need not pause, and the same steps serve again
//! later. Only the first exchange holds traffic back, since the keys before it may have been copied.
//!
//! The secret is `Z` in `docs/protocol.md`, "The key exchange"; `anchor_crypto::exchange` makes it.

use std::time::Duration;

use anchor_crypto::exchange::{self, Offer};
use anchor_crypto::{Digest, Key, Prg};

use crate::{Moment, Refusal};

/// How often a connection that lives on exchanges afresh: within the hour, on any path.
pub const INTERVAL: Duration = Duration::from_secs(55 * 60);

/// A responder answers no sooner than this after its last answer, which bounds what a peer can cost.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(60);

/// The frames of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Offer,
    Answer,
    Confirm,
}

/// A frame to send, and the secret to mix into the sending chain after it.
pub(crate) struct Reply {
    pub message: Message,
    pub body: Vec<u8>,
    pub secret: Option<Key>,
}

/// One end's part in a connection's exchanges.
pub(crate) struct KeyExchange {
    transcript: Digest,
    stage: Stage,
    answered: Option<Moment>,
}

enum Stage {
    OfferAt(Moment),
    OwesOffer(Offer),
    AwaitingAnswer(Offer),
    OwesConfirm(Key),

    AwaitingOffer,
    OwesAnswer(Vec<u8>),
    AwaitingConfirm(Key),

    Failed,
}

impl KeyExchange {
    pub(crate) fn new(is_initiator: bool, transcript: Digest) -> Self {
        let stage = if is_initiator { Stage::OfferAt(Moment::ZERO) } else { Stage::AwaitingOffer };
        Self { transcript, stage, answered: None }
    }

    /// Gives the initiator the keys for its next offer, which have never been sent.
    pub(crate) fn use_offer(&mut self, offer: Offer) {
        if let Stage::OfferAt(_) = self.stage {
            self.stage = Stage::OwesOffer(offer);
        }
    }

    /// Whether a reply is urgent. Only the first answer is, since traffic waits for it.
    pub(crate) fn owes_reply(&self) -> bool {
        matches!(
            (&self.stage, self.answered),
            (Stage::OwesConfirm(_), _) | (Stage::OwesAnswer(_), None)
        )
    }

    /// Returns the secret to mix into the receiving chain now, if the frame brings one.
    pub(crate) fn receive(
        &mut self,
        message: Message,
        body: &[u8],
    ) -> Result<Option<Key>, Refusal> {
        let (stage, secret) = match (std::mem::replace(&mut self.stage, Stage::Failed), message) {
            (Stage::AwaitingOffer, Message::Offer) => (Stage::OwesAnswer(body.into()), None),
            // Step 2, at the initiator: after `answer`, reseed(Z) on the responder's chain.
            (Stage::AwaitingAnswer(offer), Message::Answer) => {
                let secret =
                    offer.finish(body, &self.transcript).map_err(|_| Refusal::Malformed)?;
                (Stage::OwesConfirm(secret.clone()), Some(secret))
            }
            // Step 3, at the responder: after `confirm`, reseed(Z) on the initiator's chain.
            (Stage::AwaitingConfirm(secret), Message::Confirm) => {
                (Stage::AwaitingOffer, Some(secret))
            }
            _ => return Err(Refusal::Malformed),
        };
        self.stage = stage;
        Ok(secret)
    }

    /// The frame that is owed or due, if any.
    pub(crate) fn next(
        &mut self,
        now: Moment,
        prg: impl FnOnce() -> Prg,
    ) -> Result<Option<Reply>, Refusal> {
        let send = |offer: Offer| {
            let body = offer.public().into();
            (
                Stage::AwaitingAnswer(offer),
                Some(Reply { message: Message::Offer, body, secret: None }),
            )
        };
        let (stage, reply) = match std::mem::replace(&mut self.stage, Stage::Failed) {
            // Step 1: `offer`.
            Stage::OfferAt(due) if due <= now => send(Offer::new(&mut prg())),
            Stage::OwesOffer(offer) => send(offer),
            // Step 2: `answer`, and then reseed(Z) on the responder's chain.
            Stage::OwesAnswer(offer)
                if self.answered.is_none_or(|last| now >= last + SHORTEST_INTERVAL) =>
            {
                self.answered = Some(now);
                let answered = exchange::answer(&offer, &self.transcript, &mut prg());
                let (body, secret) = answered.map_err(|_| Refusal::Malformed)?;
                let reply = Reply { message: Message::Answer, body, secret: Some(secret.clone()) };
                (Stage::AwaitingConfirm(secret), Some(reply))
            }
            // Step 3: `confirm`, and then reseed(Z) on the initiator's chain.
            Stage::OwesConfirm(secret) => {
                let reply =
                    Reply { message: Message::Confirm, body: Vec::new(), secret: Some(secret) };
                (Stage::OfferAt(now + INTERVAL), Some(reply))
            }
            waiting => (waiting, None),
        };
        self.stage = stage;
        Ok(reply)
    }
}
