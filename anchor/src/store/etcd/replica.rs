//! The one file of a replica's state directory.

use std::path::Path;

use anchor_crypto::Ratchet;
use anchor_protocol::Address;
use anchor_system::files::{Format, Owner};
use minicbor::{Decode, Encode};

use super::access::Access;
use crate::store::common::StoreError;

pub const FILE: Format = Format {
    magic: b"ANCRRPLC",
    version: 1,
    what: "a replica's key file",
    remedy: "join again into an empty directory, with a token from `anchor replica add`",
};

/// One replica's settings, and its copy of the cluster key.
#[derive(Clone, Encode, Decode)]
pub struct Replica {
    /// Where sidecars and managers reach this anchor.
    #[n(0)]
    pub address: Address,
    #[n(1)]
    pub access: Access,
    #[n(2)]
    pub prefix: String,
    /// The cluster key.
    #[n(3)]
    pub key: Ratchet,
    /// The seconds between its steps, while this anchor serves.
    #[n(4)]
    pub step_every: u64,
}

impl Replica {
    pub fn load(path: &Path) -> Result<Option<Self>, StoreError> {
        Self::load_for(Owner::SELF, path)
    }

    pub fn load_for(owner: Owner, path: &Path) -> Result<Option<Self>, StoreError> {
        Ok(FILE.read_for(owner, path)?)
    }

    #[cfg(test)]
    pub fn save(&self, path: &Path) -> Result<(), StoreError> {
        self.save_for(Owner::SELF, path)
    }

    pub fn save_for(&self, owner: Owner, path: &Path) -> Result<(), StoreError> {
        Ok(FILE.write_for(owner, path, self)?)
    }
}
