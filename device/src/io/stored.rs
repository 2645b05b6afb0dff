//! What a device keeps on disk.

use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::device_link::Candidate;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::{EnrolmentId, Handle, Terms};
use minicbor::{Decode, Encode};

/// Everything that a device reads at its start, or writes at once.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub state: DeviceState,
    /// With none the disk must hold none either, except while a claim is under way.
    pub associations: Option<StoredAssociations>,
}

/// A device's associations, so that its restart needs no anchor.
#[derive(Clone, Debug, Encode, Decode)]
pub struct StoredAssociations {
    /// The link key under which they were made. A recovery or a new token replaces it.
    #[n(0)]
    pub link_handle: Handle,
    /// That key's epoch. These are written before it, so a later epoch in the identity shows a link
    /// that they missed, such as one of a release that does not keep them.
    #[n(1)]
    pub link_epoch: u32,
    #[n(2)]
    pub saved_unix_ms: u64,
    /// Where a switch finds its controllers.
    #[n(3)]
    pub controllers: Vec<Candidate>,
    #[n(4)]
    pub pairs: Vec<StoredPair>,
    /// The peers whose last channel had the key exchange. Null stands for the anchor.
    #[n(5)]
    pub exchanging: Vec<Option<EnrolmentId>>,
}

/// The associations with one peer, oldest first.
#[derive(Clone, Debug, Encode, Decode)]
pub struct StoredPair {
    #[n(0)]
    pub terms: Terms,
    #[n(1)]
    pub keys: Vec<StoredKey>,
}

/// One association's key, and what was left of its lease when it was written.
#[derive(Clone, Debug, Encode, Decode)]
pub struct StoredKey {
    #[n(0)]
    pub handle: Handle,
    #[n(1)]
    pub key: Ratchet,
    #[n(2)]
    pub lease_left_ms: u64,
}

impl StoredAssociations {
    pub(crate) fn belong_to(&self, identity: &Identity) -> bool {
        self.link_handle == identity.device.handle && self.link_epoch >= identity.link.epoch()
    }

    /// How long ago they were written. A clock that has gone back lengthens no lease.
    pub(crate) fn age(&self, unix_ms: u64) -> Duration {
        Duration::from_millis(unix_ms.saturating_sub(self.saved_unix_ms))
    }
}
