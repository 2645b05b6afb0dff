//! One OpenFlow connection or one service's stream, relayed: two directions that are pumped independently.
//!
//! Each direction reads a burst into scratch space, seals or opens it whole, and writes it. What
//! the other end does not take is kept, and nothing more is read until it has gone. So an idle
//! channel owns no buffer, and back-pressure reaches the sender.

mod buffers;
mod host;
mod inbound;
mod inspector;
mod liveness;
mod outbound;

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use anchor_protocol::frame::{Frame, Opener, Sealer};
use anchor_protocol::{Kind, Moment, Refusal, Service, ServiceName};
use bytes::{Bytes, BytesMut};

pub use self::buffers::Scratch;
pub(crate) use self::host::Totals;
pub use self::host::{ChannelEvent, Claim, Direction, Ending, Host, Leg, Verdict};
use self::inbound::{Inbound, RateLimit};
use self::inspector::Inspector;
use self::liveness::Liveness;
use self::outbound::Outbound;
use crate::timing;

/// Steps of each direction before other channels get their turn.
const ROUNDS: usize = 4;

/// A channel whose handshake is over.
///
/// # How to drive it
///
/// [`crate::Action::Relay`] hands it over with its two connections. Wrap each in a [`Leg`], and
/// give it a [`Host`] that leads back to the device. Then repeat, in this order:
///
/// 1. Obey the device, so that no flood keeps a revocation waiting. For
///    [`crate::Action::EndChannel`] go to the end, and for [`crate::Action::ResumeChannel`] call
///    [`Self::resume`].
/// 2. If [`Self::deadline`] has come, call [`Self::wake`]. An error is the channel's end.
/// 3. Call [`Self::pump`]. After [`Pumped::Yielded`] let other channels run, and repeat. After
///    [`Pumped::Blocked`] wait for a leg, the device or the deadline, which may have moved.
///
/// At the end, call [`Self::finish`]. Close the plain leg as the [`Farewell`] says, and only then
/// give the device [`ChannelEvent::Ended`], since it may be holding the same datapath's next channel
/// back. Last, send the peer the farewell's frames, with a bound on the wait.
pub struct Channel {
    outbound: Outbound,
    inbound: Inbound,
    liveness: Liveness,
    service: Option<ServiceName>,
    next_tick: Moment,
    /// Whether the device still waits for each of these events.
    owes_local_spoke: bool,
    owes_local_closed: bool,
}

/// What the device has decided for a channel.
pub(crate) struct Settings {
    pub own: Kind,
    pub service: Service,
    pub rate_limit: Option<RateLimit>,
    /// Whether the peer can do without keepalives.
    pub is_peer_quiet: bool,
    pub dead_peer_timeout: Duration,
    pub totals: Arc<Totals>,
}

/// The bytes that a channel starts with.
#[derive(Default)]
pub(crate) struct Handover {
    pub from_peer: BytesMut,
    pub from_plain: BytesMut,
    /// Goes to the plain leg ahead of the peer's messages.
    pub preface: Vec<u8>,
}

/// Where [`Channel::pump`] has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pumped {
    /// Nothing can move until a leg is ready.
    Blocked,
    /// More can move, once other channels have had their turn.
    Yielded,
    Ended(Ending),
}

/// How to close the legs of a channel that has ended.
pub struct Farewell {
    /// The plain leg has missed part of the stream, so it must see an error and not a clean end.
    pub reset_plain: bool,
    /// What to send to the peer first. It ends with the reason.
    pub last_frames: Option<Bytes>,
}

impl Channel {
    pub(crate) fn new(
        sealer: Sealer,
        opener: Opener,
        handover: Handover,
        settings: Settings,
        now: Moment,
    ) -> Self {
        let Settings { own, service, rate_limit, is_peer_quiet, dead_peer_timeout, totals } =
            settings;
        let [sent, received] = match own {
            Kind::Switch => [Direction::ToController, Direction::ToSwitch],
            Kind::Controller => [Direction::ToSwitch, Direction::ToController],
        }
        .map(|direction| {
            Inspector::new(direction, own, !service.carries_openflow(), totals.clone())
        });
        let Handover { from_peer, from_plain, preface } = handover;
        let mut outbound = Outbound::new(sealer, sent, &from_plain);
        if own == Kind::Controller {
            outbound.send(Frame::Accept);
        }
        Self {
            outbound,
            inbound: Inbound::new(opener, received, rate_limit, &from_peer, &preface),
            liveness: Liveness::new(own, is_peer_quiet, dead_peer_timeout),
            next_tick: now + timing::TICK,
            service: service.name().cloned(),
            owes_local_spoke: own == Kind::Controller && service == Service::OpenFlow,
            owes_local_closed: service == Service::OpenFlow,
        }
    }

