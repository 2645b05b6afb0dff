//! The master key, and what the administrator makes from it offline. No files or clock here.

use std::path::PathBuf;

use anchor_authority::records::{
    Change, Credential, EVENTS, FORMAT, MANAGER, META, ManagerRecord, Meta, put,
};
use anchor_authority::{EventKind, Group, Now, Order};
use anchor_crypto::{Key, Label, Prg, Ratchet};
use anchor_protocol::recovery::{Notice, manager_key};
use anchor_protocol::{Address, Handle, Name, NetworkId, RecoveryId};
use minicbor::{Decode, Encode};

use super::{AdminError, distinct};
use crate::State;

/// Room for the generations that a manager uses up alone, when it mends a restored anchor.
const GENERATION_STEP: u32 = 256;
/// A generation is at least the seconds since 2026 began, so that a master key that was backed
/// up before the last recovery still makes a newer one.
const ORIGIN_UNIX_SECONDS: u64 = 1_767_225_600;
/// A wild clock must leave room for later recoveries.
const MAX_FROM_CLOCK: u64 = 3 << 30;
/// Each that a manager has missed costs it a parcel for every device.
const MAX_EARLIER: usize = 4;

/// The master key, with what a recovery must know. Every manager's recovery key comes from it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Master {
    #[n(0)]
    key: Key,
    #[n(1)]
    generation: u32,
    #[n(2)]
    pub addresses: Vec<Address>,
    #[n(3)]
    pub managers: Vec<Name>,
    /// A name gives its recovery key, so a removed manager's is never used again.
    #[n(4)]
    removed: Vec<Name>,
    /// The generations of the last few recoveries.
    #[n(5)]
    earlier: Vec<u32>,
}

/// A manager's first files, and the order that makes the anchor know it.
pub struct Credentials {
    pub state: State,
    pub recovery: Ratchet,
    pub order: Order,
}

impl Master {
    /// A new network: the master key, its first manager, and the anchor's first records.
    pub fn create(
        manager: Name,
        addresses: Vec<Address>,
        recovery_paths: Vec<PathBuf>,
        now: Now,
        prg: &mut Prg,
    ) -> (Self, Credentials, Vec<Change>) {
        let master = Self {
            key: prg.key(),
            generation: 0,
            addresses,
            managers: vec![manager.clone()],
            removed: Vec::new(),
            earlier: Vec::new(),
        };
        let handle = Handle::random(prg);
        let root = prg.key();
        let mut credentials = master.credentials(manager.clone(), handle, &root);
        credentials.state.db.roster.groups.push(Group::new(Name::default_group()));
        let mut records = master.first_records(
            EventKind::Administration,
            "the anchor was made".into(),
            false,
            recovery_paths,
            now,
            prg,
        );
        records.push(put(
            MANAGER,
            &manager,
            &ManagerRecord { handle: Some(handle), notice: None, resets: 0 },
        ));
        records.push(Credential::of_manager(handle, &root).put());
        (master, credentials, records)
    }

    /// Moves to a new generation, and returns a new anchor's records, with a notice for each manager.
    /// With no `addresses`, the anchor gets those of the last `init` or recovery.
    pub fn recover(
        &mut self,
        addresses: Vec<Address>,
        after_generation: u32,
        recovery_paths: Vec<PathBuf>,
        now: Now,
        prg: &mut Prg,
    ) -> Result<(RecoveryId, Vec<Change>), AdminError> {
        let from_clock =
            (now.unix_ms / 1000).saturating_sub(ORIGIN_UNIX_SECONDS).min(MAX_FROM_CLOCK) as u32;
        let stepped = self
            .generation
            .max(after_generation)
            .checked_add(GENERATION_STEP)
            .ok_or(AdminError::NoGeneration)?;
        self.earlier.extend(Some(self.generation).filter(|&generation| generation > 0));
        self.earlier.drain(..self.earlier.len().saturating_sub(MAX_EARLIER));
        self.generation = stepped.max(from_clock);
        let addresses_may_be_stale = addresses.is_empty();
        if !addresses_may_be_stale {
            self.addresses = distinct(addresses)?;
        }
        let id = RecoveryId::random(prg);
        let mut records = self.first_records(
            EventKind::Recovery,
            format!("the anchor was recovered, as {id}"),
            addresses_may_be_stale,
            recovery_paths,
            now,
            prg,
        );
        for name in &self.managers {
            let notice = Notice {
                handle: Handle::random(prg),
                root: prg.key(),
                addresses: self.addresses.clone(),
                earlier: self.earlier.clone(),
            };
            let sealed = notice
                .seal(&self.manager_key(name), self.generation, id, prg)
                .ok_or(AdminError::NoGeneration)?;
            records.push(put(
                MANAGER,
                name,
                &ManagerRecord {
                    handle: Some(notice.handle),
                    notice: Some((Notice::slot(id, name), sealed)),
                    resets: 0,
                },
            ));
            records.push(Credential::of_manager(notice.handle, &notice.root).put());
        }
        Ok((id, records))
    }

