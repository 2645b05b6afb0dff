//! The task of one channel.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use anchor_crypto::Prg;
use anchor_device::channel::{
    ChannelEvent, Claim, Direction, Ending, Farewell, Host, Leg, Pumped, Scratch, Verdict,
};
use anchor_device::{Channel, ConnectionId, Event, timing};
use anchor_protocol::{Moment, Refusal};
use anchor_system::clock;
use anchor_system::net::{self, ReadAhead};
use prometheus::IntCounter;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::mpsc;

use super::alarm::Alarm;
use super::{Driver, now};
use crate::host::plain::PlainStream;

/// The most probes that Linux lets TCP's keepalive send.
const MAX_TCP_PROBES: u32 = 127;

thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());

/// What the device asks of a channel. It sends at most one for each datapath claimed, and one more.
pub(super) enum Signal {
    End(Refusal),
    Resume,
}

pub(super) async fn run(
    driver: Arc<Driver>,
    id: ConnectionId,
    mut channel: Box<Channel>,
    mut protected: PlainStream,
    mut plain: PlainStream,
    mut signals: mpsc::UnboundedReceiver<Signal>,
) {
    keep_path_open(&protected, channel.dead_peer_timeout());
    if let PlainStream::Tcp(stream) = &protected {
        // The channel works without.
        let _ = net::limit_unsent(&SockRef::from(stream));
    }
    let bytes = channel.service().map(|name| driver.environment.metrics.service_bytes(name));
    let mut host = ChannelHost { driver: &driver, id, bytes };
    let mut errors = [None, None];
    let mut ahead = ReadAhead::default();
    let mut wakes_at = channel.deadline();
    let mut next_tick = wakes_at;
    let mut timer = pin!(tokio::time::sleep_until(clock::instant(wakes_at)));
    let mut alarm = Alarm::default();
    let ending = poll_fn(|cx| {
        // These come first, so that no flood can keep a revocation waiting.
        if let Some(cx) = &mut alarm.rung(cx) {
            while let Poll::Ready(Some(signal)) = signals.poll_recv(cx) {
                match signal {
                    Signal::End(reason) => return Poll::Ready(Ending::Here(reason)),
                    Signal::Resume => channel.resume(),
                }
            }
            while timer.as_mut().poll(cx).is_ready() {
                if let Err(ending) = channel.wake(&mut host) {
                    return Poll::Ready(ending);
                }
                if wakes_at >= next_tick {
                    next_tick = wakes_at + timing::TICK;
                    resize_local(&plain, ahead.tick());
                }
                wakes_at = channel.deadline();
                timer.as_mut().reset(clock::instant(wakes_at));
            }
        }
        resize_local(&plain, ahead.widen());
        let [protected_error, plain_error] = &mut errors;
        let waker = cx.waker();
        let protected = &mut Socket {
            stream: &mut protected,
            waker,
            error: protected_error,
            ahead: Some(&mut ahead),
        };
        let plain = &mut Socket { stream: &mut plain, waker, error: plain_error, ahead: None };
        match SCRATCH.with_borrow_mut(|scratch| channel.pump(plain, protected, scratch, &mut host))
        {
            Pumped::Ended(ending) => return Poll::Ready(ending),
            // Unlike waking ourselves, this has the runtime look at the other sockets before our
            // next turn. Otherwise a flood keeps it from them, the link included, for dozens.
            Pumped::Yielded => drop(pin!(tokio::task::yield_now()).poll(cx)),
            Pumped::Blocked => {}
        }
        if channel.deadline() < wakes_at {
            wakes_at = channel.deadline();
            timer.as_mut().reset(clock::instant(wakes_at));
        }
        Poll::Pending
    })
    .await;

    if let PlainStream::Tls(stream) = &mut plain
        && let Some(cause) = stream.failure()
    {
        let refusals = &driver.environment.metrics.refusals;
        refusals.record(Refusal::ServerDown, format_args!("a stream has ended ({cause})"));
    }
    let Farewell { reset_plain, last_frames } = channel.finish(ending);
    plain.reset_on_close(reset_plain);
    drop(plain);
    let cause = errors.into_iter().flatten().next().map(|error| error.to_string());
    driver.with(|state| {
        state.channels.remove(&id);
        state.device.handle(Event::Channel(id, ChannelEvent::Ended(ending, cause)), now());
    });
    let Some(last_frames) = last_frames else { return };
    let place = driver.farewells.clone().try_acquire_owned();
    let farewell = async {
        protected.write_all(&last_frames).await?;
        protected.shutdown().await?;
        // Closing with input unread would reset the connection, and could lose the reason.
        tokio::io::copy(&mut protected, &mut tokio::io::sink()).await
    };
    let limit = if place.is_ok() { timing::FAREWELL } else { Duration::ZERO };
    let _ = tokio::time::timeout(limit, Box::pin(farewell)).await;
}

