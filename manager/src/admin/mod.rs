//! The administrator's operations: making and recovering an anchor, and changing its managers
//! and addresses.

mod in_memory;
mod master;
mod rehearse;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_authority::Order;
use anchor_authority::records::Change;
use anchor_crypto::NoSystemRandomness;
use anchor_daemon::now;
use anchor_daemon::store::{Store, StoreError};
use anchor_protocol::{Address, MAX_ADDRESSES, Name, RecoveryId, known_addresses};
use anchor_system::files::{
    self, DirLock, FileError, Format, Owner, create_private_dir, folder_of,
};
pub use anchor_system::key_files::MASTER_FILE;
use anchor_system::orders::{self, Examined, SendError};
use anchor_system::random::Randomness;

pub use self::in_memory::MemoryAnchor;
pub use self::master::{Credentials, Master};
pub use self::rehearse::{Rehearsal, RehearsalError};
use crate::wrong_path::check_format;
use crate::{Location, WrongPath};

pub const ORDER_FILE: Format = Format {
    magic: b"ANCRORDR",
    version: 1,
    what: "an order for the anchor",
    remedy: "make the order again",
};

/// Why an administrator's command failed.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error("there is no master key at {0}; check --recovery-key")]
    NoMaster(PathBuf),
    #[error("there is no order at {0}; one that has been applied is erased")]
    NoOrder(PathBuf),
    #[error(
        "{0} would lie inside the anchor's state, where no recovery key may be; choose another path"
    )]
    InsideState(PathBuf),
    #[error("an anchor has 1 to {MAX_ADDRESSES} addresses")]
    AddressCount,
    #[error("the name {0} is, or was, a manager's; choose another, or see `anchor manager reset`")]
    ManagerNameUsed(Name),
    #[error(
        "the master key has no manager named {0}; if this copy is old, use `anchor manager add`"
    )]
    NoSuchManager(Name),
    #[error("{0} is the only manager; add another first")]
    LastManager(Name),
    #[error("no later generation is left; check --after-generation")]
    NoGeneration,
    #[error(transparent)]
    Order(#[from] SendError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    WrongPath(#[from] WrongPath),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Randomness(#[from] NoSystemRandomness),
}

/// Where an order goes.
#[derive(Clone, Debug)]
pub enum Delivery {
    /// To a file, which somebody carries to the anchor's host.
    File(PathBuf),
    /// To the anchor that runs on this state directory.
    Anchor(PathBuf),
}

/// Makes a new network. On failure it leaves nothing that would stop a second try.
pub fn init(
    state: &Path,
    master_path: &Path,
    manager: &Location,
    name: Name,
    addresses: Vec<Address>,
) -> Result<(), AdminError> {
    let addresses = distinct(addresses)?;
    manager.check_no_daemon()?;
    let _lock = claim_state(state)?;
    manager.check_vacant()?;
    if master_path.exists() || master_path == manager.recovery_key_path() {
        return Err(FileError::Exists(master_path.into()).into());
    }
    let recovery_paths = outside(state, &[master_path, &manager.recovery_key_path()])?;
    let (master, credentials, records) =
        Master::create(name, addresses, recovery_paths, now(), &mut Randomness::new()?.fresh());
    let write = || {
        create_private_dir(folder_of(master_path))?;
        MASTER_FILE.write(master_path, &master)?;
        manager.create(&credentials.state, credentials.recovery)?;
        Ok(Store::create(state, records)?)
    };
    write().inspect_err(|_| {
        for path in [master_path, &manager.state_path(), &manager.recovery_key_path()] {
            let _ = std::fs::remove_file(path);
        }
    })
}

/// A recovered anchor that is not yet on disk. Give out its ID first, so that no state can exist
/// whose ID was never seen.
pub struct Recovery {
    pub id: RecoveryId,
    pub managers: Vec<Name>,
    pub addresses: Vec<Address>,
    state: PathBuf,
    records: Vec<Change>,
    _lock: DirLock,
}

impl Recovery {
    /// With no `addresses`, the anchor keeps those that the master key has.
    pub fn prepare(
        state: &Path,
        master_path: &Path,
        addresses: Vec<Address>,
        after_generation: u32,
    ) -> Result<Self, AdminError> {
        let (mut master, owner) = read_master(master_path)?;
        let lock = claim_state(state)?;
        let recovery_paths = outside(state, &[master_path])?;
        let (id, records) = master.recover(
            addresses,
            after_generation,
            recovery_paths,
            now(),
            &mut Randomness::new()?.fresh(),
        )?;
        if let Err(error) = MASTER_FILE.write_for(owner, master_path, &master) {
            tracing::warn!(
                "the master key does not record this recovery, so the next relies on the clock: {error}"
            );
        }
        Ok(Self {
            id,
            managers: master.managers,
            addresses: master.addresses,
            state: state.into(),
            records,
            _lock: lock,
        })
    }

    pub fn write(self) -> Result<(), AdminError> {
        Ok(Store::create(&self.state, self.records)?)
    }
}

