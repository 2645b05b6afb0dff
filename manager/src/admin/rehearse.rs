//! Rehearsing a recovery from a backup and the master key.
//!
//! The real recovery runs, between the real manager and the real authority, in memory: no file is
//! written and no connection is made. Then each device's parcel is opened as the device would.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anchor_authority::ManagerLink;
use anchor_authority::manager_link::{Head, Reply, Request};
use anchor_crypto::{Key, Prg, Ratchet};
use anchor_daemon::now;
use anchor_protocol::recovery::{RecoveryParcel, device_key};
use anchor_protocol::roster::Device;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Features, Handle, Name, Refusal, Slot};
use anchor_system::random::Randomness;
use serde::Serialize;
use tracing::subscriber::NoSubscriber;

use super::{AdminError, MemoryAnchor, read_master};
use crate::{
    Answers, Backup, BackupError, Environment, Failures, Location, Manager, ManagerError, Result,
    State, first_head,
};

/// What a recovery would do if the anchor and the manager's directory were both lost. The field
/// names are those of the JSON.
#[derive(Debug, Default, Serialize)]
pub struct Rehearsal {
    /// Where the recovered anchor would be.
    pub addresses: Vec<Address>,
    /// Whether the manager has known any of those. If not, no sidecar may look there.
    pub address_is_known: bool,
    /// Those of `addresses` that the anchor once had, and has no more.
    pub removed_addresses: Vec<Address>,
    /// The anchor's addresses, as the manager last heard them.
    pub present_addresses: Vec<Address>,
    /// Whether the manager's directory was there, to show what has changed since the backup.
    pub compared_with_directory: bool,
    pub recovered: Vec<Name>,
    /// Devices of whose joining the manager has not heard. An unused token does not outlast a
    /// recovery.
    pub never_joined: Vec<Name>,
    /// Devices that would get no parcel that they can open.
    pub locked_out: Vec<Name>,
    /// Revoked devices that would be let in again.
    pub revocations_undone: Vec<Name>,
    /// Whether groups or devices' settings would go back to what they were.
    pub settings_undone: bool,
    /// The network's other managers, each of which has a backup of its own to rehearse.
    pub other_managers: Vec<Name>,
}

/// Why a rehearsal stopped. A real recovery would stop for the same reason.
#[derive(Debug, thiserror::Error)]
pub enum RehearsalError {
    #[error("a recovery would fail: {0}")]
    Admin(#[from] AdminError),
    #[error("a recovery would fail: {0}")]
    Manager(#[from] ManagerError),
    #[error(
        "a recovery would fail: the backup and the master key belong to different networks; check the backup's path and --recovery-key"
    )]
    OtherNetwork,
}

impl Rehearsal {
    /// `addresses` are those that `anchor recover` would be given. The directory at `location` is
    /// only read, and may be missing.
    pub fn run(
        backup: &Backup,
        master_path: &Path,
        addresses: Vec<Address>,
        location: &Location,
    ) -> Result<Self, RehearsalError> {
        location.check_no_daemon().map_err(ManagerError::from)?;
        let name = &backup.state.name;
        let (mut master, _) = read_master(master_path)?;
        if !master.managers.contains(name) {
            return Err(ManagerError::from(BackupError::UnknownToMaster(name.clone())).into());
        }
        let manager_key = master.manager_key(name);
        if !backup.state.copy_key.comes_from(&manager_key) {
            return Err(RehearsalError::OtherNetwork);
        }
        let directory = read_directory(backup, location, &manager_key);
        let present = directory.as_ref().unwrap_or(&backup.state);
        let generation = match &directory {
            Some(state) => state.copy_key.generation,
            // With no directory to say, assume that the manager took part in the last recovery.
            None => present.copy_key.generation.max(master.generation()),
        };

        let random = Randomness::new().map_err(AdminError::from)?;
        let (id, records) = master.recover(addresses, 0, Vec::new(), now(), &mut random.fresh())?;
        let env = InMemory {
            anchor: MemoryAnchor::create(records),
            link: None,
            recovery_key: recovery_key(backup, location)?,
            issued: BTreeSet::new(),
            random,
        };
        let mut manager = Manager::new(env, backup.state.clone(), master.addresses.clone());
        // Its log would tell of changes that are not being made.
        tracing::subscriber::with_default(NoSubscriber::default(), || manager.recover(id))?;

        let is_known =
            |address| present.anchors.contains(address) || present.ever_known.contains(address);
        let is_removed = |address: &&Address| {
            present.ever_known.contains(address) && !present.anchors.contains(address)
        };
        let mut rehearsal = Self {
            address_is_known: master.addresses.iter().any(is_known),
            removed_addresses: master.addresses.iter().filter(is_removed).cloned().collect(),
            present_addresses: present.anchors.clone(),
            addresses: master.addresses.clone(),
            compared_with_directory: directory.is_some(),
            settings_undone: settings_differ(present, &backup.state),
            other_managers: master
                .managers
                .iter()
                .filter(|other| *other != name)
                .cloned()
                .collect(),
            ..Self::default()
        };
        let key = manager_key.key_at(generation).ok_or(ManagerError::WrongRecoveryKey)?;
        for device in &present.db.roster.devices {
            let list = match manager.env.relinks(device, &key) {
                false => &mut rehearsal.locked_out,
                true if present.joined.contains(&device.enrolment) => &mut rehearsal.recovered,
                true => &mut rehearsal.never_joined,
            };
            list.push(device.name.clone());
        }
        let enrolled: BTreeSet<_> =
            manager.roster().devices.iter().map(|device| device.enrolment).collect();
        let undone =
            present.db.roster.revoked.iter().filter(|device| enrolled.contains(&device.enrolment));
        rehearsal.revocations_undone = undone.map(|device| device.name.clone()).collect();
        Ok(rehearsal)
    }

