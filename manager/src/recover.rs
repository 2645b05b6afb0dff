//! The manager's part of recovery, and of mending an anchor that was restored from a backup.

use std::collections::{BTreeMap, BTreeSet};

use anchor_crypto::Ratchet;
use anchor_protocol::recovery::{CopyKey, Notice, RecoveryParcel, Relink, device_key};
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Handle, Name, RecoveryId};

use super::state::LastRecovery;
use super::{Manager, ManagerError, Result, World};

/// Eight recoveries of the largest roster. Past this the oldest parcels go.
const MAX_PARCELS: usize = 200_000;

#[derive(Debug, Default)]
pub struct Unconfirmed {
    /// Devices that had joined. Each catches up when it next runs.
    pub asleep: Vec<Name>,
    /// Devices never seen to join. If their tokens are unused, they need new ones.
    pub never_joined: Vec<Name>,
}

impl<W: World> Manager<W> {
    /// Safe to repeat after an interruption at any point.
    pub fn recover(&mut self, id: RecoveryId) -> Result<()> {
        if self.state.recovery.as_ref().is_none_or(|last| last.id != id) {
            self.open_notice(id)?;
        }
        self.sync(false).map(drop)
    }

    fn recovered_generation(&self) -> u32 {
        self.state.recovery.as_ref().map_or(0, |last| last.generation)
    }

    fn open_notice(&mut self, id: RecoveryId) -> Result<()> {
        let key = self.recovery_key()?;
        let (slot, mut attempts, mut fault) = (Notice::slot(id, self.name()), Vec::new(), None);
        let known = self.recovered_generation();
        // An intruder's anchor may answer too, so no single answer ends the search.
        for address in self.anchors() {
            match self.world.fetch(&address, slot) {
                Ok(Step::Notice(sealed)) => match Notice::open(&sealed, &key, id) {
                    Some(Ok(_)) if sealed.generation < known => {
                        fault = Some(ManagerError::OldNotice(known))
                    }
                    Some(Ok(Notice { handle, root, addresses, earlier })) => {
                        (self.state.handle, self.state.link) = (handle, Ratchet::new(&root));
                        self.state.anchors.clone_from(&addresses);
                        self.state.recovery = Some(LastRecovery {
                            id,
                            generation: sealed.generation,
                            addresses,
                            earlier,
                        });
                        self.head = None;
                        return self.world.save(&self.state);
                    }
                    Some(Err(_)) => fault = Some(ManagerError::BadNotice),
                    None => fault = Some(ManagerError::OldNotice(key.epoch())),
                },
                Ok(Step::Parcel(_)) => {}
                Ok(other) => attempts.push((address, other.unexpected())),
                Err(refusal) => attempts.push((address, refusal)),
            }
        }
        Err(fault.unwrap_or(ManagerError::NoNotice(attempts)))
    }

    /// Gives the anchor this manager's roster, and new link keys to the devices whose keys it
    /// lacks. `force` overrides sidecars that have seen a newer roster than this directory holds.
    /// Returns the sidecars that have not acknowledged the revocations that this delivered.
    pub fn sync(&mut self, force: bool) -> Result<Vec<Name>> {
        self.catch_up()?;
        if force {
            let witnessed = self.head()?.witnessed;
            self.state.book.roster.serial =
                self.roster().serial.max(witnessed.min(super::MAX_SERIAL / 2));
        }
        let silent = self.reconcile()?;
        let keyless: BTreeSet<_> = self.head()?.keyless.iter().copied().collect();
        let (generation, target) = (self.state.copy_key.generation, self.recovered_generation());
        if !keyless.is_empty() || generation < target {
            self.send_parcels(&keyless, target.max(generation.saturating_add(1)))?;
        } else if let Err(error) = self.recovery_key() {
            tracing::debug!("the recovery key was not looked at: {error}");
        }
        Ok(silent)
    }

    /// Moves to `generation`. Every device gets its next recovery key, since the manager is about
    /// to erase what gives the present ones; those in `keyless` get a link key too.
    fn send_parcels(&mut self, keyless: &BTreeSet<EnrolmentId>, generation: u32) -> Result<()> {
        let mut recovery = self.recovery_key()?;
        let notice = self.state.recovery.clone().filter(|last| last.generation > recovery.epoch());
        let (addresses, earlier) =
            notice.map(|last| (last.addresses, last.earlier)).unwrap_or_default();
        let missed =
            earlier.into_iter().filter(|&missed| missed > recovery.epoch() && missed < generation);
        let present: Vec<_> =
            missed.filter_map(|missed| recovery.key_at(missed)).chain([recovery.key()]).collect();
        recovery.advance_to(generation);
        let next = recovery.key();
        let (mut book, mut prg) = (self.state.book.clone(), self.world.prg());
        let mut handles = Vec::new();
        for device in
            book.roster.devices.iter_mut().filter(|device| keyless.contains(&device.enrolment))
        {
            device.handle = Handle::random(&mut prg);
            handles.push(device.handle);
        }
        let mut keys: BTreeMap<_, _> =
            self.request_keys(handles)?.into_iter().map(|keys| (keys.handle, keys)).collect();
        for device in &book.roster.devices {
            let relink = keys
                .remove(&device.handle)
                .map(|link| Relink { link, addresses: addresses.clone() });
            let parcel = RecoveryParcel { next_recovery: device_key(&next, device), relink };
            book.parcels.extend(
                present
                    .iter()
                    .map(|key| parcel.seal(device.enrolment, &device_key(key, device), &mut prg)),
            );
        }
        book.parcels.drain(..book.parcels.len().saturating_sub(MAX_PARCELS));

        // No parcel may leave before it is saved: a second one for the same slot would lose the
        // devices that opened the first. If the upload then fails, the next sync finds the same
        // devices keyless and sends another round.
        let copy_key = CopyKey::at(&recovery, generation).ok_or(ManagerError::WrongRecoveryKey)?;
        let state = super::State { book, copy_key, ..self.state.clone() };
        self.world.save(&state)?;
        self.state = state;
        self.recovery_key()?;
        self.submit(self.state.book.clone(), Vec::new())?;
        tracing::info!(
            "the devices have new recovery keys, so back up the manager's directory now"
        );
        Ok(())
    }

    /// The devices that have not yet proved their present link key.
    pub fn unconfirmed(&mut self) -> Result<Unconfirmed> {
        let heard = self.state.joined.len();
        let confirmed: BTreeSet<_> = self.refresh_head()?.joined.iter().copied().collect();
        if self.state.joined.len() != heard {
            self.save_if_possible();
        }
        let mut unconfirmed = Unconfirmed::default();
        for device in
            self.roster().devices.iter().filter(|device| !confirmed.contains(&device.enrolment))
        {
            let had_joined = self.state.joined.contains(&device.enrolment);
            if had_joined { &mut unconfirmed.asleep } else { &mut unconfirmed.never_joined }
                .push(device.name.clone());
        }
        Ok(unconfirmed)
    }
}
