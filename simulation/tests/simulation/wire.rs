//! Steps and links on a simulated socket, for the anchor and the managers.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anchor_authority::timing::HANDSHAKE_STAGE;
use anchor_crypto::Ratchet;
use anchor_protocol::codec::Value;
use anchor_protocol::handshake::{Initiator, Session};
use anchor_protocol::link::{LinkCodec, MAX_MANAGER};
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Features, Handle, Moment, Refusal};

use crate::dice;
use crate::executor::{now, within};
use crate::socket::Socket;

/// A connection in its handshake.
pub(crate) struct Wire {
    pub socket: Socket,
    pub unread: Vec<u8>,
}

impl Wire {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, unread: Vec::new() }
    }

    pub(crate) fn send(&self, step: &Step) {
        self.socket.send(step.to_bytes());
    }

    pub(crate) async fn receive(&mut self) -> Result<Step, Refusal> {
        loop {
            if let Some((step, len)) = Step::parse(&self.unread, MAX_FROM_RESPONDER)? {
                self.unread.drain(..len);
                return Ok(step);
            }
            self.unread.extend(within(HANDSHAKE_STAGE, self.socket.receive()).await?);
        }
    }

    pub(crate) async fn exchange(&mut self, step: &Step) -> Result<Step, Refusal> {
        self.send(step);
        self.receive().await
    }

    /// The initiator's whole handshake, for a key that nobody else touches meanwhile.
    pub(crate) async fn initiate(
        mut self,
        features: Features,
        service: &str,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Link, Refusal> {
        let (initiator, hello) =
            Initiator::start_with(features, service, handle, key, &mut dice::prg());
        let (session, proof) = finish(initiator, &self.exchange(&hello).await?, key)?;
        self.send(&proof);
        Link::new(self, session)
    }
}

/// The initiator's third step, checked.
fn finish(
    initiator: Initiator,
    challenge: &Step,
    key: &mut Ratchet,
) -> Result<(Session, Step), Refusal> {
    let before = key.epoch();
    let result = initiator.finish(challenge, key);
    match result {
        Ok(_) => assert!(key.epoch() > before, "invariant 5: an initiator kept a used key"),
        Err(_) => assert!(key.epoch() == before, "invariant 7: an unproved step moved a key"),
    }
    result
}

/// A connection whose handshake is over.
pub(crate) struct Link {
    pub socket: Socket,
    pub features: Features,
    pub last_read: Cell<Moment>,
    codec: RefCell<LinkCodec>,
}

impl Link {
    pub(crate) fn new(wire: Wire, session: Session) -> Result<Self, Refusal> {
        let features = session.features();
        let codec = LinkCodec::new(session, MAX_MANAGER).into();
        let link = Self { socket: wire.socket, features, last_read: now().into(), codec };
        link.feed(&wire.unread)?;
        Ok(link)
    }

    fn feed(&self, bytes: &[u8]) -> Result<(), Refusal> {
        let mut codec = self.codec.borrow_mut();
        codec.feed(bytes)?;
        codec.exchange(now(), dice::prg)?;
        self.flush(&mut codec);
        Ok(())
    }

    pub(crate) fn send(&self, message: &impl Value) {
        let mut codec = self.codec.borrow_mut();
        codec.send(message);
        self.flush(&mut codec);
    }

    fn flush(&self, codec: &mut LinkCodec) {
        let bytes = codec.outgoing().to_vec();
        codec.mark_sent(bytes.len());
        self.socket.send(bytes);
    }

    /// Receives for as long as it takes, unless no byte moves either way for `limit`.
    pub(crate) async fn receive_unless_stalled<T: Value>(
        &self,
        limit: Duration,
    ) -> Result<T, Refusal> {
        let progress = || (self.last_read.get(), self.socket.unsent());
        loop {
            let before = progress();
            match within(limit, self.receive()).await {
                Err(Refusal::Timeout) if progress() != before => {}
                received => return received,
            }
        }
    }

    pub(crate) async fn receive<T: Value>(&self) -> Result<T, Refusal> {
        loop {
            if let Some(message) = self.codec.borrow_mut().receive()? {
                return Ok(message);
            }
            let bytes = self.socket.receive().await?;
            self.last_read.set(now());
            self.feed(&bytes)?;
        }
    }
}
