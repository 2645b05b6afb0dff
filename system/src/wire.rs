//! A connection during its handshake. Callers bound the time that a whole handshake takes.

use anchor_protocol::step::{MAX_FROM_INITIATOR, MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Address, Refusal, Slot};
use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::net::Dialer;

/// A TCP connection that carries handshake steps, which are not sealed and hold no key.
pub struct Wire {
    stream: TcpStream,
    unread: BytesMut,
    limit: usize,
}

impl Wire {
    pub fn accepted(stream: TcpStream) -> Self {
        Self { stream, unread: BytesMut::new(), limit: MAX_FROM_INITIATOR }
    }

    pub async fn dial(dialer: &Dialer, address: &Address) -> Result<Self, Refusal> {
        let stream = dialer.dial(address).await.map_err(|error| {
            tracing::debug!("cannot connect to {address}: {error}");
            Refusal::Unreachable
        })?;
        Ok(Self { stream, unread: BytesMut::new(), limit: MAX_FROM_RESPONDER })
    }

    /// Asks an anchor for what waits in `slot`.
    pub async fn fetch(dialer: &Dialer, address: &Address, slot: Slot) -> Result<Step, Refusal> {
        Self::dial(dialer, address).await?.exchange(&[Step::Fetch(slot)]).await
    }

    pub async fn send(&mut self, steps: &[Step]) -> Result<(), Refusal> {
        let bytes: Vec<u8> = steps.iter().flat_map(Step::to_bytes).collect();
        self.stream.write_all(&bytes).await.map_err(|_| Refusal::Cut)
    }

    pub async fn receive(&mut self) -> Result<Step, Refusal> {
        loop {
            if let Some((step, len)) = Step::parse(&self.unread, self.limit)? {
                self.unread.advance(len);
                return Ok(step);
            }
            self.unread.reserve(512);
            if !matches!(self.stream.read_buf(&mut self.unread).await, Ok(1..)) {
                return Err(Refusal::Cut);
            }
        }
    }

    pub async fn exchange(&mut self, steps: &[Step]) -> Result<Step, Refusal> {
        self.send(steps).await?;
        self.receive().await
    }

    /// Tells the peer why, if it speaks our protocol, without waiting for it.
    pub fn refuse(self, reason: Refusal) {
        if reason.is_told_to_peer() {
            let _ = self.stream.try_write(&Step::Refused(reason).to_bytes());
        }
    }

    /// The connection, and what has arrived beyond the handshake.
    pub fn into_parts(self) -> (TcpStream, Vec<u8>) {
        (self.stream, self.unread.into())
    }
}
