//! The two kinds of device.

use std::fmt;

use minicbor::{Decode, Encode};
use serde::Serialize;

/// Which end of a channel a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    #[n(0)]
    Switch,
    #[n(1)]
    Controller,
}

impl Kind {
    pub fn peer(self) -> Self {
        match self {
            Self::Switch => Self::Controller,
            Self::Controller => Self::Switch,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Switch => "switch",
            Self::Controller => "controller",
        })
    }
}
