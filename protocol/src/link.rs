//! A link's messages, carried in frames with a key each. They hold keys, so every buffer of plain
//! text wipes.

use std::collections::VecDeque;

use anchor_crypto::{Prg, SecretBytes};
use bytes::{Buf, Bytes, BytesMut};

use crate::codec::{Readable, Undecodable, Value, decode, encode};
use crate::frame::{Frame, MAX_BODY, OVERHEAD, Opener, Sealer};
use crate::handshake::Session;
use crate::{Moment, Policy, Refusal};

/// The longest message from a device to the anchor.
pub const MAX_FROM_DEVICE: usize = 64 * 1024;
/// The longest message from the anchor to a device.
pub const MAX_TO_DEVICE: usize = 2 * 1024 * 1024;
/// The longest message between a manager and the anchor.
pub const MAX_MANAGER: usize = 128 * 1024 * 1024;

/// One end of a link, without its socket: messages in and sealed bytes out, and the reverse.
pub struct LinkCodec {
    sealer: Sealer,
    opener: Opener,
    limit: usize,
    unopened: SecretBytes,
    partial: SecretBytes,
    received: VecDeque<SecretBytes>,
    outgoing: BytesMut,
    /// Messages that wait for the first key exchange.
    held: Vec<SecretBytes>,
}

impl LinkCodec {
    /// `limit` is the longest message that the peer may send.
    pub fn new(session: Session, limit: usize) -> Self {
        let (sealer, opener) = session.into_frames(&Policy::default(), Moment::ZERO);
        Self::over(sealer, opener, limit)
    }

    /// The same on frames that are in use already.
    pub fn over(sealer: Sealer, opener: Opener, limit: usize) -> Self {
        Self {
            sealer,
            opener,
            limit,
            unopened: SecretBytes::default(),
            partial: SecretBytes::default(),
            received: VecDeque::new(),
            outgoing: BytesMut::new(),
            held: Vec::new(),
        }
    }

    /// Does what the key exchange needs now. Call it at first, after each `feed`, and now and then.
    /// `prg` must give randomness that is new each time.
    pub fn exchange(&mut self, now: Moment, prg: impl FnOnce() -> Prg) -> Result<(), Refusal> {
        let mut frame = Vec::new();
        self.sealer.exchange(&mut self.opener, now, prg, &mut frame)?;
        self.outgoing.extend_from_slice(&frame);
        if !self.sealer.awaits_exchange() {
            std::mem::take(&mut self.held).iter().for_each(|message| self.seal(message));
        }
        Ok(())
    }

    /// Whether a message waits for the peer's part of the first key exchange.
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn send(&mut self, message: &impl Value) {
        let bytes = encode(message);
        if self.sealer.awaits_exchange() { self.held.push(bytes) } else { self.seal(&bytes) }
    }

    fn seal(&mut self, bytes: &[u8]) {
        // With room made first, no reallocation can copy a body before it is sealed.
        let mut sealed =
            Vec::with_capacity(bytes.len() + OVERHEAD * bytes.len().div_ceil(MAX_BODY));
        let mut chunks = bytes.chunks(MAX_BODY).peekable();
        while let Some(chunk) = chunks.next() {
            let frame =
                if chunks.peek().is_some() { Frame::More(chunk) } else { Frame::Data(chunk) };
            self.sealer.seal(frame, &mut sealed);
        }
        // Into an empty queue, this moves the buffer and copies nothing.
        self.outgoing.unsplit(Bytes::from(sealed).into());
    }

    /// The bytes that wait to be written.
    pub fn outgoing(&self) -> &[u8] {
        &self.outgoing
    }

    pub fn mark_sent(&mut self, count: usize) {
        self.outgoing.advance(count);
        if self.outgoing.is_empty() {
            // An idle link keeps no buffer.
            self.outgoing = BytesMut::new();
        }
    }

    /// Takes bytes from the peer. Drain `receive` before feeding more.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        self.unopened.extend(bytes);
        let used = self.opener.open(&mut self.unopened, |frame| {
            let (Frame::Data(body) | Frame::More(body)) = frame else {
                return if frame == Frame::Keepalive { Ok(()) } else { Err(Refusal::Malformed) };
            };
            if self.partial.len() + body.len() > self.limit {
                return Err(Refusal::Malformed);
            }
            self.partial.extend(body);
            if matches!(frame, Frame::Data(_)) {
                self.received.push_back(std::mem::take(&mut self.partial));
            }
            Ok(())
        })?;
        self.unopened.consume(used);
        Ok(())
    }

    /// The next message, passing over kinds that only a later release knows.
    pub fn receive<T: Readable>(&mut self) -> Result<Option<T>, Refusal> {
        while let Some(bytes) = self.received.pop_front() {
            match decode(&bytes) {
                Ok(message) => return Ok(Some(message)),
                Err(Undecodable::Newer) => {}
                Err(Undecodable::Malformed) => return Err(Refusal::Malformed),
            }
        }
        Ok(None)
    }
}
