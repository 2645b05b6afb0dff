//! The messages that open a connection, before any traffic key exists.
//!
//! Each is the magic, the protocol version, a 16-bit length, and CBOR. Only one encoding of a
//! message is accepted, so a transcript of messages binds every bit that was sent.

use anchor_crypto::Tag;
use minicbor::{Decode, Encode};

use crate::association::{Confirm, Grant, Request};
use crate::codec::{Sealed, decode, encode};
use crate::handshake::{Challenge, Hello};
use crate::recovery::SealedForGeneration;
use crate::{Refusal, Slot};

/// The magic and the protocol version.
pub const PREAMBLE: &[u8; 5] = b"ANCR\x01";
pub const HEADER_LEN: usize = PREAMBLE.len() + 2;
/// The most that a responder reads in one message from a stranger.
pub const MAX_FROM_INITIATOR: usize = 512;
pub const MAX_FROM_RESPONDER: usize = 16 * 1024;

/// One message of a handshake or an association, sent before there are keys for frames.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Step {
    /// A hint for the log. It is not authenticated, and changes no key.
    #[n(0)]
    Refused(#[n(0)] Refusal),
    #[n(1)]
    Hello(#[n(0)] Hello),
    #[n(2)]
    Challenge(#[n(0)] Challenge),
    #[n(3)]
    Proof(#[n(0)] Tag),
    #[n(4)]
    Request(#[n(0)] Request),
    #[n(5)]
    Grant(#[n(0)] Grant),
    #[n(6)]
    Confirm(#[n(0)] Confirm),
    #[n(7)]
    Fetch(#[n(0)] Slot),
    #[n(8)]
    Parcel(#[n(0)] Option<Sealed>),
    #[n(9)]
    Notice(#[n(0)] SealedForGeneration),
}

impl Step {
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = encode(self);
        let len = u16::try_from(body.len()).expect("every field of a step is bounded");
        [&PREAMBLE[..], &len.to_be_bytes(), &body].concat()
    }

    /// The first message of `input` and its length, or `None` if more must be read.
    pub fn parse(input: &[u8], limit: usize) -> Result<Option<(Self, usize)>, Refusal> {
        check_preamble(input)?;
        let Some((&[.., high, low], rest)) = input.split_first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let len = usize::from(u16::from_be_bytes([high, low]));
        if len > limit {
            return Err(Refusal::Malformed);
        }
        let Some(body) = rest.get(..len) else { return Ok(None) };
        let step: Self = decode(body).map_err(|_| Refusal::Malformed)?;
        if !matches!(step, Self::Refused(_)) && *encode(&step) != *body {
            return Err(Refusal::Malformed);
        }
        Ok(Some((step, HEADER_LEN + len)))
    }

    /// Why a message that the state machine did not expect ends the conversation.
    pub fn unexpected(&self) -> Refusal {
        match self {
            Self::Refused(refusal) => *refusal,
            _ => Refusal::Malformed,
        }
    }
}

fn check_preamble(input: &[u8]) -> Result<(), Refusal> {
    let same = input.iter().zip(PREAMBLE).take_while(|(got, wanted)| got == wanted).count();
    match input {
        _ if same == input.len().min(PREAMBLE.len()) => Ok(()),
        _ if same == PREAMBLE.len() - 1 => Err(Refusal::Version),
        // OpenFlow's version bytes, and TLS's alert and handshake records.
        [1..=6, ..] => Err(Refusal::PlainOpenFlow),
        [0x15 | 0x16, ..] => Err(Refusal::Tls),
        _ => Err(Refusal::NotAnchor),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(input: &[u8]) -> Refusal {
        Step::parse(input, MAX_FROM_INITIATOR).unwrap_err()
    }

    #[test]
    fn a_stranger_is_named_from_its_first_bytes() {
        assert_eq!(refusal(&[4, 0, 0, 8, 0, 0, 0, 1]), Refusal::PlainOpenFlow);
        assert_eq!(refusal(&[0x16, 3, 1]), Refusal::Tls);
        assert_eq!(refusal(b"GET / HTTP/1.1"), Refusal::NotAnchor);
        assert_eq!(refusal(b"ANCR\x02"), Refusal::Version);
        assert_eq!(refusal(b"ANCR\x01\x02\x01"), Refusal::Malformed);
    }

    #[test]
    fn a_message_is_incomplete_until_its_last_byte() {
        let bytes = Step::Fetch(Slot([9; 16])).to_bytes();
        for len in 0..bytes.len() {
            assert!(Step::parse(&bytes[..len], MAX_FROM_INITIATOR).unwrap().is_none());
        }
        assert_eq!(Step::parse(&bytes, MAX_FROM_INITIATOR).unwrap().unwrap().1, bytes.len());
    }

    #[test]
    fn a_second_encoding_of_one_message_is_refused() {
        let shortest = [&b"ANCR\x01\x00\x13\x82\x07\x50"[..], &[9; 16]].concat();
        let padded = [&b"ANCR\x01\x00\x14\x82\x07\x58\x10"[..], &[9; 16]].concat();
        assert_eq!(Step::Fetch(Slot([9; 16])).to_bytes(), shortest);
        assert_eq!(refusal(&padded), Refusal::Malformed);
    }
}
