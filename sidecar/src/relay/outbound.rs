//! From the plain leg into the channel.

use std::task::{Context, Poll, ready};

use anchor_openflow::Messages;
use anchor_protocol::frame::{Frame, MAX_BODY, Sealer};
use anchor_protocol::{Refusal, Rekey};
use anchor_system::clock;
use anchor_system::random::Randomness;
use tokio::net::TcpStream;

use super::Inspector;
use super::buffers::{Unread, Unwritten};
use crate::plain::PlainStream;

/// In ticks of a second.
const KEEPALIVE: u32 = 3;
const RESEED: u32 = 60;

pub struct Outbound {
    sealer: Sealer,
    unread: Unread,
    pub unwritten: Unwritten,
    /// Whether the close frame has been sealed.
    pub closed: bool,
    pub carried_data: bool,
    fault: Option<Refusal>,
    /// Ticks since the plain leg last said anything, and since any frame was sealed.
    pub idle: u32,
    silent: u32,
    since_reseed: u32,
}

impl Outbound {
    pub fn new(sealer: Sealer, unread: Vec<u8>) -> Self {
        Self {
            sealer,
            unread: Unread::new(unread),
            unwritten: Unwritten::default(),
            closed: false,
            carried_data: false,
            fault: None,
            idle: 0,
            silent: 0,
            since_reseed: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.closed && self.unwritten.is_empty()
    }

    /// One step. `Ready(Ok)` means that another may follow at once.
    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        plain: &mut PlainStream,
        channel: &mut TcpStream,
        inspector: &mut Inspector<'_>,
    ) -> Poll<Result<(), Refusal>> {
        if let Some(fault) = self.fault {
            return Poll::Ready(Err(fault));
        }
        if !self.unwritten.is_empty() {
            if ready!(self.unwritten.poll_write(cx, channel, usize::MAX)).is_err() {
                // The inbound side delivers what came before the break, and names it.
                (self.unwritten, self.closed) = (Unwritten::default(), true);
            }
            return Poll::Ready(Ok(()));
        }
        if self.closed {
            return Poll::Pending;
        }
        let open = ready!(self.unread.poll_read(cx, plain, |cx, input, output| {
            let (sound, rest, fault) = inspector.inspect(input, &mut inspector.traffic.tally());
            self.fault = fault;
            let is_burst = inspector.seat.pair.policy.rekey == Rekey::Burst;
            if is_burst && (1..=MAX_BODY).contains(&sound.len()) {
                // The same frame as below, in one copy.
                self.sealer.seal(Frame::Data(sound), output);
            } else {
                let messages = Messages::new(sound).map_while(Result::ok);
                self.sealer.seal_messages(messages.map(|message| message.bytes()), output);
            }
            if !output.is_empty() {
                (self.idle, self.silent, self.carried_data) = (0, 0, true);
            }
            self.unwritten.write_or_keep(cx, channel, output);
            (
                sound.len(),
                rest.first_chunk().map(|&[_, _, high, low]| u16::from_be_bytes([high, low]).into()),
            )
        }));
        if !open {
            self.close(None);
        }
        Poll::Ready(Ok(()))
    }

    pub fn send(&mut self, frame: Frame<'_>) {
        self.silent = 0;
        self.sealer.seal(frame, self.unwritten.tail());
    }

    pub fn close(&mut self, reason: Option<Refusal>) {
        if !std::mem::replace(&mut self.closed, true) {
            self.send(Frame::Close(reason));
        }
    }

    pub fn tick(&mut self, random: &Randomness) {
        self.sealer.tick(clock::now());
        self.since_reseed += 1;
        if self.closed || !self.unwritten.is_empty() {
            return;
        }
        (self.idle, self.silent) = (self.idle.saturating_add(1), self.silent + 1);
        if self.since_reseed >= RESEED {
            self.since_reseed = 0;
            self.sealer.reseed(&random.fresh().key(), self.unwritten.tail());
        }
        if self.silent >= KEEPALIVE {
            self.send(Frame::Keepalive);
        }
    }
}