    /// Whether every device would come back, and no revoked one.
    pub fn passed(&self) -> bool {
        self.locked_out.is_empty() && self.revocations_undone.is_empty() && self.address_is_known
    }
}

/// The manager's present state, if `location` holds it and it is no older than the backup.
fn read_directory(backup: &Backup, location: &Location, key: &Ratchet) -> Option<State> {
    let read = location.read_state();
    let state = read.inspect_err(|error| tracing::warn!("{error}")).ok()??;
    (backup.is_of(&state, Some(key)) && state.version() >= backup.state.version()).then_some(state)
}

/// The key that a restored manager would have. One in the directory would be lost with it.
fn recovery_key(backup: &Backup, location: &Location) -> Result<Ratchet> {
    if let Some(key) = &backup.recovery_key {
        return Ok(key.clone());
    }
    let offline =
        location.recovery_key.as_ref().map(|_| location.read_recovery_key()).transpose()?;
    offline.flatten().ok_or(BackupError::NoRecoveryKey.into())
}

fn settings_differ(present: &State, backup: &State) -> bool {
    let present = &present.db.roster;
    let backup = &backup.db.roster;
    let roles: BTreeMap<_, _> =
        backup.devices.iter().map(|device| (device.enrolment, &device.role)).collect();
    let has_changed =
        |device: &Device| roles.get(&device.enrolment).is_some_and(|role| **role != device.role);
    present.groups != backup.groups
        || present.borrowed != backup.borrowed
        || present.devices.iter().any(has_changed)
}

/// A recovered anchor at every address, and a directory that keeps only the recovery key.
struct InMemory {
    anchor: MemoryAnchor,
    link: Option<ManagerLink>,
    recovery_key: Ratchet,
    issued: BTreeSet<Handle>,
    random: Randomness,
}

impl InMemory {
    /// Whether `device`, whose recovery key comes from `manager_key`, would follow its parcels to
    /// a link key that this anchor issued.
    fn relinks(&self, device: &Device, manager_key: &Key) -> bool {
        let mut key = device_key(manager_key, device);
        let mut link = None;
        let mut prg = self.random.fresh();
        while let Step::Parcel(Some(sealed)) =
            self.anchor.authority.fetch(RecoveryParcel::slot(&key), &mut prg)
            && let Ok(parcel) = RecoveryParcel::open(&sealed, device.enrolment, &key)
        {
            key = parcel.next_recovery;
            link = parcel.relink.map(|relink| relink.link).or(link);
        }
        link.is_some_and(|link| self.issued.contains(&link.handle))
    }
}

impl Environment for InMemory {
    fn fetch(&mut self, addresses: &[Address], slot: Slot, _: &dyn Fn(&Step) -> bool) -> Answers {
        addresses
            .iter()
            .map(|address| {
                (address.clone(), Ok(self.anchor.authority.fetch(slot, &mut self.random.fresh())))
            })
            .collect()
    }

    fn link(&mut self, _: &[Address], handle: Handle, _: &mut Ratchet) -> Result<Head, Failures> {
        let name = self.anchor.authority.manager_of(handle).ok_or_else(Failures::new)?;
        let link = self.link.insert(ManagerLink::new(name.clone(), handle, Features::ALL));
        first_head(self.anchor.opening(link, now())).map_err(|_| Failures::new())
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let link = self.link.as_mut().ok_or(Refusal::Cut)?;
        let reply = self.anchor.ask(link, request.clone(), now(), &mut self.random.fresh());
        if let Reply::Keys(keys) = &reply {
            self.issued.extend(keys.iter().map(|keys| keys.handle));
        }
        Ok(reply)
    }

    fn save(&mut self, _: &State) -> Result<()> {
        Ok(())
    }

    fn recovery_key(&mut self) -> Result<Ratchet> {
        Ok(self.recovery_key.clone())
    }

    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()> {
        self.recovery_key = key.clone();
        Ok(())
    }

    fn prg(&mut self) -> Prg {
        self.random.fresh()
    }
}
