//! What a manager keeps: its link key, its roster, and its recovery key in a file apart.

use std::collections::BTreeSet;

use anchor_crypto::{Key, Ratchet};
use anchor_protocol::recovery::{CopyKey, PostedParcel};
use anchor_protocol::roster::{Device, Roster};
use anchor_protocol::{Address, EnrolmentId, Handle, Name, RecoveryId};
use anchor_system::files::Format;
use minicbor::{Decode, Encode};

pub const STATE_FILE: Format = Format {
    magic: b"ANCRMNGR",
    version: 1,
    what: "a manager's state",
    remedy: "restore it from a backup, or get new keys with `anchor manager reset`",
};

#[derive(Clone, Debug, Encode, Decode)]
pub struct State {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub handle: Handle,
    #[n(2)]
    pub link: Ratchet,
    #[n(3)]
    pub anchors: Vec<Address>,
    /// Its generation is the one to which every device's parcels lead.
    #[n(4)]
    pub copy_key: CopyKey,
    #[n(5)]
    pub book: Book,
    /// The devices that the anchor has ever confirmed as joined.
    #[n(6)]
    pub joined: BTreeSet<EnrolmentId>,
    #[n(7)]
    pub recovery: Option<LastRecovery>,
}

/// What the last notice said.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LastRecovery {
    #[n(0)]
    pub id: RecoveryId,
    #[n(1)]
    pub generation: u32,
    #[n(2)]
    pub addresses: Vec<Address>,
    #[n(3)]
    pub earlier: Vec<u32>,
}

impl State {
    pub fn new(
        name: Name,
        handle: Handle,
        root: &Key,
        anchors: Vec<Address>,
        recovery: &Ratchet,
    ) -> Self {
        let copy_key =
            CopyKey::at(recovery, recovery.epoch()).expect("a ratchet has its own epoch");
        Self {
            name,
            handle,
            link: Ratchet::new(root),
            anchors,
            copy_key,
            book: Book::default(),
            joined: BTreeSet::new(),
            recovery: None,
        }
    }
}

/// What the sealed copy at the anchor holds too.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Book {
    #[n(0)]
    pub roster: Roster,
    /// Every recovery parcel so far, oldest first, for devices that slept or were restored.
    #[n(1)]
    pub parcels: Vec<PostedParcel>,
}

impl Book {
    /// Makes sure that `devices` are revoked. A revocation is never taken back.
    pub fn revoke(&mut self, devices: &[Device]) {
        let mut revoked: BTreeSet<_> =
            self.roster.revoked.iter().map(|device| device.enrolment).collect();
        let mut added: Vec<_> =
            devices.iter().filter(|device| revoked.insert(device.enrolment)).cloned().collect();
        self.roster.revoked.append(&mut added);
        self.roster.devices.retain(|device| !revoked.contains(&device.enrolment));
        self.parcels.retain(|posted| !revoked.contains(&posted.enrolment));
    }
}

#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct RecoveryKey(pub Ratchet);
