//! The manager's part of recovery, and of mending an anchor that was restored from a backup.

use std::collections::{BTreeMap, BTreeSet};

use anchor_crypto::Ratchet;
use anchor_protocol::recovery::{
    CopyKey, Notice, RecoveryParcel, Relink, SealedForGeneration, device_key,
};
use anchor_protocol::step::Step;
use anchor_protocol::{
    Address, EnrolmentId, Handle, MAX_ADDRESSES, Name, RecoveryId, known_addresses,
};

use super::state::LastRecovery;
use super::{Environment, Manager, ManagerError, Result};

/// Four recoveries of the largest roster. Past this the oldest parcels go.
const MAX_PARCELS: usize = 200_000;

/// How many bytes of announced host names a recovery's parcels may hold between them. Every later
/// submission carries the parcels twice, and must stay far below the longest message.
const MAX_ANNOUNCED_BYTES: usize = 4 << 20;

/// The devices that have not proved their link key since a recovery.
#[derive(Debug, Default)]
pub struct Unconfirmed {
    /// Devices that had joined. Each catches up when it next runs.
    pub asleep: Vec<Name>,
    /// Devices never seen to join. If their tokens are unused, they need new ones.
    pub never_joined: Vec<Name>,
}

impl<E: Environment> Manager<E> {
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
        let known = self.recovered_generation();
        let open = |sealed: &SealedForGeneration| match Notice::open(sealed, &key, id) {
            Some(Ok(_)) if sealed.generation < known => Err(ManagerError::OldNotice(known)),
            Some(Ok(notice)) => Ok((sealed.generation, notice)),
            Some(Err(_)) => Err(ManagerError::BadNotice),
            None => Err(ManagerError::OldNotice(key.epoch())),
        };
        // An intruder's anchor may answer too, so only a notice that opens ends the search.
        let opens = |step: &Step| matches!(step, Step::Notice(sealed) if open(sealed).is_ok());
        let slot = Notice::slot(id, self.name());
        let former = self.state.ever_known.iter().rev();
        let addresses = known_addresses::distinct(self.anchors().iter().chain(former));

        let mut opened = None;
        let mut answered = Vec::new();
        let mut fault = None;
        let mut failures = Vec::new();
        for (address, answer) in self.env.fetch(&addresses, slot, &opens) {
            match answer {
                Ok(Step::Notice(sealed)) => match open(&sealed) {
                    Ok(notice) => {
                        opened = Some(notice);
                        answered.push(address);
                    }
                    Err(error) => fault = Some(error),
                },
                Ok(Step::Parcel(_)) => {}
                Ok(other) => failures.push((address, other.unexpected())),
                Err(refusal) => failures.push((address, refusal)),
            }
        }
        let Some((generation, Notice { handle, root, addresses, earlier })) = opened else {
            return Err(fault.unwrap_or(ManagerError::NoNotice(failures)));
        };

