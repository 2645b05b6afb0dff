//! From the channel onto the plain leg.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anchor_openflow::Messages;
use anchor_protocol::Refusal;
use anchor_protocol::frame::{Frame, Opener};
use anchor_system::{clock, lock};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

use super::buffers::{Unread, Unwritten};
use super::{Ending, Inspector};
use crate::pair::Live;
use crate::plain::PlainStream;

/// In ticks of a second: how long the peer may send no frame, and the plain leg take no byte.
const SILENCE: u32 = 10;
const STALL: u32 = 60;
/// The same, for what precedes a fault.
const LAST_STALL: u32 = 1;
/// A rate limit is paid in this many instalments a second.
const INSTALMENTS: u32 = 50;

pub struct Inbound {
    opener: Opener,
    unread: Unread,
    pub unwritten: Unwritten,
    /// How much of `unwritten` the rate limit has let through.
    paid: usize,
    /// Takes effect once what came before it is delivered.
    ending: Option<Ending>,
    /// Whether the peer's clean close has been passed on.
    pub closed: bool,
    /// The plain leg takes nothing more, but its last words may still be on their way out.
    deaf: bool,
    pub carried_data: bool,
    silent: u32,
    stalled: u32,
}

impl Inbound {
    pub fn new(opener: Opener, unread: Vec<u8>) -> Self {
        Self {
            opener,
            unread: Unread::new(unread),
            unwritten: Unwritten::default(),
            paid: 0,
            ending: None,
            closed: false,
            deaf: false,
            carried_data: false,
            silent: 0,
            stalled: 0,
        }
    }

    /// One step. `Ready(Ok)` means that another may follow at once.
    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        channel: &mut TcpStream,
        plain: &mut PlainStream,
        inspector: &mut Inspector<'_>,
        pair: &Live,
    ) -> Poll<Result<(), Ending>> {
        if !self.unwritten.is_empty() {
            return self.poll_deliver(cx, plain, inspector, pair).map(Ok);
        }
        match self.ending {
            Some(Ending::Closed) if self.closed => return Poll::Pending,
            Some(Ending::Closed) => {
                let _ = ready!(Pin::new(plain).poll_shutdown(cx));
                self.closed = true;
                return Poll::Ready(Ok(()));
            }
            Some(fault) => return Poll::Ready(Err(fault)),
            None => {}
        }
        let open = ready!(self.unread.poll_read(cx, channel, |cx, input, output| {
            let mut tally = inspector.traffic.tally();
            let opened = self.opener.open(input, |frame| match frame {
                // The peer's framing is not trusted: a frame must hold whole messages.
                Frame::Data(body) => {
                    let (sound, rest, fault) = inspector.inspect(body, &mut tally);
                    output.extend_from_slice(sound);
                    if rest.is_empty() {
                        Ok(())
                    } else {
                        Err(fault.unwrap_or(Refusal::BadOpenFlow))
                    }
                }
                Frame::Keepalive => Ok(()),
                Frame::Close(reason) => {
                    self.ending = Some(reason.map_or(Ending::Closed, Ending::ByPeer));
                    Ok(())
                }
                Frame::More(_) | Frame::Accept => Err(Refusal::Malformed),
            });
            self.carried_data |= !output.is_empty();
            if self.deaf {
                inspector.holds.clear();
            } else if inspector.holds.is_empty() && pair.pace.is_none() {
                self.unwritten.write_or_keep(cx, plain, output);
            } else {
                self.unwritten.tail().extend_from_slice(output);
            }
            match opened {
                Ok(used) => {
                    if used > 0 {
                        self.silent = 0;
                    }
                    (used, Opener::frame_len(&input[used..]).unwrap_or(None))
                }
                Err(fault) => {
                    self.ending = Some(Ending::Here(fault));
                    (input.len(), None)
                }
            }
        }));
        if !open {
            self.ending = Some(Ending::Here(Refusal::Cut));
        }
        Poll::Ready(Ok(()))
    }

    fn poll_deliver(
        &mut self,
        cx: &mut Context<'_>,
        plain: &mut PlainStream,
        inspector: &mut Inspector<'_>,
        pair: &Live,
    ) -> Poll<()> {
        while let Some(hold) = inspector.holds.last_mut() {
            self.stalled = 0;
            ready!(hold.as_mut().poll(cx));
            inspector.holds.pop();
        }
        if self.paid == 0 {
            self.paid = self.unwritten.rest().len();
            if let (Some(pace), Some(rate)) = (&pair.pace, pair.policy.rate_limit) {
                let instalment = Messages::new(self.unwritten.rest())
                    .flatten()
                    .take(rate.div_ceil(INSTALMENTS) as usize);
                let (count, len) = instalment
                    .fold((0, 0), |(count, len), message| (count + 1, len + message.bytes().len()));
                let (mut pace, now) = (lock(pace), clock::now());
                pace.charge(count, now);
                self.paid = len;
                let delay = pace.delay(now);
                if !delay.is_zero() {
                    inspector.holds.push(Box::pin(tokio::time::sleep(delay)));
                    return Poll::Ready(());
                }
            }
        }
        match ready!(self.unwritten.poll_write(cx, plain, self.paid)) {
            Ok(written) => self.paid -= written,
            Err(_) => (self.unwritten, self.paid, self.deaf) = (Unwritten::default(), 0, true),
        }
        self.stalled = 0;
        Poll::Ready(())
    }

    /// The peer's silence counts only while we are listening to it.
    pub fn tick(&mut self) -> Result<(), Ending> {
        let fault = self.ending.filter(|ending| *ending != Ending::Closed);
        if !self.unwritten.is_empty() {
            self.stalled += 1;
        } else if self.ending.is_none() {
            self.silent += 1;
        }
        match fault {
            Some(fault) if self.stalled > LAST_STALL => Err(fault),
            _ if self.stalled > STALL => Err(Ending::Here(Refusal::Stalled)),
            _ if self.silent > SILENCE => Err(Ending::Here(Refusal::Timeout)),
            _ => Ok(()),
        }
    }
}
