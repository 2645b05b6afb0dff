//! Frames: a four-byte header and a secretbox, each under the chain's next key.
//!
//! The nonce is the header and a count of the frames so far, so a frame opens only unchanged, in
//! its own place and direction.

use std::time::Duration;

use anchor_crypto::batch::{Batch, KeySource, Protection};
use anchor_crypto::exchange::{ANSWER_LEN, OFFER_LEN, Offer};
use anchor_crypto::secretbox::{NONCE_LEN, TAG_LEN};
use anchor_crypto::{Idvv, KEY_LEN, Key, Prg};

use crate::exchange::{self, KeyExchange, Reply};
use crate::{Moment, Policy, Refusal, Rekey};

const HEADER_LEN: usize = 4;
/// What a frame adds to its body.
pub const OVERHEAD: usize = HEADER_LEN + TAG_LEN;
pub const MAX_BODY: usize = u16::MAX as usize;

const DATA: u8 = 1;
const MORE: u8 = 2;
const ACCEPT: u8 = 3;
const KEEPALIVE: u8 = 4;
const RESEED: u8 = 5;
const CLOSE: u8 = 6;
const PROBE: u8 = 7;
const OFFER: u8 = 8;
const ANSWER: u8 = 9;
const CONFIRM: u8 = 10;
const END: u8 = 11;