    /// Moves what can be moved, in both directions.
    #[inline]
    pub fn pump(
        &mut self,
        plain: &mut impl Leg,
        protected: &mut impl Leg,
        scratch: &mut Scratch,
        host: &mut impl Host,
    ) -> Pumped {
        for _ in 0..ROUNDS {
            // First, since the reply to the first answer must lead the bridge's messages.
            if self.inbound.opener.owes_reply() {
                self.outbound.exchange(&mut self.inbound.opener, host);
            }
            let sent = self.outbound.poll(plain, protected, scratch, host);
            self.tell_news(host);
            let received = self.inbound.poll(protected, plain, scratch, host);
            if self.has_both_ends() && !self.outbound.is_closed {
                self.outbound.close(None);
                if !matches!(received, Poll::Ready(Err(_))) {
                    continue;
                }
            }
            match (sent, received) {
                (Poll::Ready(Err(fault)), _) => return Pumped::Ended(Ending::Here(fault)),
                (_, Poll::Ready(Err(ending))) => return Pumped::Ended(ending),
                _ if self.inbound.is_closed && self.outbound.is_done() => {
                    return Pumped::Ended(Ending::Closed);
                }
                (Poll::Pending, Poll::Pending) => return Pumped::Blocked,
                _ => {}
            }
        }
        Pumped::Yielded
    }

    /// Whether an opaque stream has ended in both directions. Each end then closes, and waits for
    /// the other's close, so that neither hangs up on bytes that are still on their way.
    #[inline]
    fn has_both_ends(&self) -> bool {
        self.inbound.passed_end && self.outbound.saw_end
    }

    #[inline]
    fn tell_news(&mut self, host: &mut impl Host) {
        if self.owes_local_spoke && self.outbound.carried_data {
            self.owes_local_spoke = false;
            host.notify(ChannelEvent::LocalSpoke);
        }
        if self.owes_local_closed && self.outbound.saw_end {
            self.owes_local_closed = false;
            let unanswered = self.liveness.unanswered.filter(|_| !self.inbound.just_moved);
            host.notify(ChannelEvent::LocalClosed {
                unanswered: unanswered.unwrap_or_default(),
                heard_peer: self.inbound.carried_data,
            });
        }
    }

    /// When to call [`Self::wake`]. A pump can bring it forward.
    #[inline]
    pub fn deadline(&self) -> Moment {
        self.inbound.paused_until.map_or(self.next_tick, |until| until.min(self.next_tick))
    }

    pub fn wake(&mut self, host: &mut impl Host) -> Result<(), Ending> {
        let now = host.now();
        self.inbound.paused_until.take_if(|until| *until <= now);
        if now < self.next_tick {
            return Ok(());
        }
        self.next_tick = now + timing::TICK;
        self.outbound.sealer.tick(now);
        self.outbound.exchange(&mut self.inbound.opener, host);
        self.liveness.tick(&mut self.inbound, &mut self.outbound, host)
    }

    /// The named service that it carries, if any.
    pub fn service(&self) -> Option<&ServiceName> {
        self.service.as_ref()
    }

    /// How long it may go without progress.
    pub fn dead_peer_timeout(&self) -> Duration {
        self.liveness.dead_peer_timeout
    }

    /// Lifts one [`Verdict::Hold`].
    pub fn resume(&mut self) {
        self.inbound.inspector.holds = self.inbound.inspector.holds.saturating_sub(1);
    }

    pub fn finish(mut self, ending: Ending) -> Farewell {
        let reason = match ending {
            _ if self.outbound.sealer.awaits_exchange() => None,
            // Nobody is there to be told.
            Ending::Here(Refusal::Cut | Refusal::Timeout) | Ending::Closed | Ending::ByPeer(_) => {
                None
            }
            // The peer is still owed what preceded a bad length, and nothing after any other fault.
            Ending::Here(Refusal::BadOpenFlow) => Some(Refusal::BadOpenFlow),
            Ending::Here(reason) => self.outbound.unwritten.is_empty().then_some(reason),
        };
        // OpenFlow's messages show where they end. Other programs may take a close for the end.
        let is_cut_short = self.inbound.inspector.is_opaque && !self.has_both_ends();
        Farewell {
            reset_plain: is_cut_short || !self.inbound.unwritten.is_empty(),
            last_frames: reason.map(|reason| {
                self.outbound.close(Some(reason));
                Bytes::copy_from_slice(self.outbound.unwritten.bytes())
            }),
        }
    }
}
