//! What a manager keeps: its link key, its roster, and its recovery key in a file apart.

use std::collections::{BTreeMap, BTreeSet};

use anchor_authority::Chain;
use anchor_authority::Roster;
use anchor_crypto::{Key, Ratchet};
use anchor_protocol::recovery::{CopyKey, PostedParcel};
use anchor_protocol::roster::Device;
use anchor_protocol::{Address, EnrolmentId, Handle, Name, RecoveryId, known_addresses};
use anchor_system::files::Format;
use minicbor::{Decode, Encode};

use crate::revoked_names::RevokedNames;

pub const STATE_FILE: Format = Format {
    magic: b"ANCRMNGR",
    version: 1,
    what: "a manager's state",
    remedy: "run `anchor manager restore`, or get new keys with `anchor manager reset`",
};

/// The contents of a manager's state file.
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
    pub db: RosterDb,
    /// The devices that the anchor has ever confirmed as joined.
    #[n(6)]
    pub joined: BTreeSet<EnrolmentId>,
    #[n(7)]
    pub recovery: Option<LastRecovery>,
    /// Where the anchor has been, and so where a recovered one may appear.
    #[n(8)]
    #[cbor(default)]
    pub ever_known: Vec<Address>,
    #[n(9)]
    pub last_backup: Option<LastBackup>,
    /// Whether the last link had the key exchange, once any has. Release 0.1.0 drops this
    /// field together with the groups' `exchange`.
    #[n(10)]
    pub had_exchange: Option<bool>,
    #[n(11)]
    pub(crate) agreement: Option<Agreement>,
}

/// What the newest backup holds, to tell when another is due.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct LastBackup {
    #[n(0)]
    pub unix_ms: u64,
    /// How many enrolments were revoked. That list only grows, so no clock is needed.
    #[n(1)]
    pub revocations: usize,
    #[n(2)]
    pub generation: u32,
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
    /// The operator's addresses that gave the notice, if none of its own did. They move to
    /// `addresses` once the anchor lists one.
    #[n(4)]
    pub found_at: Option<Vec<Address>>,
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
            db: RosterDb::default(),
            joined: BTreeSet::new(),
            recovery: None,
            ever_known: Vec::new(),
            last_backup: None,
            had_exchange: None,
            agreement: None,
        }
    }

    /// Orders two states of one manager by age.
    pub(crate) fn version(&self) -> (u32, u64) {
        (self.copy_key.generation, self.db.roster.serial)
    }

    /// Takes `anchors` as the anchor's present addresses, and remembers the former ones.
    pub(crate) fn set_anchors(&mut self, anchors: Vec<Address>) {
        known_addresses::record(&mut self.ever_known, &self.anchors);
        known_addresses::record(&mut self.ever_known, &anchors);
        self.anchors = anchors;
    }
}

/// What this directory last agreed on with an anchor that takes amendments. It rests on the
/// manager's own submissions, never on the anchor's word.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct Agreement {
    #[n(0)]
    pub(crate) chain: Chain,
    /// The state's version then. A state that has moved on by other means has no agreement.
    #[n(1)]
    version: (u32, u64),
    /// The devices that have been revoked here since.
    #[n(2)]
    pub(crate) undelivered: Vec<Device>,
}

impl State {
    pub(crate) fn agreement(&self) -> Option<&Agreement> {
        self.agreement.as_ref().filter(|agreed| agreed.version == self.version())
    }

    pub(crate) fn agree_on(&mut self, chain: Chain) {
        self.agreement =
            Some(Agreement { chain, version: self.version(), undelivered: Vec::new() });
    }

    /// Revokes `devices`, and notes that the anchor has yet to hear of it.
    pub(crate) fn revoke(&mut self, devices: &[Device]) {
        let before = self.db.roster.revoked.len();
        self.db.revoke(devices);
        if let Some(agreed) = &mut self.agreement {
            agreed.undelivered.extend_from_slice(&self.db.roster.revoked[before..]);
        }
    }
}

/// The roster and its recovery parcels. The anchor holds a sealed copy, for a manager that loses its own.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct RosterDb {
    #[n(0)]
    pub roster: Roster,
    /// Every recovery parcel so far, oldest first, for devices that slept or were restored.
    #[n(1)]
    pub parcels: Vec<PostedParcel>,
    /// For each parcel that names addresses, one for the same slot that gives only the next
    /// recovery key. It takes that parcel's place at the next recovery, when those addresses may be
    /// dead and the key that could seal it is gone. A sidecar of release 0.1.0 forgets every
    /// address that a parcel does not name, and so would never find the rest of its chain.
    #[n(2)]
    #[cbor(default)]
    pub replacements: Vec<PostedParcel>,
    /// Releases up to 0.2.0 drop this field.
    #[n(3)]
    pub(crate) revoked_names: Option<RevokedNames>,
}

impl RosterDb {
    /// Makes sure that `devices` are revoked. A revocation is never taken back.
    pub fn revoke(&mut self, devices: &[Device]) {
        if devices.is_empty() {
            return;
        }
        let mut revoked: BTreeSet<_> =
            self.roster.revoked.iter().map(|device| device.enrolment).collect();
        let mut added: Vec<_> =
            devices.iter().filter(|device| revoked.insert(device.enrolment)).cloned().collect();
        self.roster.revoked.append(&mut added);
        self.roster.devices.retain(|device| !revoked.contains(&device.enrolment));
        self.parcels.retain(|posted| !revoked.contains(&posted.enrolment));
        self.replacements.retain(|posted| !revoked.contains(&posted.enrolment));
    }

    /// The devices that `other` has revoked and this has not.
    pub(crate) fn lacks_revocations_of(&self, other: &Self) -> Vec<Name> {
        let revoked: BTreeSet<_> =
            self.roster.revoked.iter().map(|device| device.enrolment).collect();
        let lacking =
            other.roster.revoked.iter().filter(|device| !revoked.contains(&device.enrolment));
        lacking.map(|device| device.name.clone()).collect()
    }

    /// Every enrolment, revoked or not.
    pub(crate) fn enrolments(&self) -> BTreeSet<EnrolmentId> {
        self.roster
            .devices
            .iter()
            .chain(&self.roster.revoked)
            .map(|device| device.enrolment)
            .collect()
    }

    /// Takes the addresses and link keys out of the older parcels of `devices`, which are about to
    /// get newer ones.
    pub(crate) fn supersede_parcels(&mut self, devices: &BTreeSet<EnrolmentId>) {
        let due = self.replacements.extract_if(.., |posted| devices.contains(&posted.enrolment));
        let due: BTreeMap<_, _> = due.map(|posted| (posted.slot, posted)).collect();
        for posted in &mut self.parcels {
            if let Some(replacement) = due.get(&posted.slot) {
                posted.clone_from(replacement);
            }
        }
    }
}

/// The contents of a manager's recovery key file. Its epoch is the generation.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct RecoveryKey(pub Ratchet);
