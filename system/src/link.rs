//! A link over TCP.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anchor_protocol::Refusal;
use anchor_protocol::codec::Value;
use anchor_protocol::handshake::Session;
use anchor_protocol::link::LinkCodec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::wire::Wire;

const READ_LEN: usize = 16 * 1024;

/// Every `async` method is cancel-safe, and callers bound its time.
pub struct Link {
    stream: TcpStream,
    codec: LinkCodec,
}

impl Link {
    /// `limit` is the longest message that the peer may send.
    pub fn new(wire: Wire, session: Session, limit: usize) -> Result<Self, Refusal> {
        let (stream, unread) = wire.into_parts();
        let mut codec = LinkCodec::new(session, limit);
        codec.feed(&unread)?;
        Ok(Self { stream, codec })
    }

    /// Queues a message. It leaves during `flush` or `receive`.
    pub fn send(&mut self, message: &impl Value) {
        self.codec.send(message);
    }

    /// How many bytes are queued.
    pub fn backlog(&self) -> usize {
        self.codec.outgoing().len()
    }

    pub async fn flush(&mut self) -> Result<(), Refusal> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    /// A message that has already been read, if there is one.
    pub fn try_receive<T: Value>(&mut self) -> Result<Option<T>, Refusal> {
        self.codec.receive()
    }

    /// Reads once more if bytes have already arrived. It neither waits nor writes.
    pub fn read_ahead(&mut self) -> Result<(), Refusal> {
        let mut space = [0; READ_LEN];
        match self.stream.try_read(&mut space) {
            Ok(len @ 1..) => self.codec.feed(&space[..len]),
            // The next `receive` meets the end of the stream again.
            _ => Ok(()),
        }
    }

    /// Writes and reads at once, so that two ends with much to say cannot block each other.
    pub async fn receive<T: Value>(&mut self) -> Result<T, Refusal> {
        poll_fn(|cx| {
            loop {
                if let Some(message) = self.codec.receive()? {
                    return Poll::Ready(Ok(message));
                }
                let _ = self.poll_flush(cx)?;
                ready!(self.poll_read(cx))?;
            }
        })
        .await
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        while !self.codec.outgoing().is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, self.codec.outgoing())) {
                Ok(sent @ 1..) => self.codec.mark_sent(sent),
                _ => return Poll::Ready(Err(Refusal::Cut)),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let mut space = [MaybeUninit::uninit(); READ_LEN];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
        Poll::Ready(match buffer.filled() {
            bytes if read.is_ok() && !bytes.is_empty() => self.codec.feed(bytes),
            _ => Err(Refusal::Cut),
        })
    }
}
