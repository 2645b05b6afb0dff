//! A channel's buffers. A burst passes through scratch space that many channels share, and a
//! channel owns memory only for a message that is half read or half written.

use std::task::{Poll, ready};

use anchor_protocol::frame::{MAX_BODY, OVERHEAD};
use bytes::{Buf, BytesMut};

use super::host::Leg;

const READ_LEN: usize = 64 * 1024;
/// Room in front of a read for the start of a message or frame that an earlier read cut short.
const HEADROOM: usize = 2 * (MAX_BODY + OVERHEAD);

/// Space for one burst. A driver needs one for each thread.
pub struct Scratch {
    input: Vec<u8>,
    output: Vec<u8>,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { input: vec![0; HEADROOM + READ_LEN], output: Vec::new() }
    }
}

impl Scratch {
    /// Space to read one frame's body into, and an empty buffer for the frame.
    pub(super) fn for_one_frame(&mut self) -> (&mut [u8], &mut Vec<u8>) {
        self.output.clear();
        (&mut self.input[..MAX_BODY], &mut self.output)
    }
}

/// Bytes that have been read and not yet used.
pub(super) struct Partial {
    bytes: Vec<u8>,
    /// How many there must be before they are worth looking at.
    wanted: usize,
}

impl Partial {
    /// `bytes` came with the handshake, and are at most `HEADROOM`.
    pub(super) fn new(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), wanted: 1 }
    }

    pub(super) fn holds_bytes(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// Reads once, and gives `process` all that there is, and an empty buffer for its output. It
    /// returns how much it used, and the length of the unit that comes next if it knows.
    /// `Ready(false)` is the end of the stream, clean or not.
    #[inline]
    pub(super) fn poll_read(
        &mut self,
        leg: &mut impl Leg,
        Scratch { input, output }: &mut Scratch,
        process: impl FnOnce(&mut [u8], &mut Vec<u8>) -> (usize, Option<usize>),
    ) -> Poll<bool> {
        let mut end = HEADROOM;
        if self.bytes.len() < self.wanted {
            let count @ 1.. = ready!(leg.read(&mut input[HEADROOM..])) else {
                return Poll::Ready(false);
            };
            end += count;
            if self.bytes.len() + count < self.wanted {
                self.bytes.extend_from_slice(&input[HEADROOM..end]);
                return Poll::Ready(true);
            }
        }
        let all = &mut input[HEADROOM - self.bytes.len()..end];
        all[..self.bytes.len()].copy_from_slice(&self.bytes);
        output.clear();
        let (used, next_len) = process(all, output);
        self.bytes = all[used..].into();
        self.wanted = next_len.unwrap_or(0).max(self.bytes.len() + 1);
        Poll::Ready(true)
    }
}

/// Bytes that the other end has not yet taken.
#[derive(Default)]
pub(super) struct Unwritten(BytesMut);

impl Unwritten {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Writes what it can of `bytes` now, and keeps the rest. Errors wait for `poll_write`.
    #[inline]
    pub(super) fn write_or_keep(&mut self, leg: &mut impl Leg, bytes: &[u8]) {
        if !bytes.is_empty() {
            let written = if let Poll::Ready(written) = leg.write(bytes) { written } else { 0 };
            self.push(&bytes[written..]);
        }
    }

    /// Writes some of the next `limit` bytes, and returns how many. Zero means that the leg is
    /// broken, and that the rest has been dropped.
    pub(super) fn poll_write(&mut self, leg: &mut impl Leg, limit: usize) -> Poll<usize> {
        let written = ready!(leg.write(&self.0[..self.0.len().min(limit)]));
        self.0.advance(written);
        if written == 0 || self.0.is_empty() {
            *self = Self::default();
        }
        Poll::Ready(written)
    }
}
