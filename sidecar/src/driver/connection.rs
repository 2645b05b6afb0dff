//! A connection that the device reads and writes itself: a link, or one in its handshake.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use anchor_device::{ConnectionId, Event, Target, timing};
use anchor_system::net::resolve;
use bytes::{Buf, BytesMut};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;

use super::{Driver, Environment, State, now};
use crate::host::plain::PlainStream;

const READ_LEN: usize = 16 * 1024;
/// Far more than the questions that a link may have open.
const MAX_UNWRITTEN: usize = 16 << 20;

/// The stream stays with the driver and not with its task, so that the device can hand it to a
/// channel between any two reads. Dropping this closes it.
pub(super) struct Connection {
    /// Absent until the dial has succeeded.
    stream: Option<PlainStream>,
    unwritten: BytesMut,
    is_reading: bool,
    task: AbortHandle,
    waker: Waker,
}

impl Connection {
    pub(super) fn accepted(driver: &Arc<Driver>, id: ConnectionId, stream: PlainStream) -> Self {
        Self::new(Some(stream), feed(driver.clone(), id))
    }

    pub(super) fn dial(
        driver: &Arc<Driver>,
        id: ConnectionId,
        target: Target,
        open: &HashMap<ConnectionId, Self>,
    ) -> Self {
        let peer = |id| open.get(id)?.tcp()?.peer_addr().ok();
        let excepted = match &target {
            Target::Elsewhere(_, connections) => connections.iter().filter_map(peer).collect(),
            _ => Vec::new(),
        };
        let driver = driver.clone();
        Self::new(None, async move {
            // Boxed, so that a link does not carry its dial's memory for its life.
            let dialled = Box::pin(dial(&driver.environment, target, excepted)).await;
            driver.with(|state| match (dialled, state.connections.get_mut(&id)) {
                (Ok(stream), Some(connection)) => {
                    let local = stream.local_address();
                    connection.stream = Some(stream);
                    state.device.handle(Event::Connected(id, local), now());
                }
                (Ok(_), None) => {}
                (Err(error), _) => close(state, id, Some(error)),
            });
            feed(driver, id).await;
        })
    }

    fn new(stream: Option<PlainStream>, task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self {
            stream,
            unwritten: BytesMut::new(),
            is_reading: true,
            task: tokio::spawn(task).abort_handle(),
            waker: Waker::noop().clone(),
        }
    }

    /// Writes at once if it can, so that a refusal leaves before the close that follows it.
    pub(super) fn send(&mut self, bytes: &[u8]) {
        let stream = self.stream.as_ref().filter(|_| self.unwritten.is_empty());
        let written = stream.and_then(|stream| stream.try_write(bytes).ok()).unwrap_or(0);
        if written < bytes.len() {
            self.unwritten.extend_from_slice(&bytes[written..]);
            self.waker.wake_by_ref();
        }
    }

    pub(super) fn keep_alive(&self, limit: Duration) {
        let keepalive = TcpKeepalive::new()
            .with_time(timing::SWITCH_HEARTBEAT)
            .with_interval(timing::LINK_PROBE_RETRY)
            .with_retries(limit.div_duration_f32(timing::LINK_PROBE_RETRY) as u32);
        // Without it, the next heartbeat still finds a dead anchor.
        let _ = self.tcp().map(|stream| SockRef::from(stream).set_tcp_keepalive(&keepalive));
    }

    fn tcp(&self) -> Option<&TcpStream> {
        if let Some(PlainStream::Tcp(stream)) = &self.stream { Some(stream) } else { None }
    }

    pub(super) fn stop_reading(&mut self) {
        self.is_reading = false;
    }

    pub(super) fn into_stream(mut self) -> Option<PlainStream> {
        self.stream.take()
    }

    /// Writes what waits, and reads once.
    fn poll(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.waker.clone_from(cx.waker());
        let Some(stream) = &mut self.stream else { return Poll::Pending };
        while !self.unwritten.is_empty()
            && let Poll::Ready(written) = Pin::new(&mut *stream).poll_write(cx, &self.unwritten)?
        {
            self.unwritten.advance(written);
        }
        match self.unwritten.len() {
            0 => self.unwritten = BytesMut::new(),
            MAX_UNWRITTEN.. => return Poll::Ready(Err(io::Error::other("the peer reads nothing"))),
            _ => {}
        }
        if self.is_reading { Pin::new(stream).poll_read(cx, buffer) } else { Poll::Pending }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn dial(
    environment: &Environment,
    target: Target,
    excepted: Vec<SocketAddr>,
) -> io::Result<PlainStream> {
    match (target, &environment.backend) {
        (Target::Network(address), _) => {
            environment.dialer.dial(&address).await.map(PlainStream::Tcp)
        }
        (Target::Server { service, caller }, _) => {
            let server = environment.offers.dial(&service, &caller).await?;
            server.reset_on_close(true);
            Ok(server)
        }
        (Target::Elsewhere(address, _), _) => {
            let mut addresses = resolve(&address).await?;
            // Not by equality, since only a connected address has its zone.
            addresses.retain(|new| {
                !excepted.iter().any(|old| (old.ip(), old.port()) == (new.ip(), new.port()))
            });
            environment.dialer.dial_any(&addresses).await.map(PlainStream::Tcp)
        }
        (Target::Controller, Some(backend)) => backend.dial().await,
        (Target::Controller, None) => Err(io::Error::other("no controller was given")),
    }
}

/// Gives the device whatever arrives, for as long as it has the connection.
async fn feed(driver: Arc<Driver>, id: ConnectionId) {
    let read_once = |cx: &mut Context<'_>| {
        driver.with(|state| {
            let Some(connection) = state.connections.get_mut(&id) else {
                return Poll::Ready(false);
            };
            let mut space = [MaybeUninit::uninit(); READ_LEN];
            let mut buffer = ReadBuf::uninit(&mut space);
            match (ready!(connection.poll(cx, &mut buffer)), buffer.filled()) {
                (Ok(()), bytes @ [_, ..]) => state.device.handle(Event::Received(id, bytes), now()),
                (end, _) => close(state, id, end.err()),
            }
            Poll::Ready(true)
        })
    };
    while poll_fn(&read_once).await {}
}

fn close(state: &mut State, id: ConnectionId, error: Option<io::Error>) {
    state.connections.remove(&id);
    state.device.handle(Event::Closed(id, error.map(|error| error.to_string())), now());
}
