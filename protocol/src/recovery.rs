//! Recovery (the paper's Algorithm 5): from the offline master key to every device's new link key.
//!
//! A manager's recovery key is a ratchet whose epoch is the generation. Whatever hands over a new
//! generation is sealed under an older one, which its reader then erases.
//!
//! The paper has it in section 4.10. The steps and formulas are those of `docs/protocol.md`,
//! "Recovery" and "A manager's link", in its notation.

use anchor_crypto::{Digest, Key, Label, Prg, Ratchet, digest};
use minicbor::{Decode, Encode};

use crate::codec::{Sealed, Value};
use crate::registration::LinkKeys;
use crate::roster::Device;
use crate::{Address, EnrolmentId, Handle, Name, RecoveryId, Refusal, Slot};

/// A manager's recovery key at generation 0.
pub fn manager_key(master: &Key, manager: &Name) -> Ratchet {
    // root = D(master key, "manager recovery", name)
    Ratchet::new(&master.derive(Label::ManagerRecovery, &[manager.as_str().as_bytes()]))
}

/// A device's recovery key, from its manager's key for the generation.
pub fn device_key(manager: &Key, device: &Device) -> Key {
    // Step 4 of registration: D(manager's recovery key, "device recovery", name, enrolment)
    manager.derive(Label::DeviceRecovery, &[device.name.as_str().as_bytes(), &device.enrolment.0])
}

/// Step 3: a manager's way into the recovered anchor.
#[derive(Debug, Encode, Decode)]
pub struct Notice {
    #[n(0)]
    pub handle: Handle,
    #[n(1)]
    pub root: Key,
    #[n(2)]
    pub addresses: Vec<Address>,
    /// The generations of earlier recoveries, which a manager restored from a backup may have
    /// forgotten while its devices have not.
    #[n(3)]
    pub earlier: Vec<u32>,
}

/// Something sealed with the help of a manager's recovery key, and the generation that it is for.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SealedForGeneration {
    #[n(0)]
    pub generation: u32,
    #[n(1)]
    sealed: Sealed,
}

impl SealedForGeneration {
    /// In bytes.
    pub fn size(&self) -> usize {
        self.sealed.bytes().len()
    }
}

impl Notice {
    pub fn slot(id: RecoveryId, manager: &Name) -> Slot {
        // The first 16 bytes of H("notice slot", ID, name)
        let sum = digest(Label::NoticeSlot, &[&id.0, manager.as_str().as_bytes()]);
        Slot(std::array::from_fn(|i| sum[i]))
    }

    /// Seals under the generation just before, which a manager at any older one can reach.
    pub fn seal(
        &self,
        manager: &Ratchet,
        generation: u32,
        id: RecoveryId,
        prg: &mut Prg,
    ) -> Option<SealedForGeneration> {
        // Step 2: [g, Seal(recovery key of g - 1, "notice", ID; Notice)]
        let key = manager.key_at(generation.checked_sub(1)?)?;
        Some(SealedForGeneration {
            generation,
            sealed: Sealed::new(&key, Label::Notice, &[&id.0], self, prg),
        })
    }

    /// `None` if the manager's key is already past the notice.
    pub fn open(
        notice: &SealedForGeneration,
        manager: &Ratchet,
        id: RecoveryId,
    ) -> Option<Result<Self, Refusal>> {
        // Step 3: open Seal(recovery key of g - 1, "notice", ID; Notice).
        let key = manager.key_at(notice.generation.checked_sub(1)?)?;
        Some(notice.sealed.open(&key, Label::Notice, &[&id.0]))
    }
}

/// Seals the roster's copy at the anchor. The manager keeps it at hand, so that the recovery key
/// from which it comes can stay offline.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CopyKey {
    #[n(0)]
    pub generation: u32,
    #[n(1)]
    key: Key,
}

impl CopyKey {
    pub fn at(manager: &Ratchet, generation: u32) -> Option<Self> {
        // D(recovery key, "roster key")
        Some(Self { generation, key: manager.key_at(generation)?.derive(Label::RosterKey, &[]) })
    }

    pub fn seal(&self, value: &impl Value, prg: &mut Prg) -> SealedForGeneration {
        // Copy = [generation, Seal(roster key, "roster copy", u32 generation; value)]
        let sealed = Sealed::new(
            &self.key,
            Label::RosterCopy,
            &[&self.generation.to_be_bytes()],
            value,
            prg,
        );
        SealedForGeneration { generation: self.generation, sealed }
    }

    pub fn open<T: Value>(&self, copy: &SealedForGeneration) -> Result<T, Refusal> {
        copy.sealed.open(&self.key, Label::RosterCopy, &[&copy.generation.to_be_bytes()])
    }

    /// `follows` is the chain's digest before it, so it opens in no other place.
    pub fn seal_amendment(
        &self,
        amendment: &impl Value,
        follows: &Digest,
        prg: &mut Prg,
    ) -> Sealed {
        // Seal(roster key, "roster amendment", chain; Amendment)
        Sealed::new(&self.key, Label::RosterAmendment, &[follows], amendment, prg)
    }

    pub fn open_amendment<T: Value>(
        &self,
        sealed: &Sealed,
        follows: &Digest,
    ) -> Result<T, Refusal> {
        sealed.open(&self.key, Label::RosterAmendment, &[follows])
    }

    /// Whether `manager` is the recovery key that gives this one, now or in a later generation.
    pub fn comes_from(&self, manager: &Ratchet) -> bool {
        Self::at(manager, self.generation).is_some_and(|derived| derived.key == self.key)
    }
}

/// Step 4: a manager's message to one device, which only the device's present recovery key opens.
#[derive(Debug, Encode, Decode)]
pub struct RecoveryParcel {
    #[n(0)]
    pub next_recovery: Key,
    /// Absent when the device's link key stands, and only other devices needed new ones.
    #[n(1)]
    pub relink: Option<Relink>,
}

/// A device's new link key, and where to use it.
#[derive(Debug, Encode, Decode)]
pub struct Relink {
    #[n(0)]
    pub link: LinkKeys,
    /// The notice's addresses, then others that the manager has known. Empty leaves the device's.
    #[n(1)]
    pub addresses: Vec<Address>,
}

/// A recovery parcel, as the manager and the anchor keep it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct PostedParcel {
    #[n(0)]
    pub enrolment: EnrolmentId,
    #[n(1)]
    pub slot: Slot,
    #[n(2)]
    pub parcel: Sealed,
}

impl RecoveryParcel {
    pub fn slot(recovery: &Key) -> Slot {
        // id(r, "recovery slot"), where r is the device's present recovery key
        Slot(recovery.identifier(Label::RecoverySlot))
    }

    pub fn seal(&self, enrolment: EnrolmentId, recovery: &Key, prg: &mut Prg) -> PostedParcel {
        // Step 4: Seal(r, "recovery parcel", enrolment; [next r, [LinkKeys, address*]?])
        let parcel = Sealed::new(recovery, Label::RecoveryParcel, &[&enrolment.0], self, prg);
        PostedParcel { enrolment, slot: Self::slot(recovery), parcel }
    }

    pub fn open(parcel: &Sealed, enrolment: EnrolmentId, recovery: &Key) -> Result<Self, Refusal> {
        // Step 5: open Seal(r, "recovery parcel", enrolment; ...).
        parcel.open(recovery, Label::RecoveryParcel, &[&enrolment.0])
    }
}