/// What one frame carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// Whole OpenFlow messages, bytes of a service's stream, or the end of a link's message.
    Data(&'a [u8]),
    /// The start of a link's message that is too long for one frame.
    More(&'a [u8]),
    /// The controller's sidecar has reached its controller.
    Accept,
    Keepalive,
    /// Asks for a keepalive. Only for a peer that has offered [`crate::Features::QUIET`].
    Probe,
    /// A service's stream has no more bytes in this direction. Frames of other kinds go on.
    End,
    /// The last frame. With no reason it is a clean close, and the other direction may finish.
    Close(Option<Refusal>),
}

#[derive(Clone, Copy)]
struct Header {
    kind: u8,
    steps_key: bool,
    len: usize,
}

impl Header {
    #[inline]
    fn parse([kind, flags, high, low]: [u8; HEADER_LEN]) -> Option<Self> {
        let len = usize::from(u16::from_be_bytes([high, low]));
        let fits = match kind {
            DATA | MORE => len > 0,
            ACCEPT | KEEPALIVE | PROBE | CONFIRM | END => len == 0,
            OFFER => len == OFFER_LEN,
            ANSWER => len == ANSWER_LEN,
            RESEED => len == KEY_LEN,
            CLOSE => len == 1,
            _ => false,
        };
        (fits && flags <= 1).then_some(Self { kind, steps_key: flags == 1, len })
    }

    #[inline]
    fn to_bytes(self) -> [u8; HEADER_LEN] {
        let [high, low] = u16::try_from(self.len).expect("callers keep to MAX_BODY").to_be_bytes();
        [self.kind, self.steps_key.into(), high, low]
    }
}

/// One direction's keys and count.
struct Chain {
    idvv: Idvv,
    protection: Protection,
    /// Whether a key may serve several frames, and so must be held between them.
    shares_keys: bool,
    held: Option<Key>,
    count: u64,
    /// Whether the first key exchange has yet to reach this direction. Only its frames may pass.
    awaits_exchange: bool,
}

impl Chain {
    fn new(idvv: Idvv, policy: &Policy, awaits_exchange: bool) -> Self {
        let shares_keys = matches!(policy.rekey, Rekey::Seconds(_) | Rekey::Session);
        Self {
            idvv,
            protection: policy.protection,
            shares_keys,
            held: None,
            count: 0,
            awaits_exchange,
        }
    }

    /// Adds the frame that starts at offset `at` to the batch.
    #[inline(always)]
    fn schedule(&mut self, batch: &mut Batch, header: Header, at: usize) {
        let mut nonce = [0; NONCE_LEN];
        nonce[..HEADER_LEN].copy_from_slice(&header.to_bytes());
        nonce[HEADER_LEN..][..8].copy_from_slice(&self.count.to_be_bytes());
        self.count += 1;
        if self.shares_keys && header.steps_key {
            self.hold_next_key();
        }
        let key = self.held.as_ref().map_or(KeySource::Next(&mut self.idvv), KeySource::Held);
        batch.push(key, nonce, at + HEADER_LEN, header.len);
    }

    #[cold]
    fn hold_next_key(&mut self) {
        self.held = Some(self.idvv.next_key());
    }

    fn reseed(&mut self, fresh: &[u8]) {
        self.idvv.reseed(fresh);
        self.held = None;
    }

    fn mix(&mut self, exchanged: &Key) {
        self.reseed(exchanged.expose());
        self.awaits_exchange = false;
    }
}

/// The sending half of a link or a channel.
pub struct Sealer {
    chain: Chain,
    rekey: Rekey,
    stepped: Moment,
}

impl Sealer {
    pub(crate) fn new(idvv: Idvv, policy: &Policy, has_exchange: bool, now: Moment) -> Self {
        Self { chain: Chain::new(idvv, policy, has_exchange), rekey: policy.rekey, stepped: now }
    }

    /// While this holds, seal nothing but by [`Self::exchange`]: a listener might have the keys.
    pub fn awaits_exchange(&self) -> bool {
        self.chain.awaits_exchange
    }

    /// Appends the frame of the key exchange that is owed or due, if any. Call it at first, when
    /// [`Opener::owes_reply`], and now and then. `prg` must give randomness that is new each time.
    pub fn exchange(
        &mut self,
        opener: &mut Opener,
        now: Moment,
        prg: impl FnOnce() -> Prg,
        out: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let Some(exchange) = &mut opener.exchange else { return Ok(()) };
        let reply = exchange.next(now, prg);
        opener.owes_reply = exchange.owes_reply();
        if let Some(Reply { message, body, secret }) = reply? {
            let kind = match message {
                exchange::Message::Offer => OFFER,
                exchange::Message::Answer => ANSWER,
                exchange::Message::Confirm => CONFIRM,
            };
            self.seal_one(kind, &body, out);
            secret.iter().for_each(|secret| self.chain.mix(secret));
        }
        Ok(())
    }

    /// Erases a key that has served its duration. Call it about once a second.
    pub fn tick(&mut self, now: Moment) {
        if let Rekey::Seconds(seconds) = self.rekey
            && now.saturating_sub(self.stepped) >= Duration::from_secs(seconds.into())
        {
            self.chain.held = None;
            self.stepped = now;
        }
    }

    /// Appends frames for messages that arrived together, each of 1 to `MAX_BODY` bytes.
    #[inline]
    pub fn seal_messages<'a>(
        &mut self,
        messages: impl Iterator<Item = &'a [u8]>,
        out: &mut Vec<u8>,
    ) {
        let mut batch = Batch::new(self.chain.protection);
        let mut messages = messages.peekable();
        while let Some(message) = messages.next() {
            let at = begin_frame(message, out);
            while self.rekey == Rekey::Burst
                && let Some(next) =
                    messages.next_if(|next| out.len() - at - OVERHEAD + next.len() <= MAX_BODY)
            {
                out.extend_from_slice(next);
            }
            self.end_frame(DATA, at, &mut batch, out);
            if batch.is_full() {
                batch.seal(out);
            }
        }
        batch.seal(out);
    }

    /// The same for `messages` that lie back to back in `run`, which a burst can take in one copy.
    #[inline]
    pub fn seal_run<'a>(
        &mut self,
        run: &[u8],
        messages: impl Iterator<Item = &'a [u8]>,
        out: &mut Vec<u8>,
    ) {
        if self.rekey == Rekey::Burst && (1..=MAX_BODY).contains(&run.len()) {
            self.seal_one(DATA, run, out);
        } else {
            self.seal_messages(messages, out);
        }
    }

    pub fn seal(&mut self, frame: Frame<'_>, out: &mut Vec<u8>) {
        match frame {
            Frame::Data(body) => self.seal_one(DATA, body, out),
            Frame::More(body) => self.seal_one(MORE, body, out),
            Frame::Accept => self.seal_one(ACCEPT, &[], out),
            Frame::Keepalive => self.seal_one(KEEPALIVE, &[], out),
            Frame::Probe => self.seal_one(PROBE, &[], out),
            Frame::End => self.seal_one(END, &[], out),
            Frame::Close(reason) => self.seal_one(CLOSE, &[reason.map_or(0, |r| r as u8)], out),
        }
    }

    /// Mixes `fresh` into this direction's chain at both ends. A session's one key stays.
    pub fn reseed(&mut self, fresh: &Key, out: &mut Vec<u8>) {
        if self.rekey != Rekey::Session {
            self.seal_one(RESEED, fresh.expose(), out);
            self.chain.reseed(fresh.expose());
        }
    }

    fn seal_one(&mut self, kind: u8, body: &[u8], out: &mut Vec<u8>) {
        let mut batch = Batch::new(self.chain.protection);
        let at = begin_frame(body, out);
        self.end_frame(kind, at, &mut batch, out);
        batch.seal(out);
    }

    #[inline(always)]
    fn end_frame(&mut self, kind: u8, at: usize, batch: &mut Batch, out: &mut [u8]) {
        let header =
            Header { kind, steps_key: self.chain.held.is_none(), len: out.len() - at - OVERHEAD };
        out[at..][..HEADER_LEN].copy_from_slice(&header.to_bytes());
        self.chain.schedule(batch, header, at);
    }
}

#[inline]
fn begin_frame(body: &[u8], out: &mut Vec<u8>) -> usize {
    let at = out.len();
    out.extend_from_slice(&[0; OVERHEAD]);
    out.extend_from_slice(body);
    at
}

fn announces(kind: u8, mut input: &[u8]) -> bool {
    while let Some(header) = input.first_chunk().copied().and_then(Header::parse) {
        if header.kind == kind {
            return true;
        }
        input = input.get(OVERHEAD + header.len..).unwrap_or_default();
    }
    false
}

