//! The relay: one channel's two directions, pumped independently, each with back-pressure.

mod alarm;
mod buffers;
mod inbound;
mod outbound;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use anchor_openflow::{FeaturesReply, Message, split};
use anchor_protocol::frame::{Frame, Opener, Sealer};
use anchor_protocol::handshake::Session;
use anchor_protocol::{Kind, Refusal};
use anchor_system::clock;
use anchor_system::wire::Wire;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior};

use self::alarm::Alarm;
use self::inbound::Inbound;
use self::outbound::Outbound;
use crate::metrics::{Tally, Traffic};
use crate::node::Node;
use crate::pair::Seat;
use crate::plain::PlainStream;

const TICK: Duration = Duration::from_secs(1);
/// In ticks: once one direction has closed, how long the other may stay idle, and stay at all.
const IDLE_LINGER: u32 = 5;
const LINGER: u32 = 60;
/// Steps of each direction before other channels get their turn.
const ROUNDS: usize = 4;
const FAREWELL: Duration = Duration::from_secs(2);

/// A connection whose handshake is complete.
pub struct Channel {
    pub stream: TcpStream,
    /// What has arrived beyond the handshake.
    pub unread: Vec<u8>,
    pub sealer: Sealer,
    pub opener: Opener,
    pub seat: Seat,
}

impl Channel {
    pub fn new(wire: Wire, session: Session, seat: Seat) -> Self {
        let (stream, unread) = wire.into_parts();
        let (sealer, opener) = session.into_frames(&seat.pair.policy, clock::now());
        Self { stream, unread, sealer, opener, seat }
    }

    /// Sends one frame ahead of any relaying.
    pub async fn send(&mut self, frame: Frame<'_>) -> Result<(), Refusal> {
        let mut bytes = Vec::new();
        self.sealer.seal(frame, &mut bytes);
        self.stream.write_all(&bytes).await.map_err(|_| Refusal::Cut)
    }
}

/// The plain leg.
pub struct Local<'a> {
    pub stream: PlainStream,
    /// What has been read from it already.
    pub unread: Vec<u8>,
    /// Told of its first message.
    pub spoke: Option<&'a Notify>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Closed,
    Here(Refusal),
    ByPeer(Refusal),
}

/// Something that must happen before the opened messages are delivered.
pub type Hold = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Sees each FEATURES_REPLY of the switch, with its version, before it is forwarded.
pub type OnFeatures<'a> =
    &'a mut (dyn FnMut(&Seat, FeaturesReply, u8) -> Result<Option<Hold>, Refusal> + Send);

/// Looks at each message of one direction.
struct Inspector<'a> {
    traffic: &'a Traffic,
    seat: &'a Seat,
    on_features: Option<OnFeatures<'a>>,
    /// Whether a controller's parser reads these messages next.
    feeds_controller: bool,
    holds: Vec<Hold>,
}

impl Inspector<'_> {
    /// Divides `input` into the whole messages that may pass and the rest, and names any fault.
    #[inline(always)]
    fn inspect<'m>(
        &mut self,
        input: &'m [u8],
        tally: &mut Tally<'_>,
    ) -> (&'m [u8], &'m [u8], Option<Refusal>) {
        let mut rest = input;
        let fault = loop {
            let (message, after) = match split(rest) {
                Ok(Some(whole)) => whole,
                Ok(None) => break None,
                Err(_) => break Some(Refusal::BadOpenFlow),
            };
            if let Err(fault) = self.check_features(message) {
                break Some(fault);
            }
            tally.count(message.header());
            rest = after;
        };
        (&input[..input.len() - rest.len()], rest, fault)
    }

    #[inline(always)]
    fn check_features(&mut self, message: Message<'_>) -> Result<(), Refusal> {
        if self.feeds_controller && !message.lengths_agree() {
            return Err(Refusal::BadOpenFlow);
        }
        if let Some(on_features) = &mut self.on_features
            && let Some(reply) = message.features_reply()
        {
            let reply = reply.map_err(|_| Refusal::BadOpenFlow)?;
            self.holds.extend(on_features(self.seat, reply, message.header().version)?);
        }
        Ok(())
    }
}

struct Relay<'a> {
    node: &'a Node,
    seat: &'a Seat,
    plain: PlainStream,
    channel: TcpStream,
    outbound: Outbound,
    inbound: Inbound,
    sent: Inspector<'a>,
    received: Inspector<'a>,
    lingered: u32,
}

pub struct Outcome {
    pub ending: Ending,
    /// Whether the far end's switch or controller ever spoke.
    pub heard_peer: bool,
}

