//! An OpenFlow 1.3 connection, as the modelled bridges and controllers use it.
//!
//! Each end numbers its messages in their xids, and a body follows from that number. So the other
//! end sees at once if anything was lost, added, moved or changed.

use std::cell::{Cell, RefCell};

use anchor_protocol::{Dpid, Refusal};

use crate::socket::Socket;

pub(crate) const HELLO: u8 = 0;
pub(crate) const ECHO_REQUEST: u8 = 2;
pub(crate) const ECHO_REPLY: u8 = 3;
pub(crate) const FEATURES_REQUEST: u8 = 5;
pub(crate) const FEATURES_REPLY: u8 = 6;
pub(crate) const SET_CONFIG: u8 = 9;
pub(crate) const PACKET_IN: u8 = 10;
pub(crate) const MULTIPART_REQUEST: u8 = 18;
pub(crate) const MULTIPART_REPLY: u8 = 19;

const VERSION: u8 = 4;
const HEADER_LEN: usize = 8;
const FEATURES_LEN: usize = 24;

/// Who sends HELLO without waiting for the other's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum FirstSpeaker {
    #[default]
    Both,
    Bridge,
    Controller,
}

impl FirstSpeaker {
    pub(crate) fn any() -> Self {
        crate::dice::pick(&[Self::Both, Self::Both, Self::Bridge, Self::Controller])
    }
}

/// A message that has arrived.
pub(crate) struct Message {
    pub kind: u8,
    pub body: Vec<u8>,
}

impl Message {
    /// What [`Peer::send_features`] was given.
    pub(crate) fn features(&self) -> (Dpid, u32) {
        let (dpid, rest) = self.body.split_first_chunk().expect("a datapath ID");
        let number = rest.first_chunk().expect("a count of buffers");
        (Dpid(u64::from_be_bytes(*dpid)), u32::from_be_bytes(*number))
    }
}

/// One end of the connection.
pub(crate) struct Peer {
    pub socket: Socket,
    unread: RefCell<Vec<u8>>,
    sent: Cell<u32>,
    received: Cell<u32>,
}

/// It starts as a flow dump's does.
fn body(xid: u32, len: usize) -> Vec<u8> {
    let mut body = vec![xid as u8; len];
    body.iter_mut().zip([0, 1]).for_each(|(byte, kind)| *byte = kind);
    body
}

impl Peer {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, unread: RefCell::default(), sent: Cell::new(0), received: Cell::new(0) }
    }

    pub(crate) fn send(&self, kind: u8, body_len: usize) {
        self.send_body(kind, &body(self.sent.get(), body_len));
    }

    /// The count of buffers carries the number of the bridge's own connection, by which the checks
    /// tell it from a stale one.
    pub(crate) fn send_features(&self, dpid: Dpid) {
        let number = self.socket.connection.number;
        let mut body = [&dpid.0.to_be_bytes()[..], &number.to_be_bytes()].concat();
        body.resize(FEATURES_LEN, 0);
        self.send_body(FEATURES_REPLY, &body);
    }

    fn send_body(&self, kind: u8, body: &[u8]) {
        let xid = self.sent.replace(self.sent.get() + 1);
        let len = u16::try_from(HEADER_LEN + body.len()).expect("it fits a message");
        self.socket
            .send([&[VERSION, kind][..], &len.to_be_bytes(), &xid.to_be_bytes(), body].concat());
    }

    pub(crate) async fn receive(&self) -> Result<Message, Refusal> {
        loop {
            if let Some(message) = self.next_message() {
                return Ok(message);
            }
            let bytes = self.socket.receive().await?;
            self.unread.borrow_mut().extend_from_slice(&bytes);
        }
    }

    fn next_message(&self) -> Option<Message> {
        let mut unread = self.unread.borrow_mut();
        let &[version, kind, high, low, ref xid @ ..] = unread.first_chunk::<HEADER_LEN>()?;
        let expected = self.received.get();
        assert!(
            version == VERSION && u32::from_be_bytes(*xid) == expected,
            "invariant 2: the stream did not arrive as it was sent"
        );
        let len = usize::from(u16::from_be_bytes([high, low]));
        let message = Message { kind, body: unread.get(HEADER_LEN..len)?.into() };
        assert!(
            kind == FEATURES_REPLY || message.body == body(expected, len - HEADER_LEN),
            "invariant 2: a message was changed"
        );
        self.received.set(expected + 1);
        unread.drain(..len);
        Some(message)
    }
}
