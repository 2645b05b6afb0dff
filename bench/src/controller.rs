//! A controller that checks each PACKET_IN and answers it with a FLOW_MOD.

use std::collections::BTreeMap;
use std::io::ErrorKind::WouldBlock;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use crate::Failure;
use crate::messages::{FEATURES_REQUEST, HELLO, expect, features_reply, flow_mod, packet_in};
use crate::wire::{SCRATCH_LEN, Wire};

const LISTENER: Token = Token(0);

/// The message that the controller expects next from one switch.
#[derive(Clone, Copy)]
pub(crate) enum Awaiting {
    Hello,
    Features,
    PacketIn { dpid: u64, number: u32 },
}

impl Awaiting {
    #[inline]
    pub(crate) fn answer(&mut self, message: &[u8], replies: &mut Vec<u8>) -> Result<(), Failure> {
        *self = match *self {
            Self::Hello => {
                expect(0, message, &HELLO)?;
                replies.extend_from_slice(&FEATURES_REQUEST);
                Self::Features
            }
            Self::Features => {
                let dpid = message[8..].first_chunk().map_or(0, |id| u64::from_be_bytes(*id));
                expect(dpid, message, &features_reply(dpid))?;
                Self::PacketIn { dpid, number: 0 }
            }
            Self::PacketIn { dpid, number } => {
                expect(dpid, message, &packet_in(dpid, number))?;
                replies.extend_from_slice(&flow_mod(dpid, number));
                Self::PacketIn { dpid, number: number.wrapping_add(1) }
            }
        };
        Ok(())
    }
}

/// Runs until a switch sends a wrong message.
pub(crate) fn serve(listener: std::net::TcpListener) -> Result<(), Failure> {
    let mut poll = Poll::new()?;
    let mut events = Events::with_capacity(256);
    let mut listener = TcpListener::from_std(listener);
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut switches = BTreeMap::new();
    let mut accepted = 0;
    let mut scratch = vec![0; SCRATCH_LEN];
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            let Token(token) = event.token();
            if event.token() == LISTENER {
                loop {
                    let (stream, _) = match listener.accept() {
                        Err(error) if error.kind() == WouldBlock => break,
                        result => result?,
                    };
                    accepted += 1;
                    let mut wire = Wire::new(stream, poll.registry(), accepted)?;
                    wire.unsent.extend_from_slice(&HELLO);
                    switches.insert(accepted, (wire, Awaiting::Hello));
                }
            } else if let Some((wire, awaiting)) = switches.get_mut(&token) {
                let served = wire
                    .receive(&mut scratch, |message, replies| awaiting.answer(message, replies))
                    .and_then(|()| Ok(wire.flush()?));
                match served {
                    Ok(()) if !event.is_read_closed() => {}
                    Ok(()) | Err(Failure::Io(_)) => drop(switches.remove(&token)),
                    Err(failure) => return Err(failure),
                }
            }
        }
    }
}
