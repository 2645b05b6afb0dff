//! What a device keeps on disk.

use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::device_link::Candidate;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::{EnrolmentId, Handle, Terms};
use minicbor::{Decode, Encode};

use crate::timing;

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
    /// Release 0.2.0 neither writes nor reads this.
    #[n(6)]
    pub saved_uptime: Option<Uptime>,
}

/// A time on the clock of one boot, which is right even while the date is not.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Uptime {
    #[n(0)]
    pub boot: u64,
    #[n(1)]
    pub ms: u64,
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

    /// How long ago they were written. Where no clock can tell, nothing is taken off a lease, and
    /// one that has gone back adds nothing to it.
    pub(crate) fn age(&self, unix_ms: u64, uptime: Option<Uptime>) -> Duration {
        Duration::from_millis(match self.saved_uptime.zip(uptime) {
            Some((then, now)) if then.boot == now.boot && then.ms <= now.ms => now.ms - then.ms,
            _ if self.saved_unix_ms < timing::EARLIEST_UNIX_MS => 0,
            _ => unix_ms.saturating_sub(self.saved_unix_ms),
        })
    }
}