        let found_at = locate(&addresses, &self.extra_anchors, answered, |addresses| {
            let mut answers = self.env.fetch(addresses, slot, &opens);
            answers.retain(|(_, answer)| answer.as_ref().is_ok_and(opens));
            answers.into_iter().map(|(address, _)| address).collect()
        })?;
        known_addresses::make_room(&mut self.state.ever_known);
        self.state.set_anchors(addresses.clone());
        self.state.handle = handle;
        self.state.link = Ratchet::new(&root);
        self.state.recovery = Some(LastRecovery { id, generation, addresses, earlier, found_at });
        self.head = None;
        self.env.save(&self.state)
    }

    /// Gives the anchor this manager's roster, and new link keys to the devices whose keys it
    /// lacks. `force` overrides sidecars that have seen a newer roster than this directory holds.
    /// Returns the sidecars that have not acknowledged the revocations that this delivered.
    pub fn sync(&mut self, force: bool) -> Result<Vec<Name>> {
        self.catch_up()?;
        if force {
            let witnessed = self.head()?.witnessed;
            self.state.db.skip_to(witnessed.min(super::MAX_SERIAL / 2));
        }
        let unacknowledged = self.reconcile()?;
        let keyless: BTreeSet<_> = self.head()?.keyless.iter().copied().collect();
        let generation = self.state.copy_key.generation;
        let target = self.recovered_generation();
        if !keyless.is_empty() || generation < target {
            self.send_parcels(&keyless, target.max(generation.saturating_add(1)))?;
        } else if let Err(error) = self.recovery_key() {
            tracing::debug!("the recovery key was not looked at: {error}");
        }
        Ok(unacknowledged)
    }

    /// Moves to `generation`. Every device gets its next recovery key, since the manager is about
    /// to erase what gives the present ones; those in `keyless` get a link key too.
    fn send_parcels(&mut self, keyless: &BTreeSet<EnrolmentId>, generation: u32) -> Result<()> {
        let mut recovery = self.recovery_key()?;
        let notice = self.state.recovery.clone().filter(|last| last.generation > recovery.epoch());
        let earlier = notice.as_ref().map(|last| last.earlier.clone()).unwrap_or_default();
        let missed =
            earlier.into_iter().filter(|&missed| missed > recovery.epoch() && missed < generation);
        let present: Vec<_> =
            missed.filter_map(|missed| recovery.key_at(missed)).chain([recovery.key()]).collect();
        let announced = self.state.anchors.iter().chain(&self.state.ever_known);
        let addresses = notice
            .map(|last| parcel_addresses(&last, announced, keyless.len() * present.len()))
            .unwrap_or_default();
        recovery.advance_to(generation);
        let next = recovery.key();
        let mut prg = self.env.prg();
        let mut db = self.state.db.clone();
        if !addresses.is_empty() {
            db.supersede_parcels(keyless);
        }
        let mut handles = Vec::new();
        for device in
            db.roster.devices.iter_mut().filter(|device| keyless.contains(&device.enrolment))
        {
            device.handle = Handle::random(&mut prg);
            handles.push(device.handle);
        }
        let mut keys: BTreeMap<_, _> =
            self.request_keys(handles)?.into_iter().map(|keys| (keys.handle, keys)).collect();
        for device in &db.roster.devices {
            let relink = keys
                .remove(&device.handle)
                .map(|link| Relink { link, addresses: addresses.clone() });
            let names_addresses = relink.is_some() && !addresses.is_empty();
            let parcel = RecoveryParcel { next_recovery: device_key(&next, device), relink };
            let replacement =
                RecoveryParcel { next_recovery: parcel.next_recovery.clone(), relink: None };
            for key in present.iter().map(|key| device_key(key, device)) {
                db.parcels.push(parcel.seal(device.enrolment, &key, &mut prg));
                if names_addresses {
                    db.replacements.push(replacement.seal(device.enrolment, &key, &mut prg));
                }
            }
        }
        db.parcels.drain(..db.parcels.len().saturating_sub(MAX_PARCELS));

        // No parcel may leave before it is saved: a second one for the same slot would lose the
        // devices that opened the first. If the upload then fails, the next sync finds the same
        // devices keyless and sends another round.
        let copy_key = CopyKey::at(&recovery, generation).ok_or(ManagerError::WrongRecoveryKey)?;
        let state = super::State { db, copy_key, ..self.state.clone() };
        self.env.save(&state)?;
        self.state = state;
        self.recovery_key()?;
        self.submit(self.state.db.clone(), Vec::new())?;
        tracing::info!("the devices have new recovery keys, so run `anchor manager backup` now");
        Ok(())
    }

    /// The devices that have not yet proved their present link key.
    pub fn unconfirmed(&mut self) -> Result<Unconfirmed> {
        self.hear_who_joined()?;
        let confirmed: BTreeSet<_> = self.head()?.joined.iter().copied().collect();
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

/// Makes sure that the recovered anchor answers at an address that the notice has `listed`, or else
/// at some that the operator has `given`, and then returns those.
///
/// That an address has `answered` with the notice proves nothing about it: an intruder on the old
/// anchor may have announced it, and can relay. `ask` returns those of its addresses that answer.
fn locate(
    listed: &[Address],
    given: &[Address],
    answered: Vec<Address>,
    ask: impl FnOnce(&[Address]) -> Vec<Address>,
) -> Result<Option<Vec<Address>>> {
    let any_listed = |found: &[Address]| found.iter().any(|address| listed.contains(address));
    if any_listed(&answered) {
        return Ok(None);
    }
    // The listed addresses may be new to the manager, and a fast relay may have hidden the rest.
    let found = ask(&known_addresses::distinct(listed.iter().chain(given)));
    if found.is_empty() {
        return Err(ManagerError::AnchorMoved { listed: listed.to_vec(), answered });
    }
    Ok((!any_listed(&found)).then_some(found))
}

/// The addresses for each of a recovery's `parcels`: those that people gave, and then as many
/// `announced` ones as fit, in their order.
///
/// Those are for sidecars of release 0.1.0, which look for the next parcel only where this one
/// says. An intruder may have announced some, so they displace nothing and their size is bounded.
fn parcel_addresses<'a>(
    recovery: &LastRecovery,
    announced: impl IntoIterator<Item = &'a Address>,
    parcels: usize,
) -> Vec<Address> {
    let found_at = recovery.found_at.iter().flatten();
    let mut addresses = known_addresses::distinct(recovery.addresses.iter().chain(found_at));
    let mut room = MAX_ANNOUNCED_BYTES / parcels.max(1);
    for address in announced {
        if !addresses.contains(address) && address.host().len() <= room {
            room -= address.host().len();
            addresses.push(address.clone());
        }
    }
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

#[cfg(test)]
mod tests {
    use anchor_crypto::{Key, Prg};
    use anchor_protocol::codec::encode;
    use anchor_protocol::link::MAX_MANAGER;

    use super::*;

    #[test]
    fn invariant_9_long_announced_names_leave_room_for_a_revocation() {
        let address = |host: &str, port| format!("{host}:{port}").parse::<Address>().unwrap();
        let listed = address("anchor.example.net", 1);
        let spare = address("spare.example.net", 1);
        let longest = vec!["x".repeat(61); 4].join(".");
        let mut announced: Vec<_> = (1..=16).map(|port| address(&longest, port)).collect();
        announced.push(spare.clone());
        let recovery = LastRecovery {
            id: RecoveryId::random(&mut Prg::from_seed(&Key::from_bytes(&[1; 32]))),
            generation: 1,
            addresses: vec![listed.clone()],
            earlier: Vec::new(),
            found_at: None,
        };
        for parcels in [1, 16_000, 25_000, MAX_PARCELS] {
            let addresses = parcel_addresses(&recovery, &announced, parcels);
            assert_eq!(addresses[0], listed);
            assert!(2 * parcels * encode(&addresses).len() < MAX_MANAGER / 4);
        }
        assert_eq!(parcel_addresses(&recovery, &announced, 25_000), [listed, spare]);
    }
}
