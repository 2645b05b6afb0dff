//! Steps and links on a simulated socket.

use std::cell::RefCell;
use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::codec::Value;
use anchor_protocol::handshake::{Initiator, Session};
use anchor_protocol::link::{LinkCodec, MAX_MANAGER};
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Handle, Refusal};

use crate::dice;
use crate::executor::{seconds, within};
use crate::network::{Socket, Who};

pub const PATIENCE: Duration = seconds(4);

pub struct Wire {
    pub socket: Socket,
    pub unread: Vec<u8>,
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self { socket, unread: Vec::new() }
    }

    pub fn send(&self, step: &Step) {
        self.socket.write(step.to_bytes());
    }

    pub async fn receive(&mut self) -> Result<Step, Refusal> {
        loop {
            if let Some((step, len)) = Step::parse(&self.unread, MAX_FROM_RESPONDER)? {
                self.unread.drain(..len);
                return Ok(step);
            }
            self.unread.extend(within(PATIENCE, self.socket.read()).await?);
        }
    }

    pub async fn exchange(&mut self, step: &Step) -> Result<Step, Refusal> {
        self.send(step);
        self.receive().await
    }

    /// The initiator's whole handshake, for a key that nobody else touches meanwhile.
    pub async fn initiate(
        mut self,
        service: &str,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Link, Refusal> {
        let (initiator, hello) = Initiator::start(service, handle, key, &mut dice::prg());
        let (session, proof) = finish(initiator, &self.exchange(&hello).await?, key)?;
        self.send(&proof);
        Link::new(self, session)
    }
}

/// The initiator's third step, checked.
pub fn finish(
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

pub struct Link {
    socket: Socket,
    codec: RefCell<LinkCodec>,
}

impl Link {
    pub fn new(wire: Wire, session: Session) -> Result<Self, Refusal> {
        let mut codec = LinkCodec::new(session, MAX_MANAGER);
        codec.feed(&wire.unread)?;
        codec.exchange(crate::executor::now(), dice::prg)?;
        Ok(Self { socket: wire.socket, codec: codec.into() })
    }

    pub fn peer(&self) -> Who {
        self.socket.peer()
    }

    pub fn send(&self, message: &impl Value) {
        let mut codec = self.codec.borrow_mut();
        codec.send(message);
        let bytes = codec.outgoing().to_vec();
        codec.mark_sent(bytes.len());
        self.socket.write(bytes);
    }

    pub async fn receive<T: Value>(&self) -> Result<T, Refusal> {
        loop {
            if let Some(message) = self.codec.borrow_mut().receive()? {
                return Ok(message);
            }
            let bytes = self.socket.read().await?;
            self.codec.borrow_mut().feed(&bytes)?;
        }
    }
}
