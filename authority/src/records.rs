//! The anchor's stored records, and their names in the store.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anchor_crypto::{Key, Ratchet, SecretBytes};
use anchor_protocol::codec::{Value, encode};
use anchor_protocol::recovery::SealedForGeneration;
use anchor_protocol::registration::{Claim, LinkKeys};
use anchor_protocol::{Address, Handle, NetworkId, Nonce, Slot};
use minicbor::{Decode, Encode};

/// Everything that a store holds: each record's name and bytes.
pub type Records = BTreeMap<String, SecretBytes>;

/// One edit to a store.
#[derive(Debug)]
pub enum Change {
    Put(String, SecretBytes),
    Delete(String),
}

impl Change {
    /// How many bytes of value it writes.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Put(_, value) => value.len(),
            Self::Delete(_) => 0,
        }
    }
}

/// Why stored records do not make an anchor's state.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("the anchor's record {name:?} is damaged: {why}")]
    Damaged { name: String, why: String },
    #[error("the anchor's state has format {0}, from a newer release")]
    Newer(u32),
}

/// Records named so hold keys: once one is replaced or deleted, no copy of it stays behind.
pub const SECRET_PREFIX: &str = "key/";

/// The version of the records together, whichever store holds them.
pub const FORMAT: u32 = 1;
/// The version of records that may hold amendments, or a roster too large for release 0.1.0.
pub const AMENDED_FORMAT: u32 = 2;

pub const META: &str = "meta";
pub const MANAGER: &str = "manager/";
pub const ROSTER: &str = "roster/";
pub const AMENDMENT: &str = "amendment/";
pub const COPY: &str = "copy/";
pub const PARCELS: &str = "parcels/";
pub const CREDENTIAL: &str = SECRET_PREFIX;
pub const JOIN_PARCEL: &str = "join/";
pub const EVENTS: &str = "events/";

pub fn put(prefix: &str, name: impl std::fmt::Display, value: &impl Value) -> Change {
    Change::Put(format!("{prefix}{name}"), encode(value))
}

pub fn delete(prefix: &str, name: impl std::fmt::Display) -> Change {
    Change::Delete(format!("{prefix}{name}"))
}

/// The record about the anchor itself.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Meta {
    #[n(0)]
    pub format: u32,
    #[n(1)]
    pub network: NetworkId,
    #[n(2)]
    pub addresses: Vec<Address>,
    #[n(3)]
    pub stamp_key: Key,
    /// Where recovery keys were when this state was made, to warn while they are still there.
    #[n(4)]
    pub recovery_paths: Vec<PathBuf>,
    /// Set by a recovery that was given no addresses, and so took the master key's.
    #[n(5)]
    pub addresses_may_be_stale: Option<bool>,
}

/// The record of a manager's link key, and of the recovery notice that waits for it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ManagerRecord {
    /// `None` once the manager has been removed.
    #[n(0)]
    pub handle: Option<Handle>,
    #[n(1)]
    pub notice: Option<(Slot, SealedForGeneration)>,
    #[n(2)]
    pub resets: u32,
}

/// A device's or a manager's link key.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Credential {
    #[n(0)]
    pub handle: Handle,
    #[n(1)]
    pub link: Ratchet,
    /// x_a. A manager has none.
    #[n(2)]
    pub nonce: Option<Nonce>,
    #[n(3)]
    pub stage: Stage,
    /// Whether its last link had the key exchange. Unknown until it links to this release.
    #[n(4)]
    pub has_exchange: Option<bool>,
}

/// Whether a credential's owner has used it yet.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Stage {
    #[n(0)]
    Joined,
    #[n(1)]
    Recovering,
    #[n(2)]
    Pending {
        #[n(0)]
        fetch_root: Key,
        #[n(1)]
        expires_unix_ms: u64,
        #[n(2)]
        claim: Option<Claim>,
    },
}

impl Credential {
    pub fn of_manager(handle: Handle, root: &Key) -> Self {
        Self {
            handle,
            link: Ratchet::new(root),
            nonce: None,
            stage: Stage::Joined,
            has_exchange: None,
        }
    }

    pub fn of_device(keys: &LinkKeys, stage: Stage) -> Self {
        Self {
            handle: keys.handle,
            link: Ratchet::new(&keys.root),
            nonce: Some(keys.nonce),
            stage,
            has_exchange: None,
        }
    }

    pub fn put(&self) -> Change {
        put(CREDENTIAL, self.handle, self)
    }
}
