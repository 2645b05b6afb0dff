//! Giving an order to the anchor that runs on this host, over its control socket.

use std::path::{Path, PathBuf};

use anchor_protocol::Address;
use anchor_protocol::codec::Value;
use minicbor::{Decode, Encode};

use crate::control;

/// The anchor's answer to an order.
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum OrderReply {
    /// With the anchor's addresses.
    #[n(0)]
    Done(#[n(0)] Vec<Address>),
    #[n(1)]
    Failed(#[n(0)] String),
    #[n(2)]
    Examined(#[n(0)] Examined),
}

/// What a serving anchor says of itself.
#[derive(Debug, Default, Encode, Decode)]
pub struct Examined {
    #[n(0)]
    pub addresses: Vec<Address>,
    #[n(1)]
    pub problems: Vec<String>,
    /// The recovery keys that it sees on its host.
    #[n(2)]
    pub keys: Vec<PathBuf>,
    /// Where one was made or used, and it may not look.
    #[n(3)]
    pub hidden_keys: Vec<PathBuf>,
    /// What its `--interface` names.
    #[n(4)]
    pub interface: Option<String>,
}

/// Why an order was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error(
        "no anchor answers on {path}: {source}; start `anchor serve`, and run this as its user"
    )]
    NotRunning { path: PathBuf, source: std::io::Error },
    #[error("the anchor refused the order: {0}")]
    Refused(String),
}

/// Returns the anchor's addresses, after the order.
pub fn send(state: &Path, order: &impl Value) -> Result<Vec<Address>, SendError> {
    ask(state, order).map(|examined| examined.addresses)
}

/// Returns all that the anchor says in reply, which to most orders is only its addresses.
pub fn ask(state: &Path, order: &impl Value) -> Result<Examined, SendError> {
    let reply = control::call(state, order);
    match reply.map_err(|source| SendError::NotRunning { path: state.into(), source })? {
        OrderReply::Done(addresses) => Ok(Examined { addresses, ..Examined::default() }),
        OrderReply::Examined(examined) => Ok(examined),
        OrderReply::Failed(why) => Err(SendError::Refused(why)),
    }
}
