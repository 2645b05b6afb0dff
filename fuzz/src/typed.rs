//! What people type and paste.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use anchor_protocol::codec::encode;
use anchor_protocol::services::Service;
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Dpid, DpidSet, MAX_ADDRESSES, Name, Policy, RecoveryId, Rekey};
use anchor_sidecar::plain::PlainAddress;
use anchor_sidecar::switch::Listen;

use super::files::assert_harmless;
use super::input::accept;
use super::samples::Samples;

/// The input is taken as a token's text, and as what lies inside its checksum.
pub fn token(input: &[u8]) {
    let typed = Token::parse(&String::from_utf8_lossy(input)).ok();
    for token in typed.into_iter().chain(accept::<Token>(input)) {
        let again = Token::parse(&String::from_utf8_lossy(&token.to_text()));
        assert_eq!(again.is_ok(), (1..=MAX_ADDRESSES).contains(&token.addresses.len()));
        again.iter().for_each(|again| assert_eq!(*encode(again), *encode(&token)));
    }
}

pub fn token_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    vec![samples.token().to_text().to_vec(), encode(&samples.token()).to_vec()]
}

/// What is accepted prints as something that reads the same.
fn read<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) {
    match text.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse().ok(), Some(value), "from {text:?}"),
        Err(error) => assert_harmless(&error),
    }
}

pub fn arguments(input: &[u8]) {
    let text = &String::from_utf8_lossy(input);
    read::<Name>(text);
    read::<Service>(text);
    read::<Address>(text);
    read::<PlainAddress>(text);
    read::<Listen>(text);
    read::<Dpid>(text);
    read::<DpidSet>(text);
    read::<Rekey>(text);
    read::<RecoveryId>(text);
    if let Ok(lease_seconds) = Policy::parse_lease(text) {
        assert_eq!(Policy { lease_seconds, ..Policy::default() }.check(), Ok(()));
    }
}

pub fn argument_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    [
        "Rack-7.tor_a",
        "tcp:[::1]:6653",
        "127.0.0.1:6633=c0",
        "unix:/run/anchor/br0",
        "0x1 .. 0x80, of:000000000000011a; 00:00:00:00:00:00:02:1a",
        "burst",
        "callback:openflow.br0",
        "1h 30m",
        "00112233-44556677-8899aabb-ccddeeff",
    ]
    .map(Vec::from)
    .into()
}
