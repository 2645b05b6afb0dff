//! One end of a control connection: a channel whose messages the two sidecars read themselves.

use anchor_protocol::link::LinkCodec;
use anchor_protocol::services::{Control, MAX_CONTROL};
use anchor_protocol::{Moment, Party, RateLimiter, Refusal};

use super::{Frames, Shared};
use crate::io::Io;
use crate::io::connection::{feed, flush};
use crate::io::id::ConnectionId;
use crate::timing;

/// Each message but a probe is about one stream, whose handshake would cost far more.
const MESSAGES_A_SECOND: u32 = 2000;

/// A control connection whose handshake is over.
pub(crate) struct ControlConnection {
    pub id: ConnectionId,
    pub peer: Party,
    /// When a byte last came.
    pub heard: Moment,
    codec: LinkCodec,
    allowance: RateLimiter,
}

impl ControlConnection {
    pub(crate) fn new(id: ConnectionId, peer: Party, frames: Frames, now: Moment) -> Self {
        let codec = LinkCodec::over(frames.sealer, frames.opener, MAX_CONTROL);
        let allowance = RateLimiter::new(MESSAGES_A_SECOND, timing::RATE_BURST);
        Self { id, peer, heard: now, codec, allowance }
    }

    /// The messages that `bytes` complete.
    pub(crate) fn receive(&mut self, io: &mut Io, bytes: &[u8]) -> Result<Vec<Control>, Refusal> {
        self.heard = io.now;
        feed(io, self.id, &mut self.codec, bytes)?;
        let messages = std::iter::from_fn(|| self.codec.receive().transpose());
        let messages = messages.collect::<Result<Vec<_>, _>>()?;
        // By bytes too, or frames that carry no message would be free.
        self.allowance.charge(messages.len().max(bytes.len() / 64) as u32, io.now);
        if self.allowance.delay(io.now).is_zero() { Ok(messages) } else { Err(Refusal::Overloaded) }
    }

    pub(crate) fn send(&mut self, io: &mut Io, message: &Control) {
        self.codec.send(message);
        flush(io, self.id, &mut self.codec);
    }

    pub(crate) fn close(self, shared: &mut Shared, reason: Refusal) {
        tracing::debug!("the control connection with {} has ended: {reason}", self.peer.name);
        if matches!(reason, Refusal::BadFrame | Refusal::Malformed | Refusal::Overloaded) {
            let what = format_args!("the control connection with {} has ended", self.peer.name);
            shared.io.refused(reason, what);
        }
        shared.io.close(self.id);
        shared.remove_channel(self.id);
    }
}
