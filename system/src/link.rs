//! A link over TCP.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use anchor_protocol::codec::{Readable, Value};
use anchor_protocol::handshake::Session;
use anchor_protocol::link::LinkCodec;
use anchor_protocol::{Features, Moment, Refusal};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::wire::Wire;
use crate::{clock, random};

const READ_LEN: usize = 16 * 1024;
/// How much the kernel may hold that it has not yet sent. Left alone it takes megabytes, and then
/// a write says nothing about whether a thin path is moving.
const MAX_UNSENT: u32 = 64 * 1024;

/// An authenticated connection to or from the anchor. Every `async` method is cancel-safe.
pub struct Link {
    stream: TcpStream,
    /// Boxed, since each `async fn` that a link passes through keeps room for a copy.
    codec: Box<LinkCodec>,
    features: Features,
    last_read: Moment,
    last_write: Moment,
}

impl Link {
    /// `limit` is the longest message that the peer may send.
    pub fn new(wire: Wire, session: Session, limit: usize) -> Result<Self, Refusal> {
        let (stream, unread) = wire.into_parts();
        let features = session.features();
        let codec = Box::new(LinkCodec::new(session, limit));
        // A link works without this, only with a coarser view of its progress.
        let _ = SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT);
        let now = clock::now();
        let mut link = Self { stream, codec, features, last_read: now, last_write: now };
        link.feed(&unread)?;
        Ok(link)
    }

    /// What both ends have offered.
    pub fn features(&self) -> Features {
        self.features
    }

    /// When a byte last arrived.
    pub fn last_read(&self) -> Moment {
        self.last_read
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

    /// Flushes for as long as it takes, unless no byte moves for `limit`.
    pub async fn flush_unless_stalled(&mut self, limit: Duration) -> Result<(), Refusal> {
        if self.backlog() == 0 && !self.codec.is_holding() {
            return Ok(());
        }
        self.unless_stalled(limit, Self::poll_flush).await
    }

    /// A message that has already been read, if there is one.
    pub fn try_receive<T: Readable>(&mut self) -> Result<Option<T>, Refusal> {
        self.codec.receive()
    }

    /// Reads once more if bytes have already arrived. It neither waits nor writes.
    pub fn read_ahead(&mut self) -> Result<(), Refusal> {
        let mut space = [0; READ_LEN];
        match self.stream.try_read(&mut space) {
            Ok(len @ 1..) => self.feed(&space[..len]),
            // The next `receive` meets the end of the stream again.
            _ => Ok(()),
        }
    }

    /// Writes and reads at once, so that two ends with much to say cannot block each other.
    pub async fn receive<T: Readable>(&mut self) -> Result<T, Refusal> {
        poll_fn(|cx| self.poll_receive(cx)).await
    }

    /// Receives for as long as it takes, unless no byte moves either way for `limit`.
    pub async fn receive_unless_stalled<T: Readable>(
        &mut self,
        limit: Duration,
    ) -> Result<T, Refusal> {
        self.unless_stalled(limit, Self::poll_receive).await
    }

    async fn unless_stalled<T>(
        &mut self,
        limit: Duration,
        poll: impl Fn(&mut Self, &mut Context<'_>) -> Poll<Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let mut timer = pin!(tokio::time::sleep(limit));
        poll_fn(|cx| {
            let moved_before = (self.last_read, self.last_write);
            if let ready @ Poll::Ready(_) = poll(self, cx) {
                return ready;
            }
            if (self.last_read, self.last_write) != moved_before {
                timer.set(tokio::time::sleep(limit));
            }
            timer.as_mut().poll(cx).map(|()| Err(Refusal::Timeout))
        })
        .await
    }

    /// Reads once at most, so that an endless message cannot keep the thread from other tasks.
    fn poll_receive<T: Readable>(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, Refusal>> {
        if let Some(message) = self.codec.receive()? {
            return Poll::Ready(Ok(message));
        }
        let _ = self.poll_write(cx)?;
        ready!(self.poll_read(cx))?;
        if let Some(message) = self.codec.receive()? {
            return Poll::Ready(Ok(message));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn feed(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        self.last_read = clock::now();
        self.codec.feed(bytes)?;
        self.codec.exchange(self.last_read, random::system_generator)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        ready!(self.poll_write(cx))?;
        while self.codec.is_holding() {
            ready!(self.poll_read(cx))?;
            ready!(self.poll_write(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        while !self.codec.outgoing().is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, self.codec.outgoing())) {
                Ok(sent @ 1..) => {
                    self.codec.mark_sent(sent);
                    self.last_write = clock::now();
                }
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
            bytes if read.is_ok() && !bytes.is_empty() => self.feed(bytes),
            _ => Err(Refusal::Cut),
        })
    }
}

#[cfg(test)]
mod tests {
    use anchor_crypto::{Key, Prg, Ratchet};
    use anchor_protocol::Handle;
    use anchor_protocol::handshake::{Initiator, Responder, service};
    use anchor_protocol::step::Step;
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    use super::*;

    /// A link, and its peer as a bare socket and codec.
    async fn connected() -> (Link, TcpStream, LinkCodec) {
        let root = Key::from_bytes(&[1; 32]);
        let mut prg = Prg::from_seed(&root);
        let key = || Ratchet::new(&root);
        let (initiator, hello) =
            Initiator::start(service::DEVICE, Handle([0; 16]), &key(), &mut prg);
        let Step::Hello(hello) = hello else { unreachable!() };
        let (responder, challenge) = Responder::answer(&hello, &key(), &mut prg).unwrap();
        let (theirs, proof) = initiator.finish(&challenge, &mut key()).unwrap();
        let ours = responder.finish(&proof, &mut key()).unwrap();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let wire = Wire::accepted(listener.accept().await.unwrap().0);
        (Link::new(wire, ours, 1024).unwrap(), peer, LinkCodec::new(theirs, 1024))
    }

    #[tokio::test]
    async fn a_message_may_take_longer_than_the_limit_while_its_bytes_keep_coming() {
        let limit = Duration::from_secs(2);
        let (mut link, mut peer, mut codec) = connected().await;
        codec.send(&7_u8);
        let trickle = async {
            for &byte in codec.outgoing() {
                tokio::time::sleep(limit * 3 / 2 / codec.outgoing().len() as u32).await;
                peer.write_u8(byte).await.unwrap();
            }
        };
        assert_eq!(tokio::join!(link.receive_unless_stalled(limit), trickle).0, Ok(7_u8));

        let brief = Duration::from_millis(50);
        assert_eq!(link.receive_unless_stalled::<u8>(brief).await, Err(Refusal::Timeout));
        link.send(&"x".repeat(16 << 20));
        assert_eq!(link.flush_unless_stalled(brief).await, Err(Refusal::Timeout));
    }
}