/// TCP's own keepalives hold a NAT's entry, and find a peer that has rebooted. Unlike frames they
/// are not retransmitted, so those lost in an outage delay nothing. They outlast our last bound.
fn keep_path_open(protected: &PlainStream, dead_peer_timeout: Duration) {
    let interval = timing::TCP_KEEPALIVE.max(dead_peer_timeout / (MAX_TCP_PROBES - 1));
    let keepalive = TcpKeepalive::new()
        .with_time(timing::TCP_KEEPALIVE)
        .with_interval(interval)
        .with_retries(MAX_TCP_PROBES);
    if let PlainStream::Tcp(stream) = protected {
        // The channel works without.
        let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
    }
}

/// Linux sizes the buffers of other plain legs for their own path.
#[inline]
fn resize_local(plain: &PlainStream, size: Option<usize>) {
    if let (Some(size), Some(stream)) = (size, plain.tcp())
        && stream.local_addr().is_ok_and(|local| local.ip().to_canonical().is_loopback())
    {
        // The channel works without.
        let _ = SockRef::from(stream).set_recv_buffer_size(size);
    }
}

struct ChannelHost<'a> {
    driver: &'a Arc<Driver>,
    id: ConnectionId,
    /// For a named service, the counters of each [`Direction`].
    bytes: Option<[IntCounter; 2]>,
}

impl Host for ChannelHost<'_> {
    fn now(&self) -> Moment {
        clock::now()
    }

    fn generator(&mut self) -> Prg {
        self.driver.environment.context.random.fresh()
    }

    #[inline]
    fn count(&mut self, direction: Direction, type_index: usize, messages: u64, bytes: u64) {
        self.driver.environment.metrics.traffic(direction).count(type_index, messages, bytes);
        self.count_bytes(direction, bytes);
    }

    #[inline]
    fn count_bytes(&mut self, direction: Direction, bytes: u64) {
        self.bytes.iter().for_each(|counters| counters[direction as usize].inc_by(bytes));
    }

    fn claim(&mut self, claim: Claim) -> Result<Verdict, Refusal> {
        self.driver.with(|state| state.device.claim(self.id, claim, now()))
    }

    fn notify(&mut self, event: ChannelEvent) {
        self.driver.handle(Event::Channel(self.id, event));
    }
}

/// A stream during one turn of the task. It keeps the system's error for the log.
struct Socket<'a> {
    stream: &'a mut PlainStream,
    waker: &'a Waker,
    error: &'a mut Option<io::Error>,
    /// Hears of the writes to the protected leg.
    ahead: Option<&'a mut ReadAhead>,
}

impl Socket<'_> {
    #[cold]
    fn broken(&mut self, error: io::Error) -> usize {
        self.error.get_or_insert(error);
        0
    }
}

impl Leg for Socket<'_> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> Poll<usize> {
        let mut buffer = ReadBuf::new(buffer);
        let cx = &mut Context::from_waker(self.waker);
        let read = ready!(Pin::new(&mut *self.stream).poll_read(cx, &mut buffer));
        Poll::Ready(read.map_or_else(|error| self.broken(error), |()| buffer.filled().len()))
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Poll<usize> {
        let cx = &mut Context::from_waker(self.waker);
        let written = Pin::new(&mut *self.stream).poll_write(cx, bytes);
        let written = written.map(|result| result.unwrap_or_else(|error| self.broken(error)));
        if let Some(ahead) = &mut self.ahead {
            ahead.wrote(bytes.len(), if let Poll::Ready(taken) = written { taken } else { 0 });
        }
        written
    }

    fn is_broken(&self) -> bool {
        self.error.is_some()
    }

    fn shutdown(&mut self) {
        // A socket's shutdown never waits.
        let _ = Pin::new(&mut *self.stream).poll_shutdown(&mut Context::from_waker(self.waker));
    }
}