    pub fn add_manager(&mut self, name: Name, prg: &mut Prg) -> Result<Credentials, AdminError> {
        if self.managers.iter().chain(&self.removed).any(|known| known.matches(&name)) {
            return Err(AdminError::ManagerNameUsed(name));
        }
        self.managers.push(name.clone());
        self.reset_manager(&name, prg)
    }

    /// New keys for a manager. Its roster, and its generation, come from the sealed copy.
    pub fn reset_manager(&self, name: &Name, prg: &mut Prg) -> Result<Credentials, AdminError> {
        let name = self
            .managers
            .iter()
            .find(|known| known.matches(name))
            .ok_or_else(|| AdminError::NoSuchManager(name.clone()))?;
        Ok(self.credentials(name.clone(), Handle::random(prg), &prg.key()))
    }

    /// Safe to repeat, to get the order again.
    pub fn remove_manager(&mut self, name: &Name) -> Result<Order, AdminError> {
        if let [only] = &self.managers[..]
            && only.matches(name)
        {
            return Err(AdminError::LastManager(only.clone()));
        }
        self.removed.extend(self.managers.extract_if(.., |known| known.matches(name)));
        let name = self
            .removed
            .iter()
            .find(|known| known.matches(name))
            .ok_or_else(|| AdminError::NoSuchManager(name.clone()))?;
        Ok(Order::RemoveManager { network: self.network(), name: name.clone() })
    }

    /// The generation of the last recovery that this copy has made.
    pub(crate) fn generation(&self) -> u32 {
        self.generation
    }

    /// A manager's recovery key, at generation 0.
    pub(crate) fn manager_key(&self, name: &Name) -> Ratchet {
        manager_key(&self.key, name)
    }

    fn network(&self) -> NetworkId {
        NetworkId(self.key.identifier(Label::Network))
    }

    fn credentials(&self, name: Name, handle: Handle, root: &Key) -> Credentials {
        let recovery = self.manager_key(&name);
        let state = State::new(name.clone(), handle, root, self.addresses.clone(), &recovery);
        Credentials {
            state,
            recovery,
            order: Order::AdmitManager {
                network: self.network(),
                name,
                handle,
                root: root.clone(),
            },
        }
    }

    fn first_records(
        &self,
        kind: EventKind,
        detail: String,
        addresses_may_be_stale: bool,
        recovery_paths: Vec<PathBuf>,
        now: Now,
        prg: &mut Prg,
    ) -> Vec<Change> {
        let meta = Meta {
            format: FORMAT,
            network: self.network(),
            addresses: self.addresses.clone(),
            stamp_key: prg.key(),
            recovery_paths,
            addresses_may_be_stale: addresses_may_be_stale.then_some(true),
        };
        let first =
            anchor_authority::report::Event { sequence: 1, ..kind.event(None, None, detail, now) };
        vec![
            put(META, "", &meta),
            put(EVENTS, format_args!("{:016x}", first.sequence), &vec![first.clone()]),
        ]
    }
}