/// Relays until either leg ends, the pair is withdrawn, or `interrupt` resolves. On return the
/// plain leg is closed.
pub async fn run(
    node: &Node,
    channel: Channel,
    local: Local<'_>,
    on_features: OnFeatures<'_>,
    interrupt: impl Future<Output = Refusal>,
) -> Outcome {
    let Channel { stream, unread, sealer, opener, seat } = channel;
    let Local { stream: plain, unread: plain_unread, mut spoke } = local;
    let from_switch = Inspector {
        traffic: &node.metrics.to_controller,
        seat: &seat,
        on_features: Some(&mut *on_features),
        feeds_controller: node.kind == Kind::Controller,
        holds: Vec::new(),
    };
    let from_controller = Inspector {
        traffic: &node.metrics.to_switch,
        seat: &seat,
        on_features: None,
        feeds_controller: false,
        holds: Vec::new(),
    };
    let (sent, received) = if node.kind == Kind::Switch {
        (from_switch, from_controller)
    } else {
        (from_controller, from_switch)
    };
    let (outbound, inbound) = (Outbound::new(sealer, plain_unread), Inbound::new(opener, unread));
    let mut relay = Relay {
        node,
        seat: &seat,
        plain,
        channel: stream,
        outbound,
        inbound,
        sent,
        received,
        lingered: 0,
    };

    let (mut withdrawn, mut interrupt) = (pin!(seat.withdrawn()), pin!(interrupt));
    let mut ticks = tokio::time::interval_at(Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    node.metrics.channels.inc();
    let mut alarm = Alarm::default();
    let ending = poll_fn(|cx| {
        // These come first, so that no flood can keep a revocation waiting.
        if let Some(cx) = &mut alarm.rung(cx) {
            if let Poll::Ready(reason) = withdrawn.as_mut().poll(cx) {
                return Poll::Ready(Ending::Here(reason));
            }
            if let Poll::Ready(reason) = interrupt.as_mut().poll(cx) {
                return Poll::Ready(Ending::Here(reason));
            }
            while ticks.poll_tick(cx).is_ready() {
                if let Err(ending) = relay.tick() {
                    return Poll::Ready(ending);
                }
            }
        }
        let pumped = relay.poll_pumps(cx);
        if let Some(spoke) = spoke.take_if(|_| relay.outbound.carried_data) {
            spoke.notify_one();
        }
        pumped
    })
    .await;
    node.metrics.channels.dec();
    report(node, &seat, ending);
    let heard_peer = relay.inbound.carried_data;
    relay.finish(ending);
    Outcome { ending, heard_peer }
}

impl Relay<'_> {
    fn poll_pumps(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        for _ in 0..ROUNDS {
            let sent = self.outbound.poll(cx, &mut self.plain, &mut self.channel, &mut self.sent);
            let received = self.inbound.poll(
                cx,
                &mut self.channel,
                &mut self.plain,
                &mut self.received,
                &self.seat.pair,
            );
            match (sent, received) {
                (Poll::Ready(Err(fault)), _) => return Poll::Ready(Ending::Here(fault)),
                (_, Poll::Ready(Err(ending))) => return Poll::Ready(ending),
                _ if self.inbound.closed && self.outbound.is_done() => {
                    return Poll::Ready(Ending::Closed);
                }
                (Poll::Pending, Poll::Pending) => return Poll::Pending,
                _ => {}
            }
        }
        // Unlike waking ourselves, this has the runtime look at the other sockets before our next
        // turn. Otherwise a flood keeps it from them, the link included, for dozens of turns.
        let _ = pin!(tokio::task::yield_now()).poll(cx);
        Poll::Pending
    }

    fn tick(&mut self) -> Result<(), Ending> {
        self.inbound.tick()?;
        self.outbound.tick(&self.node.context.random);
        if self.inbound.closed || self.outbound.closed {
            self.lingered += 1;
            if self.lingered > LINGER {
                return Err(Ending::Here(Refusal::Timeout));
            }
            if self.outbound.idle.min(self.lingered) >= IDLE_LINGER {
                self.outbound.close(None);
            }
        }
        Ok(())
    }

    /// Closes the plain leg now, and tells the peer why in the background.
    fn finish(self, ending: Ending) {
        let Self { plain, mut channel, mut outbound, inbound, .. } = self;
        if !inbound.unwritten.is_empty() {
            plain.reset();
        }
        let Ending::Here(reason) = ending else { return };
        // Only what preceded a bad length is still owed to the peer.
        let owed = outbound.unwritten.is_empty() || reason == Refusal::BadOpenFlow;
        if owed && !matches!(reason, Refusal::Cut | Refusal::Timeout) {
            outbound.close(Some(reason));
            let last = outbound.unwritten;
            tokio::spawn(tokio::time::timeout(FAREWELL, async move {
                channel.write_all(last.rest()).await?;
                channel.shutdown().await?;
                // Closing with input unread would reset the connection, and could lose the reason.
                tokio::io::copy(&mut channel, &mut tokio::io::sink()).await
            }));
        }
    }
}

fn report(node: &Node, seat: &Seat, ending: Ending) {
    use Refusal::{LeaseExpired, PolicyChanged, Recovered, Replaced, Revoked, ShuttingDown};

    let peer = &seat.pair.peer.name;
    let (reason, by) = match ending {
        Ending::Closed => (None, ""),
        Ending::Here(reason) => (Some(reason), ""),
        Ending::ByPeer(reason) => (Some(reason), ", at its end"),
    };
    node.metrics.channels_ended.with_label_values(&[reason.map_or("closed", Refusal::label)]).inc();
    match reason {
        None => tracing::debug!("a channel with {peer} was closed"),
        Some(
            reason @ (Revoked | PolicyChanged | LeaseExpired | Recovered | Replaced | ShuttingDown),
        ) => {
            tracing::info!(reason = reason.label(), "a channel with {peer} has ended{by}");
        }
        Some(fault) => {
            let claimed: String =
                seat.last_claim().map(|dpid| format!(" for datapath {dpid}")).unwrap_or_default();
            node.metrics
                .refusals
                .record(fault, format_args!("a channel with {peer}{claimed} has ended{by}"));
        }
    }
    node.news.notify_one();
}
