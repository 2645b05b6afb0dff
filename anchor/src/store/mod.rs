//! Where an anchor keeps its state: a durable map from names to bytes.
//!
//! The daemon works from memory. It reads every record once, when it starts to serve, and from
//! then on only writes.

mod common;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
mod sqlite;
#[cfg(test)]
mod suite;

use std::path::Path;

use anchor_authority::records::{Change, Records};
use anchor_protocol::Address;

pub use self::common::StoreError;
use self::common::{REPLICA_FILE, SQLITE_FILE, UNFINISHED_FILE, batch};
use self::sqlite::Sqlite;

/// An anchor's state, in SQLite or in etcd.
pub struct Store(Backend);

enum Backend {
    Sqlite(Sqlite),
    #[cfg(feature = "etcd")]
    Etcd(etcd::Etcd),
}

impl Store {
    pub fn exists(dir: &Path) -> bool {
        common::holds_state(dir)
    }

    /// Writes a new SQLite state, whole or not at all. The caller holds the lock on `dir`.
    pub fn create(dir: &Path, records: Vec<Change>) -> Result<(), StoreError> {
        if Self::exists(dir) {
            return Err(StoreError::Exists(dir.into()));
        }
        sqlite::create(dir, &batch(records)?)
    }

    pub async fn open(dir: &Path) -> Result<Self, StoreError> {
        if !Self::exists(dir) {
            return Err(StoreError::Missing(dir.into()));
        }
        let files = [SQLITE_FILE, sqlite::JOURNAL, REPLICA_FILE];
        anchor_system::files::take_back_from_group(dir, &files);
        if !dir.join(REPLICA_FILE).exists() {
            return Ok(Self(Backend::Sqlite(Sqlite::open(dir).await?)));
        }
        if dir.join(SQLITE_FILE).exists() {
            tracing::warn!(
                "{} holds old keys and is not used; run `anchor replica migrate` again to erase it",
                dir.join(SQLITE_FILE).display()
            );
        }
        #[cfg(feature = "etcd")]
        return etcd::Etcd::open(dir).map(|store| Self(Backend::Etcd(store)));
        #[cfg(not(feature = "etcd"))]
        Err(StoreError::NoEtcd(dir.into()))
    }

    /// Erases the key of a migration that was given up, which opens the keys that it left in etcd.
    pub fn abandon_migration(dir: &Path) {
        let path = dir.join(UNFINISHED_FILE);
        if path.exists() {
            match anchor_system::files::erase(&path) {
                Ok(()) => tracing::warn!(
                    "a migration to etcd was not finished; delete what it wrote with `etcdctl del \
                     --prefix` before you try again"
                ),
                Err(error) => {
                    tracing::warn!("cannot erase {}; destroy it: {error}", path.display())
                }
            }
        }
    }

    /// Which of the deployment's addresses is this replica's. An anchor on SQLite has them all.
    pub fn own_address(&self) -> Option<&Address> {
        match &self.0 {
            Backend::Sqlite(_) => None,
            #[cfg(feature = "etcd")]
            Backend::Etcd(store) => Some(store.address()),
        }
    }

    /// Waits until this anchor is the one that serves, telling `waiting` why it does not yet, and
    /// returns every record. An error is one that waiting will not mend.
    #[cfg_attr(not(feature = "etcd"), expect(unused_variables, reason = "SQLite never waits"))]
    pub async fn lead(&self, waiting: impl Fn(&str) + Send) -> Result<Records, StoreError> {
        match &self.0 {
            Backend::Sqlite(store) => store.load().await,
            #[cfg(feature = "etcd")]
            Backend::Etcd(store) => store.lead(waiting).await,
        }
    }

    /// Makes all of `changes` durable, or none; the last change to a name wins. Calls must not
    /// overlap. After an error, either nothing changed or [`Self::deposed`] resolves.
    pub async fn commit(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let batch = batch(changes)?;
        match &self.0 {
            Backend::Sqlite(store) => store.commit(batch).await,
            #[cfg(feature = "etcd")]
            Backend::Etcd(store) => store.commit(batch).await,
        }
    }

    /// Succeeds only if this anchor led at some moment after the call began.
    pub async fn fence(&self) -> Result<(), StoreError> {
        match &self.0 {
            Backend::Sqlite(_) => Ok(()),
            #[cfg(feature = "etcd")]
            Backend::Etcd(store) => store.fence().await,
        }
    }

    /// Resolves once what [`Self::lead`] returned can no longer be trusted: leadership is lost, or
    /// a write may or may not have happened. Cancel-safe.
    pub async fn deposed(&self) -> StoreError {
        match &self.0 {
            Backend::Sqlite(store) => store.in_doubt().await,
            #[cfg(feature = "etcd")]
            Backend::Etcd(store) => store.deposed().await,
        }
    }
}
