//! What a device keeps on disk, and how a parcel or the anchor changes it.

use anchor_crypto::{Key, Ratchet};
use minicbor::{Decode, Encode};

use crate::codec::Sealed;
use crate::device_link::{Stamp, Update};
use crate::recovery::{RecoveryParcel, Relink};
use crate::registration::{Claim, JoinParcel};
use crate::roster::Device;
use crate::token::Token;
use crate::{Address, Handle, MAX_ADDRESSES, Nonce, Refusal, Slot, known_addresses};

/// The contents of a sidecar's state file.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct DeviceState {
    #[n(0)]
    pub identity: Option<Identity>,
    /// A join under way. An earlier identity stays until the new one has arrived.
    #[n(1)]
    pub claim: Option<(Handle, Claim)>,
}

/// An enrolled device's keys, and what it knows of the anchor.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Identity {
    #[n(0)]
    pub device: Device,
    #[n(1)]
    pub link: Ratchet,
    /// x_a, shown on every link, since a restored anchor may not have seen it.
    #[n(2)]
    pub nonce: Nonce,
    #[n(3)]
    recovery: Key,
    /// Where the anchor says that it can be reached.
    #[n(4)]
    pub anchors: Vec<Address>,
    /// Where to look for recovery parcels besides `anchors`. An intruder on the anchor cannot empty
    /// it, and a parcel only adds to it: the next parcel may wait where this one did not point.
    #[n(5)]
    pub ever_known: Vec<Address>,
    #[n(6)]
    pub stamp: Option<Stamp>,
    /// The handle of the token that this identity came from.
    #[n(7)]
    pub token: Handle,
}

/// What opening a recovery parcel changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParcelEffect {
    /// The link key is new. Every association made so far must be dropped.
    NewGeneration,
    /// Only the recovery key moved on.
    RecoveryKeyOnly,
}

impl Identity {
    pub fn join(token: &Token, parcel: &Sealed) -> Result<Self, Refusal> {
        let JoinParcel { device, link, recovery } = JoinParcel::open(parcel, token)?;
        Ok(Self {
            device,
            link: Ratchet::new(&link.root),
            nonce: link.nonce,
            recovery,
            anchors: token.addresses.clone(),
            ever_known: token.addresses.clone(),
            stamp: None,
            token: token.handle,
        })
    }

    /// Where this device's next recovery parcel will wait.
    pub fn slot(&self) -> Slot {
        RecoveryParcel::slot(&self.recovery)
    }

    pub fn open_parcel(&mut self, parcel: &Sealed) -> Result<ParcelEffect, Refusal> {
        let parcel = RecoveryParcel::open(parcel, self.device.enrolment, &self.recovery)?;
        self.recovery = parcel.next_recovery;
        let Some(Relink { link, addresses }) = parcel.relink else {
            return Ok(ParcelEffect::RecoveryKeyOnly);
        };
        self.device.handle = link.handle;
        self.link = Ratchet::new(&link.root);
        self.nonce = link.nonce;
        if addresses.is_empty() {
            // A manager that was reset knows of no recovery, which may have moved the anchor to a
            // former address. No old copy there has the new key, and the first update ends this.
            self.anchors = known_addresses::distinct(self.anchors.iter().chain(&self.ever_known));
        } else {
            self.ever_known = known_addresses::distinct(self.ever_known.iter().chain(&addresses));
            self.anchors = addresses;
        }
        self.stamp = None;
        Ok(ParcelEffect::NewGeneration)
    }

    /// Returns whether anything changed.
    pub fn learn(&mut self, update: &Update) -> Result<bool, Refusal> {
        if update.role.kind() != self.device.role.kind()
            || !(1..=MAX_ADDRESSES).contains(&update.anchors.len())
        {
            return Err(Refusal::Malformed);
        }
        let changed = self.device.role != update.role
            || self.anchors != update.anchors
            || self.stamp.as_ref() != Some(&update.stamp);
        if self.stamp.is_none() {
            // The first update of a generation: the chain of parcels has led to an anchor.
            known_addresses::make_room(&mut self.ever_known);
            known_addresses::record(&mut self.ever_known, &self.anchors);
        }
        known_addresses::record(&mut self.ever_known, &update.anchors);
        self.device.role = update.role.clone();
        self.anchors = update.anchors.clone();
        self.stamp = Some(update.stamp.clone());
        Ok(changed)
    }
}
