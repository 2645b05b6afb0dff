//! The anchor's end of a device's connections. It holds the keys, and a target may speak for it.

use std::collections::BTreeMap;

use anchor_crypto::Ratchet;
use anchor_protocol::codec::{Sealed, Value};
use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::handshake::{Responder, service};
use anchor_protocol::link::{LinkCodec, MAX_FROM_DEVICE};
use anchor_protocol::registration::Claim;
use anchor_protocol::step::{MAX_FROM_INITIATOR, Step};
use anchor_protocol::{Kind, Refusal, Slot};

use super::pipe::Stream;
use super::site::{NOW, Site, stored};

/// Passes the devices' messages to the site's authority, and its replies back.
pub struct Anchor {
    site: Site,
    connections: Vec<Connection>,
    /// The recovery parcels that it serves.
    pub parcels: BTreeMap<Slot, Sealed>,
    /// The device whose questions it leaves open, for a target to answer.
    pub ignores: Option<Kind>,
}

struct Connection {
    stream: Stream,
    from: Kind,
    stage: Stage,
}

enum Stage {
    FirstStep,
    Proof { responder: Responder, key: Ratchet, is_claim: bool },
    Link { codec: Box<LinkCodec>, last_question: u64 },
    Claim(Box<LinkCodec>),
}

impl Anchor {
    pub fn new() -> Self {
        Self { site: Site::new(), connections: Vec::new(), parcels: BTreeMap::new(), ignores: None }
    }

    pub fn accept(&mut self, stream: Stream, from: Kind) {
        self.connections.push(Connection { stream, from, stage: Stage::FirstStep });
    }

    /// Sends a message on that device's link, or in answer to its claim.
    pub fn send(&mut self, to: Kind, message: &impl Value) {
        for Connection { stream, stage, .. } in
            self.connections.iter_mut().filter(|it| it.from == to)
        {
            if let Stage::Link { codec, .. } | Stage::Claim(codec) = stage {
                send(stream, codec, message);
            }
        }
    }

    /// The number of that device's latest question.
    pub fn last_question(&self, from: Kind) -> Option<u64> {
        self.connections.iter().find_map(|connection| match connection.stage {
            Stage::Link { last_question, .. } if connection.from == from => Some(last_question),
            _ => None,
        })
    }

    /// Answers what has arrived. Returns whether anything had.
    pub fn poll(&mut self) -> bool {
        let mut has_read = false;
        for mut connection in std::mem::take(&mut self.connections) {
            let bytes = connection.stream.receive();
            has_read |= !bytes.is_empty();
            let is_open = bytes.is_empty() || self.read(&mut connection, &bytes).is_ok();
            if is_open && !connection.stream.has_ended() {
                self.connections.push(connection);
            }
        }
        has_read
    }

    fn read(&mut self, connection: &mut Connection, bytes: &[u8]) -> Result<(), Refusal> {
        let Connection { stream, from, stage } = connection;
        let Site { anchor, links, prg } = &mut self.site;
        let authority = &mut anchor.authority;
        let index = usize::from(*from == Kind::Controller);
        let link = &links[index];
        match std::mem::replace(stage, Stage::FirstStep) {
            Stage::FirstStep => match whole_step(bytes).0 {
                Step::Fetch(slot) => {
                    stream.send(&Step::Parcel(self.parcels.get(&slot).cloned()).to_bytes());
                }
                Step::Hello(hello) => {
                    let is_claim = hello.service == service::CLAIM;
                    let key = match is_claim {
                        true => stored().tokens[index].fetch_key(),
                        false => stored().identities[index].link.clone(),
                    };
                    let (responder, challenge) = Responder::answer(&hello, &key, prg)?;
                    stream.send(&challenge.to_bytes());
                    *stage = Stage::Proof { responder, key, is_claim };
                }
                // A switch that was told of a controller at this address.
                _ => return Err(Refusal::WrongService),
            },
            Stage::Proof { responder, mut key, is_claim } => {
                let (proof, rest) = whole_step(bytes);
                let session = responder.finish(&proof, &mut key)?;
                let mut codec = Box::new(LinkCodec::new(session, MAX_FROM_DEVICE));
                if is_claim {
                    codec.feed(rest)?;
                    codec.receive::<Claim>().expect("a sound claim");
                    *stage = Stage::Claim(codec);
                } else {
                    send(stream, &mut codec, &link.welcome());
                    send(stream, &mut codec, &authority.update(link));
                    *stage = Stage::Link { codec, last_question: 0 };
                }
            }
            Stage::Link { mut codec, mut last_question } => {
                codec.feed(bytes).expect("a device sends sound frames");
                while let Some(message) = codec.receive().expect("and sound messages") {
                    match message {
                        // The site has greeted for both devices already.
                        ToAnchor::Greeting(_) => {}
                        ToAnchor::Ask(number, _) if self.ignores == Some(*from) => {
                            last_question = number
                        }
                        message => {
                            if let Some(reply) = authority.receive(link, message, NOW, prg)? {
                                send(stream, &mut codec, &reply);
                            }
                        }
                    }
                }
                *stage = Stage::Link { codec, last_question };
            }
            Stage::Claim(_) => panic!("a device says nothing after its claim"),
        }
        Ok(())
    }
}

/// A device writes each step at once. Returns it, and the bytes behind it.
fn whole_step(bytes: &[u8]) -> (Step, &[u8]) {
    let parsed = Step::parse(bytes, MAX_FROM_INITIATOR).expect("a device sends sound steps");
    let (step, len) = parsed.expect("a whole step");
    (step, &bytes[len..])
}

fn send(stream: &Stream, codec: &mut LinkCodec, message: &impl Value) {
    codec.send(message);
    stream.send(codec.outgoing());
    codec.mark_sent(codec.outgoing().len());
}
