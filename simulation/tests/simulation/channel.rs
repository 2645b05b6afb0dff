//! One end of a channel. Both ends send the same numbered messages, and check what arrives.

use std::rc::Rc;

use anchor_protocol::frame::{Frame, Opener, Sealer};
use anchor_protocol::handshake::Session;
use anchor_protocol::{Kind, Moment, Refusal, Terms};

use crate::device::{Live, Node};
use crate::dice;
use crate::executor::{now, race, seconds, sleep, within};
use crate::network::Who;
use crate::story::note;
use crate::wire::{PATIENCE, Wire};

const MESSAGE_LEN: usize = 8;

/// An OpenFlow ECHO_REQUEST.
fn message(number: u8) -> [u8; MESSAGE_LEN] {
    [4, 2, 0, 8, 0, 0, 0, number]
}

pub struct Channel {
    node: Rc<Node>,
    live: Rc<Live>,
    wire: Wire,
    sealer: Sealer,
    opener: Opener,
    opened_at: Moment,
    is_accepted: bool,
    sent: u8,
    received: u8,
}

impl Channel {
    pub fn new(
        node: &Rc<Node>,
        wire: Wire,
        session: Session,
        terms: &Terms,
        live: Rc<Live>,
    ) -> Self {
        let kind = node.device.token.kind;
        assert!(
            wire.socket.peer() == Who::Device(terms.peer(kind).enrolment),
            "invariant 1: a channel opened to somebody other than the associated peer"
        );
        let (sealer, opener) = session.into_frames(&terms.policy, now());
        let mut channel = Self {
            node: node.clone(),
            live,
            wire,
            sealer,
            opener,
            opened_at: now(),
            is_accepted: kind == Kind::Controller,
            sent: 0,
            received: 0,
        };
        if channel.is_accepted {
            channel.write(|sealer, out| sealer.seal(Frame::Accept, out));
        }
        channel
    }

    fn write(&mut self, seal: impl FnOnce(&mut Sealer, &mut Vec<u8>)) {
        let mut frames = Vec::new();
        seal(&mut self.sealer, &mut frames);
        self.node.site.oracle.borrow_mut().sealed(&frames);
        self.wire.socket.write(frames);
    }

    fn send_burst(&mut self) {
        let messages: Vec<_> = (self.sent..).take(1 + dice::below(2)).map(message).collect();
        self.sent += messages.len() as u8;
        self.write(|sealer, out| {
            sealer.tick(now());
            sealer.seal_messages(messages.iter().map(|message| &message[..]), out);
            if dice::one_in(8) {
                sealer.reseed(&dice::prg().key(), out);
            }
        });
    }

    async fn read(&mut self) -> Result<(), Refusal> {
        let Self { wire, opener, live, received, is_accepted, opened_at, .. } = self;
        loop {
            let used = opener.open(&mut wire.unread, |frame| {
                match frame {
                    Frame::Accept => *is_accepted = true,
                    Frame::Data(body) => {
                        for arrived in body.chunks(MESSAGE_LEN) {
                            assert!(
                                *is_accepted && arrived == message(*received),
                                "invariant 2: the stream did not arrive as it was sent"
                            );
                            live.channels
                                .borrow_mut()
                                .extend((*received == 0).then_some(*opened_at));
                            *received += 1;
                        }
                    }
                    Frame::Close(reason) => return Err(reason.unwrap_or(Refusal::Cut)),
                    other => panic!("invariant 2: nobody sent {other:?}"),
                }
                Ok(())
            })?;
            if used > 0 {
                wire.unread.drain(..used);
                return Ok(());
            }
            wire.unread.extend(wire.socket.read().await?);
        }
    }

    pub async fn accepted(mut self) -> Result<Self, Refusal> {
        within(PATIENCE, self.read()).await?;
        Ok(self)
    }

    /// Sends a burst now and perhaps another later, and reads until the channel ends.
    pub async fn carry(mut self) {
        note("channel opened", self.node.name());
        let (node, live) = (self.node.clone(), self.live.clone());
        let relay = async {
            self.send_burst();
            if dice::one_in(2) {
                let pause = async {
                    sleep(dice::up_to(seconds(10))).await;
                    Ok(())
                };
                race(pause, self.read_to_end()).await?;
                self.send_burst();
            }
            self.read_to_end().await
        };
        let withdrawn = async {
            node.news.until(|| live.ended.get().is_some()).await;
            Ok(())
        };
        match race(withdrawn, relay).await {
            Ok(()) => self.write(|sealer, out| sealer.seal(Frame::Close(live.ended.get()), out)),
            Err(why) => note("channel lost", format_args!("at {}: {}", node.name(), why.label())),
        }
    }

    async fn read_to_end(&mut self) -> Result<(), Refusal> {
        loop {
            self.read().await?;
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.live.channels.borrow_mut().retain(|&opened_at| opened_at != self.opened_at);
    }
}
