//! From the channel onto the plain leg.

use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Poll, ready};

use anchor_openflow::Messages;
use anchor_protocol::frame::{Frame, Opener};
use anchor_protocol::{Moment, RateLimiter, Refusal};

use super::buffers::{Partial, Scratch, Unwritten};
use super::host::{Ending, Host, Leg};
use super::inspector::{Inspected, Inspector};

/// A rate limit is paid in this many instalments a second.
const INSTALMENTS: u32 = 50;

/// Messages a second, and the allowance that all of a switch's channels share.
pub(super) type RateLimit = (u32, Arc<Mutex<RateLimiter>>);

/// The direction that opens.
pub(super) struct Inbound {
    pub opener: Opener,
    pub inspector: Inspector,
    rate_limit: Option<RateLimit>,
    pub unread: Partial,
    pub unwritten: Unwritten,
    /// How much of `unwritten` the rate limit has let through.
    paid: usize,
    /// When the rate limit lets that much go.
    pub paused_until: Option<Moment>,
    /// Takes effect once what came before it is delivered.
    pub ending: Option<Ending>,
    /// Whether the peer's clean close has been passed on.
    pub is_closed: bool,
    /// Whether an opaque stream's end has come, and whether it has been passed on.
    saw_end: bool,
    pub passed_end: bool,
    /// The plain leg takes nothing more, but its last words may still be on their way out.
    is_plain_broken: bool,
    pub carried_data: bool,
    /// Whether a byte has arrived or been delivered since the last tick.
    pub just_moved: bool,
    /// Whether a keepalive has come since the last tick.
    pub just_kept_alive: bool,
    /// Whether the peer waits for a keepalive.
    pub is_probed: bool,
}

impl Inbound {
    /// `preface` goes to the plain leg ahead of the peer's messages.
    pub(super) fn new(
        opener: Opener,
        inspector: Inspector,
        rate_limit: Option<RateLimit>,
        unread: &[u8],
        preface: &[u8],
    ) -> Self {
        let mut unwritten = Unwritten::default();
        unwritten.push(preface);
        Self {
            opener,
            inspector,
            rate_limit,
            unread: Partial::new(unread),
            unwritten,
            paid: preface.len(),
            paused_until: None,
            ending: None,
            is_closed: false,
            saw_end: false,
            passed_end: false,
            is_plain_broken: false,
            carried_data: false,
            just_moved: false,
            just_kept_alive: false,
            is_probed: false,
        }
    }

    /// One step. `Ready(Ok)` means that another may follow at once.
    #[inline]
    pub(super) fn poll(
        &mut self,
        protected: &mut impl Leg,
        plain: &mut impl Leg,
        scratch: &mut Scratch,
        host: &mut impl Host,
    ) -> Poll<Result<(), Ending>> {
        if !self.unwritten.is_empty() {
            return self.poll_deliver(plain, host).map(Ok);
        }
        if self.saw_end && !self.passed_end {
            if self.is_plain_broken {
                // The stream's last bytes were dropped, so its sender must not see a clean end.
                return Poll::Ready(Err(Ending::Here(Refusal::Reset)));
            }
            plain.shutdown();
            self.passed_end = true;
            return Poll::Ready(Ok(()));
        }
        match self.ending {
            Some(Ending::Closed) if self.is_closed => return Poll::Pending,
            Some(Ending::Closed) => {
                plain.shutdown();
                self.is_closed = true;
                return Poll::Ready(Ok(()));
            }
            Some(fault) => return Poll::Ready(Err(fault)),
            None => {}
        }
        let is_open = ready!(self.unread.poll_read(protected, scratch, |input, output| {
            let opened = self.opener.open(input, |frame| {
                match frame {
                    Frame::Data(_) | Frame::End if self.saw_end => return Err(Refusal::Malformed),
                    Frame::Data(body) if self.inspector.is_opaque => {
                        self.inspector.count_bytes(body, host);
                        output.extend_from_slice(body);
                    }
                    Frame::End if self.inspector.is_opaque => self.saw_end = true,
                    Frame::Close(None) if self.inspector.is_opaque && !self.saw_end => {
                        return Err(Refusal::Malformed);
                    }
                    // The peer's framing is not trusted: a frame must hold whole messages.
                    Frame::Data(body) => {
                        let Inspected { sound, rest, fault } = self.inspector.inspect(body, host);
                        output.extend_from_slice(sound);
                        if !rest.is_empty() {
                            return Err(fault.unwrap_or(Refusal::BadOpenFlow));
                        }
                    }
                    Frame::Keepalive => self.just_kept_alive = true,
                    Frame::Probe => self.is_probed = true,
                    Frame::Close(reason) => {
                        self.ending = Some(reason.map_or(Ending::Closed, Ending::ByPeer));
                    }
                    Frame::More(_) | Frame::Accept | Frame::End => return Err(Refusal::Malformed),
                }
                Ok(())
            });
            self.inspector.flush(host);
            self.carried_data |= !output.is_empty();
            if self.is_plain_broken {
                // Nobody is left to read it.
            } else if self.inspector.holds == 0 && self.rate_limit.is_none() {
                self.unwritten.write_or_keep(plain, output);
            } else {
                self.unwritten.push(output);
            }
            match opened {
                Ok(used) => (used, Opener::frame_len(&input[used..]).unwrap_or(None)),
                Err(fault) => {
                    self.ending = Some(Ending::Here(fault));
                    (input.len(), None)
                }
            }
        }));
        // Part of a frame is progress too: on a thin path a whole one can take many seconds.
        self.just_moved = true;
        if !is_open {
            self.ending = Some(Ending::Here(Refusal::Cut));
        }
        Poll::Ready(Ok(()))
    }

    /// Whether delivery waits on this sidecar, and not on the plain leg.
    pub(super) fn is_held(&self) -> bool {
        self.inspector.holds > 0 || self.paused_until.is_some()
    }

    fn poll_deliver(&mut self, plain: &mut impl Leg, host: &impl Host) -> Poll<()> {
        if self.paid == 0 {
            self.pay(host);
        }
        if self.is_held() {
            return Poll::Pending;
        }
        match ready!(self.unwritten.poll_write(plain, self.paid)) {
            0 => {
                self.paid = 0;
                self.is_plain_broken = true;
            }
            written => self.paid -= written,
        }
        self.just_moved = true;
        Poll::Ready(())
    }

    /// Charges the next instalment to the rate limit, if there is one.
    fn pay(&mut self, host: &impl Host) {
        let Some((rate, limiter)) = &self.rate_limit else {
            self.paid = self.unwritten.bytes().len();
            return;
        };
        let mut count = 0;
        let messages = Messages::new(self.unwritten.bytes()).flatten();
        for message in messages.take(rate.div_ceil(INSTALMENTS) as usize) {
            count += 1;
            self.paid += message.bytes().len();
        }
        let now = host.now();
        let mut limiter = limiter.lock().unwrap_or_else(PoisonError::into_inner);
        limiter.charge(count, now);
        let delay = limiter.delay(now);
        self.paused_until = (!delay.is_zero()).then(|| now + delay);
    }
}
