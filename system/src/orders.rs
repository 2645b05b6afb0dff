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
    let reply = control::call(state, order);
    match reply.map_err(|source| SendError::NotRunning { path: state.into(), source })? {
        OrderReply::Done(addresses) => Ok(addresses),
        OrderReply::Failed(why) => Err(SendError::Refused(why)),
    }
}