/// Writes a manager's directory: a new manager's, or with `reset` one that lost its keys.
pub fn admit_manager(
    master_path: &Path,
    name: Name,
    reset: bool,
    location: &Location,
    addresses: Vec<Address>,
    delivery: &Delivery,
) -> Result<(), AdminError> {
    let (mut master, owner) = read_master(master_path)?;
    location.check_no_daemon()?;
    location.check_vacant()?;
    let running_at = delivery.check()?;
    let mut prg = Randomness::new()?.fresh();
    let mut credentials = if reset {
        master.reset_manager(&name, &mut prg)?
    } else {
        master.add_manager(name, &mut prg)?
    };
    if !addresses.is_empty() {
        credentials.state.set_anchors(distinct(addresses)?);
    } else if let Some(addresses) = running_at {
        credentials.state.set_anchors(addresses);
    }
    location.create(&credentials.state, credentials.recovery)?;
    if !reset {
        MASTER_FILE.write_for(owner, master_path, &master)?;
    }
    delivery.send(&credentials.order)
}

pub fn remove_manager(
    master_path: &Path,
    name: &Name,
    delivery: &Delivery,
) -> Result<(), AdminError> {
    let (mut master, owner) = read_master(master_path)?;
    delivery.check()?;
    let order = master.remove_manager(name)?;
    MASTER_FILE.write_for(owner, master_path, &master)?;
    delivery.send(&order)
}

/// Gives an order's file to the running anchor, and erases it.
pub fn apply(order_path: &Path, state: &Path) -> Result<(), AdminError> {
    let order: Order =
        ORDER_FILE.read(order_path)?.ok_or_else(|| AdminError::NoOrder(order_path.into()))?;
    orders::send(state, &order)?;
    if let Err(error) = files::erase(order_path) {
        tracing::warn!(
            "cannot erase {}, which may hold a manager's key; destroy it: {error}",
            order_path.display()
        );
    }
    Ok(())
}

/// Returns the running anchor's addresses, after the change.
pub fn change_addresses(
    state: &Path,
    add: Vec<Address>,
    remove: Vec<Address>,
) -> Result<Vec<Address>, AdminError> {
    Ok(orders::send(state, &Order::Addresses { add, remove })?)
}

/// Whether `state` is an anchor's directory.
pub fn holds_anchor(state: &Path) -> bool {
    Store::exists(state)
}

/// What the anchor that runs on `state` says of itself.
pub fn examine(state: &Path) -> Result<Examined, SendError> {
    orders::ask(state, &Order::Examine)
}

impl Delivery {
    /// Fails early, before the master key or a directory has changed. Returns the anchor's
    /// addresses if it can be asked, since the master key's may be stale.
    fn check(&self) -> Result<Option<Vec<Address>>, AdminError> {
        match self {
            Self::File(path) if path.exists() => Err(FileError::Exists(path.clone()).into()),
            Self::File(path) => Ok(create_private_dir(folder_of(path)).map(|()| None)?),
            Self::Anchor(state) => change_addresses(state, Vec::new(), Vec::new()).map(Some),
        }
    }

    fn send(&self, order: &Order) -> Result<(), AdminError> {
        match self {
            Self::File(path) => Ok(ORDER_FILE.write(path, order)?),
            Self::Anchor(state) => Ok(orders::send(state, order).map(drop)?),
        }
    }
}

/// The master key, and for whom to write it back.
pub(crate) fn read_master(path: &Path) -> Result<(Master, Owner), AdminError> {
    check_format(path, &MASTER_FILE, |format| format.marks(path))?;
    let owner = Owner::of(path);
    let master = MASTER_FILE.read_for(owner, path)?;
    Ok((master.ok_or_else(|| AdminError::NoMaster(path.into()))?, owner))
}

fn claim_state(state: &Path) -> Result<DirLock, AdminError> {
    if Store::exists(state) {
        return Err(StoreError::Exists(state.into()).into());
    }
    create_private_dir(state)?;
    Ok(DirLock::take(state, Duration::ZERO)?)
}

/// The keys' absolute paths, provided that none lies in the state.
fn outside(state: &Path, keys: &[&Path]) -> Result<Vec<PathBuf>, AdminError> {
    let absolute = |path: &Path| std::path::absolute(path).map_err(FileError::io("find", path));
    let state = absolute(state)?;
    let mut paths = Vec::new();
    for key in keys {
        let path = absolute(key)?;
        if path.starts_with(&state) {
            return Err(AdminError::InsideState(path));
        }
        // The records hold paths as text; one that is not text only goes unwatched.
        paths.extend(path.to_str().is_some().then_some(path));
    }
    Ok(paths)
}

fn distinct(addresses: Vec<Address>) -> Result<Vec<Address>, AdminError> {
    let addresses = known_addresses::distinct(&addresses);
    if (1..=MAX_ADDRESSES).contains(&addresses.len()) {
        Ok(addresses)
    } else {
        Err(AdminError::AddressCount)
    }
}
