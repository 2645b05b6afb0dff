//! What `protect` asks of a host, and what the host answers: one request to each `protect step`.
//!
//! Both travel on the standard streams, so no token and no name is ever part of a command line.

use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_protocol::Kind;
use anchor_protocol::codec::{Undecodable, Value, decode, encode};
use anchor_protocol::roster::Device;
use anchor_protocol::token::Token;
use minicbor::{Decode, Encode};

use crate::ovs::Summary;

/// Stands before a message. What comes earlier is not ours, such as a login script's greeting.
const MARK: &[u8] = b"\nanchor-protect-1\n";

/// Room for thousands of bridges, or for all that apt has to say.
pub const MAX_BYTES: usize = 1 << 20;

/// One step on a host.
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Request {
    /// Changes nothing.
    #[n(0)]
    Survey(#[n(0)] Kind),
    /// Joins, if there is a token, and starts the sidecar's service.
    #[n(1)]
    Start {
        #[n(0)]
        kind: Kind,
        #[n(1)]
        token: Option<Token>,
        /// Whether the token may replace an identity.
        #[n(2)]
        rejoin: bool,
        #[n(3)]
        wait: Duration,
    },
    /// Attaches a bridge, or leaves it as it was.
    #[n(2)]
    Attach {
        #[n(0)]
        bridge: String,
        #[n(1)]
        secure: bool,
        #[n(2)]
        fix_dpid: bool,
        #[n(3)]
        wait: Duration,
    },
}

/// How a step went. Its text is the host's, and is only ever shown.
#[derive(Debug, Default, Encode, Decode)]
pub struct Answer {
    #[n(0)]
    pub done: Vec<String>,
    #[n(1)]
    pub warnings: Vec<String>,
    #[n(2)]
    pub error: Option<String>,
    #[n(3)]
    pub survey: Option<Survey>,
}

/// What a host has, for one kind of sidecar.
#[derive(Debug, Default, Encode, Decode)]
pub struct Survey {
    /// The device that it has joined as.
    #[n(0)]
    pub device: Option<Device>,
    /// Whether the sidecar's service runs, and starts at boot.
    #[n(1)]
    pub is_running: bool,
    #[n(2)]
    pub bridges: Vec<Summary>,
}

pub fn pack(message: &impl Value) -> SecretBytes {
    let mut bytes = SecretBytes::from(MARK.to_vec());
    bytes.extend(&encode(message));
    bytes
}

pub fn unpack<T: Value>(bytes: &[u8]) -> Result<T, Undecodable> {
    let at = bytes.windows(MARK.len()).position(|window| window == MARK);
    decode(&bytes[at.ok_or(Undecodable::Malformed)? + MARK.len()..])
}
