//! One deployment's part of etcd, and this replica's key to it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use anchor_crypto::Key;
use anchor_protocol::Address;
use anchor_system::files::Owner;
use anchor_system::lock;
use etcd_client::{Compare, GetOptions, KeyValue, Txn, TxnOp};

use super::cluster::{Cluster, ranges};
use super::format::{AMENDED, CANDIDATES, FORMAT, HEAD, Head, Position};
use super::replica::Replica;
use super::timing::Size;
use crate::store::common::{StoreError, blocking};

/// The keys under one prefix, and what this replica needs to read and write them.
pub(super) struct Keyspace {
    pub cluster: Arc<Cluster>,
    pub address: Address,
    pub prefix: String,
    replica: Mutex<Replica>,
    /// The newest head that this process has read or written.
    newest: Mutex<Position>,
}

/// What etcd held at one moment.
pub(super) struct View {
    pub head: Option<Vec<u8>>,
    /// The running anchors, longest first. The first one serves.
    pub candidates: Vec<KeyValue>,
    /// How far the state had come before it was read.
    at_least: Position,
}

impl Keyspace {
    pub(super) fn new(replica: Replica) -> Self {
        Self {
            cluster: Cluster::new(&replica.access).into(),
            address: replica.address.clone(),
            prefix: replica.prefix.clone(),
            replica: Mutex::new(replica),
            newest: Mutex::default(),
        }
    }

    pub(super) fn replica(&self) -> MutexGuard<'_, Replica> {
        lock(&self.replica)
    }

    /// Notes that the state has come this far, so that an older head is refused from now on.
    pub(super) fn remember(&self, head: &Head) {
        let mut newest = lock(&self.newest);
        *newest = head.position().max(*newest);
    }

    pub(super) fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    pub(super) fn get(&self, name: &str) -> TxnOp {
        TxnOp::get(self.path(name), None)
    }

    pub(super) fn put(&self, (name, value): (String, Vec<u8>)) -> TxnOp {
        TxnOp::put(self.path(&name), value, None)
    }

    /// Tests `condition` against the quorum. A transaction with no operation would be answered by
    /// one member from its own copy, however stale.
    pub(super) fn check(&self, condition: Compare) -> Txn {
        let read = TxnOp::get(self.path(HEAD), Some(GetOptions::new().with_count_only()));
        Txn::new().when([condition]).and_then([read])
    }

    pub(super) fn damaged(&self, why: impl Into<String>) -> StoreError {
        StoreError::Damaged { place: self.place(), why: why.into() }
    }

    fn place(&self) -> String {
        format!("the state under {} in etcd", self.prefix)
    }

    pub(super) async fn view(&self) -> Result<View, StoreError> {
        let candidates = TxnOp::get(self.path(CANDIDATES), Some(GetOptions::new().with_prefix()));
        let at_least = *lock(&self.newest);
        let read = Txn::new().and_then([self.get(HEAD), candidates]);
        let mut ranges = ranges(&self.cluster.txn(Size::Small, read).await?);
        let head = ranges.next().and_then(|mut range| Some(range.pop()?.into_key_value().1));
        let mut candidates = ranges.next().unwrap_or_default();
        candidates.sort_by_key(KeyValue::create_revision);
        Ok(View { head, candidates, at_least })
    }

    pub(super) fn key(&self, epoch: u32) -> Result<Key, StoreError> {
        let key = self.replica().key.key_at(epoch);
        key.ok_or_else(|| StoreError::RolledBack(self.prefix.clone()))
    }

    pub(super) fn open_head(&self, view: &View) -> Result<Head, StoreError> {
        let sealed = view.head.as_ref().ok_or_else(|| StoreError::Vacant(self.prefix.clone()))?;
        let head = match Head::peek(sealed) {
            Some((FORMAT | AMENDED, epoch)) => Head::open(&self.key(epoch)?, sealed)
                .ok_or_else(|| StoreError::WrongKey(self.prefix.clone())),
            Some((format, _)) if format > AMENDED => {
                Err(StoreError::Newer { place: self.place(), format: format.into() })
            }
            _ => Err(self.damaged("its head is not one")),
        }?;
        if head.position() < view.at_least {
            return Err(StoreError::Rewound(self.prefix.clone()));
        }
        self.remember(&head);
        Ok(head)
    }
}

/// Erases the epochs of the cluster key that nothing in etcd needs any more.
pub(super) struct KeyEraser {
    file: PathBuf,
    owner: Owner,
    on_disk: u32,
    failing: bool,
}

impl KeyEraser {
    pub(super) fn new(file: PathBuf, owner: Owner, on_disk: u32) -> Self {
        Self { file, owner, on_disk, failing: false }
    }

    /// Any epoch gives all later ones, so a write that fails delays erasure and loses nothing.
    pub(super) async fn erase_old_epochs(&mut self, keyspace: &Keyspace, head: &Head) {
        let epoch = head.snapshot.epoch;
        if epoch <= self.on_disk {
            return;
        }
        keyspace.replica().key.advance_to(epoch);
        let replica = keyspace.replica().clone();
        let (file, owner) = (self.file.clone(), self.owner);
        match blocking(move || replica.save_for(owner, &file)).await {
            Ok(()) => {
                self.on_disk = epoch;
                self.failing = false;
            }
            Err(_) if self.failing => {}
            Err(error) => {
                self.failing = true;
                tracing::warn!(%error, "an old cluster key stays on disk until this is mended");
            }
        }
    }
}