/// The receiving half of a link or a channel.
pub struct Opener {
    chain: Chain,
    /// Set by a close or a fault, after which nothing opens.
    ended: bool,
    exchange: Option<Box<KeyExchange>>,
    /// What `exchange` last said. Asking it for every message would cost a cache miss.
    owes_reply: bool,
}

impl Opener {
    pub(crate) fn new(idvv: Idvv, policy: &Policy, exchange: Option<KeyExchange>) -> Self {
        let chain = Chain::new(idvv, policy, exchange.is_some());
        let owes_reply = exchange.as_ref().is_some_and(KeyExchange::owes_reply);
        Self { chain, ended: false, exchange: exchange.map(Box::new), owes_reply }
    }

    /// Spares the initiator's [`Sealer::exchange`] the making of its keys.
    pub fn use_offer(&mut self, offer: Offer) {
        if let Some(exchange) = &mut self.exchange {
            exchange.use_offer(offer);
        }
    }

    /// Whether a frame has come to which [`Sealer::exchange`] must reply.
    #[inline]
    pub fn owes_reply(&self) -> bool {
        self.owes_reply
    }

    /// The length of the frame that `input` starts with, once its header is there.
    pub fn frame_len(input: &[u8]) -> Result<Option<usize>, Refusal> {
        let header =
            input.first_chunk().map(|header| Header::parse(*header).ok_or(Refusal::BadFrame));
        Ok(header.transpose()?.map(|header| OVERHEAD + header.len))
    }

    /// Whether a header in `input` announces data. A hint, since no frame is opened.
    pub fn announces_data(input: &[u8]) -> bool {
        announces(DATA, input)
    }

    /// The same for a close.
    pub fn announces_close(input: &[u8]) -> bool {
        announces(CLOSE, input)
    }

    /// Opens the whole frames at the start of `input`, in place, and returns their length. Every
    /// frame before a fault is delivered, and none after it.
    #[inline]
    pub fn open(
        &mut self,
        input: &mut [u8],
        mut deliver: impl FnMut(Frame<'_>) -> Result<(), Refusal>,
    ) -> Result<usize, Refusal> {
        let mut batch = Batch::new(self.chain.protection);
        let mut start = 0;
        loop {
            let result = self.open_batch(&mut batch, &mut input[start..], &mut deliver);
            match result.inspect_err(|_| self.ended = true)? {
                0 => return Ok(start),
                used => start += used,
            }
        }
    }

    #[inline]
    fn open_batch(
        &mut self,
        batch: &mut Batch,
        input: &mut [u8],
        deliver: &mut impl FnMut(Frame<'_>) -> Result<(), Refusal>,
    ) -> Result<usize, Refusal> {
        let mut end = 0;
        while !batch.is_full()
            && let Some(bytes) = input[end..].first_chunk()
        {
            let valid =
                |header: &Header| !self.ended && (header.steps_key || self.chain.held.is_some());
            let header = match Header::parse(*bytes).filter(valid) {
                Some(header) if input.len() - end >= OVERHEAD + header.len => header,
                None if end == 0 => return Err(Refusal::BadFrame),
                _ => break,
            };
            self.chain.schedule(batch, header, end);
            end += OVERHEAD + header.len;
            if matches!(header.kind, RESEED | CLOSE | ANSWER | CONFIRM) {
                // What follows depends on this frame's contents.
                break;
            }
        }
        let genuine = batch.open(input);
        let mut at = 0;
        for _ in 0..genuine {
            let len = usize::from(u16::from_be_bytes([input[at + 2], input[at + 3]]));
            let body = &input[at + OVERHEAD..][..len];
            let frame = match input[at] {
                kind @ (OFFER | ANSWER | CONFIRM) => {
                    self.take_exchange(kind, body)?;
                    None
                }
                _ if self.chain.awaits_exchange => return Err(Refusal::Malformed),
                DATA => Some(Frame::Data(body)),
                MORE => Some(Frame::More(body)),
                ACCEPT => Some(Frame::Accept),
                PROBE => Some(Frame::Probe),
                END => Some(Frame::End),
                RESEED => {
                    self.chain.reseed(body);
                    None
                }
                CLOSE => {
                    self.ended = true;
                    Some(Frame::Close((body[0] != 0).then(|| Refusal::from_code(body[0]))))
                }
                _ => Some(Frame::Keepalive),
            };
            // With one call to it, `deliver` is compiled into this loop.
            if let Some(frame) = frame {
                deliver(frame)?;
            }
            at += OVERHEAD + len;
        }
        if at == end { Ok(end) } else { Err(Refusal::BadFrame) }
    }

    #[cold]
    fn take_exchange(&mut self, kind: u8, body: &[u8]) -> Result<(), Refusal> {
        let message = match kind {
            OFFER => exchange::Message::Offer,
            ANSWER => exchange::Message::Answer,
            _ => exchange::Message::Confirm,
        };
        let exchange = self.exchange.as_mut().ok_or(Refusal::Malformed)?;
        let secret = exchange.receive(message, body);
        self.owes_reply = exchange.owes_reply();
        secret?.iter().for_each(|secret| self.chain.mix(secret));
        Ok(())
    }
}
