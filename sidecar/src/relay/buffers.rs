//! The relay's buffers. A burst passes through its thread's scratch space, and a channel owns
//! memory only for a message that is half read or half written.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anchor_protocol::frame::{MAX_BODY, OVERHEAD};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const READ_LEN: usize = 64 * 1024;
/// Room in front of a read for the start of a message or frame that an earlier read cut short.
const HEADROOM: usize = 2 * (MAX_BODY + OVERHEAD);

struct Scratch {
    input: Vec<u8>,
    output: Vec<u8>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::new(Scratch { input: vec![0; HEADROOM + READ_LEN], output: Vec::new() });
}

/// Bytes that have been read and not yet used.
pub struct Unread {
    bytes: Vec<u8>,
    /// How many there must be before they are worth looking at.
    wanted: usize,
}

impl Unread {
    /// `bytes` came with the handshake, and are at most `HEADROOM`.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, wanted: 1 }
    }

    /// Reads once, and gives `process` all that there is, and an empty buffer for its output. It
    /// returns how much it used, and the length of the unit that comes next if it knows.
    /// `Ready(false)` is the end of the stream, clean or not.
    #[inline]
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        reader: &mut (impl AsyncRead + Unpin),
        process: impl FnOnce(&mut Context<'_>, &mut [u8], &mut Vec<u8>) -> (usize, Option<usize>),
    ) -> Poll<bool> {
        SCRATCH.with_borrow_mut(|Scratch { input, output }| {
            let mut end = HEADROOM;
            if self.bytes.len() < self.wanted {
                let mut buffer = ReadBuf::new(&mut input[HEADROOM..]);
                if ready!(Pin::new(reader).poll_read(cx, &mut buffer)).is_err()
                    || buffer.filled().is_empty()
                {
                    return Poll::Ready(false);
                }
                if self.bytes.len() + buffer.filled().len() < self.wanted {
                    self.bytes.extend_from_slice(buffer.filled());
                    return Poll::Ready(true);
                }
                end += buffer.filled().len();
            }
            let all = &mut input[HEADROOM - self.bytes.len()..end];
            all[..self.bytes.len()].copy_from_slice(&self.bytes);
            output.clear();
            let (used, next_len) = process(cx, all, output);
            self.bytes = all[used..].to_vec();
            self.wanted = next_len.unwrap_or(0).max(self.bytes.len() + 1);
            Poll::Ready(true)
        })
    }
}

/// Bytes that the other end has not yet taken.
#[derive(Default)]
pub struct Unwritten {
    bytes: Vec<u8>,
    sent: usize,
}

impl Unwritten {
    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Writes what it can of `bytes` now, and keeps the rest. Errors wait for `poll_write`.
    #[inline]
    pub fn write_or_keep(
        &mut self,
        cx: &mut Context<'_>,
        writer: &mut (impl AsyncWrite + Unpin),
        bytes: &[u8],
    ) {
        if !bytes.is_empty() {
            let written = match Pin::new(writer).poll_write(cx, bytes) {
                Poll::Ready(Ok(written)) => written,
                _ => 0,
            };
            self.bytes.extend_from_slice(&bytes[written..]);
        }
    }

    /// Writes some of the next `limit` bytes, and returns how many.
    pub fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        writer: &mut (impl AsyncWrite + Unpin),
        limit: usize,
    ) -> Poll<io::Result<usize>> {
        let rest = self.rest();
        let written = ready!(Pin::new(writer).poll_write(cx, &rest[..rest.len().min(limit)]))?;
        self.sent += written;
        if self.sent == self.bytes.len() {
            *self = Self::default();
        }
        Poll::Ready(if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written) })
    }
}
