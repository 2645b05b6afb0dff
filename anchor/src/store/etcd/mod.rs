//! The replicated back end: several anchors share an etcd cluster, and one of them serves.

mod access;
pub mod admin;
mod candidacy;
mod cluster;
mod error;
mod format;
mod invitation;
mod keyspace;
mod lease;
mod ledger;
mod member;
mod migration;
mod replica;
#[cfg(test)]
mod tests;
mod timing;

/// The readers of what a replica stores, for the fuzzers.
pub mod formats {
    pub use super::format::{Head, Kind, Segment, encode, replay};
    pub use super::invitation::{Invitation, Token};
    pub use super::replica::{FILE as REPLICA_FILE, Replica};
}

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use anchor_authority::records::Records;
use anchor_protocol::Address;
use anchor_system::files::Owner;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::candidacy::Candidacy;
use self::keyspace::{KeyEraser, Keyspace, View};
use self::ledger::Ledger;
use self::replica::Replica;
use self::timing::{POLL_INTERVAL, STEP_RETRY_DELAY};
use crate::store::common::{Batch, REPLICA_FILE, StoreError, joined};

/// The store of an anchor that is one of several replicas.
pub(crate) struct Etcd {
    shared: Arc<Shared>,
    /// A thread of its own, so that a busy daemon does not miss the renewals of its lease.
    runtime: Option<Runtime>,
}

struct Shared {
    keyspace: Arc<Keyspace>,
    eraser: tokio::sync::Mutex<KeyEraser>,
    role: Mutex<Role>,
}

#[derive(Clone)]
enum Role {
    Idle,
    Candidate(Arc<Candidacy>),
    Leader(Arc<Ledger>),
}

impl Etcd {
    pub(crate) fn open(dir: &Path) -> Result<Self, StoreError> {
        let file = dir.join(REPLICA_FILE);
        let owner = Owner::of(&file);
        let replica = Replica::load_for(owner, &file)?;
        let replica = replica.ok_or_else(|| StoreError::Missing(dir.into()))?;
        let eraser = KeyEraser::new(file, owner, replica.key.epoch()).into();
        let shared =
            Shared { keyspace: Keyspace::new(replica).into(), eraser, role: Role::Idle.into() };
        Ok(Self { shared: Arc::new(shared), runtime: Some(runtime(dir)?) })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.shared.keyspace.address
    }

    pub(crate) async fn lead(&self, waiting: impl Fn(&str) + Send) -> Result<Records, StoreError> {
        let (status, mut reasons) = watch::channel(String::new());
        let mut campaign = JoinSet::new();
        campaign.spawn_on(Arc::clone(&self.shared).lead(status), self.runtime().handle());
        loop {
            tokio::select! {
                Some(result) = campaign.join_next() => return joined(result).await,
                Ok(()) = reasons.changed() => waiting(&reasons.borrow_and_update()),
            }
        }
    }

    pub(crate) async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let ledger = self.ledger()?;
        joined(self.runtime().spawn(async move { ledger.commit(batch).await }).await).await
    }

    pub(crate) async fn fence(&self) -> Result<(), StoreError> {
        self.ledger()?.candidacy.fence().await
    }

    pub(crate) async fn deposed(&self) -> StoreError {
        match self.ledger() {
            Ok(ledger) => ledger.candidacy.ended().await,
            Err(error) => error,
        }
    }

    fn ledger(&self) -> Result<Arc<Ledger>, StoreError> {
        match &*self.shared.role() {
            Role::Leader(ledger) => Ok(Arc::clone(ledger)),
            _ => Err(StoreError::Deposed),
        }
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("only drop takes the runtime")
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        if let Some(candidacy) = self.shared.withdraw() {
            let (done, resigned) = std::sync::mpsc::channel();
            runtime.spawn(async move {
                candidacy.resign().await;
                done.send(())
            });
            let _ = resigned.recv();
        }
        runtime.shutdown_background();
    }
}

impl Shared {
    fn role(&self) -> MutexGuard<'_, Role> {
        anchor_system::lock(&self.role)
    }

    /// Ends the current candidacy, if there is one.
    fn withdraw(&self) -> Option<Arc<Candidacy>> {
        let candidacy = match std::mem::replace(&mut *self.role(), Role::Idle) {
            Role::Idle => return None,
            Role::Candidate(candidacy) => candidacy,
            Role::Leader(ledger) => Arc::clone(&ledger.candidacy),
        };
        candidacy.end(StoreError::Deposed);
        Some(candidacy)
    }

    async fn lead(self: Arc<Self>, status: watch::Sender<String>) -> Result<Records, StoreError> {
        use StoreError::{Deposed, EtcdFull, EtcdTls, EtcdUnavailable, Rewound};
        let report = |why: String| {
            status.send_if_modified(|said| std::mem::replace(said, why) != *said);
        };
        loop {
            self.withdraw();
            match self.campaign(&report).await {
                Ok(records) => return Ok(records),
                Err(error @ (EtcdUnavailable(_) | EtcdTls(_) | EtcdFull | Deposed)) => {
                    report(error.to_string())
                }
                // Only this process knows of the newer state, so a restart would accept the older.
                Err(error @ Rewound(_)) => {
                    self.withdraw();
                    report(error.to_string());
                }
                Err(error) => {
                    self.withdraw();
                    return Err(error);
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn campaign(self: &Arc<Self>, report: &impl Fn(String)) -> Result<Records, StoreError> {
        // An anchor that cannot read the state must not take the place of one that can.
        self.read_head().await?;
        let candidacy = Candidacy::begin(&self.keyspace).await?;
        *self.role() = Role::Candidate(Arc::clone(&candidacy));
        let (view, head) = loop {
            let (view, head) = candidacy.run_until_ended(self.read_head()).await?;
            match view.candidates.first() {
                Some(_) if candidacy.is_leader(&view) => break (view, head),
                Some(leader) => report(format!("standing by; {} serves", address_of(leader))),
                None => return Err(StoreError::Deposed),
            }
            sleep(POLL_INTERVAL).await;
        };
        let records = ledger::read(&candidacy, &head.segments()).await?;
        let ledger = Arc::new(Ledger::new(candidacy, head, view.head.unwrap_or_default()));
        *self.role() = Role::Leader(Arc::clone(&ledger));
        let shared = Arc::clone(self);
        tokio::spawn(async move {
            ledger.candidacy.run_until_ended(shared.keep_stepping(&ledger)).await
        });
        Ok(records)
    }

    async fn read_head(&self) -> Result<(View, format::Head), StoreError> {
        // Locked throughout, so that no head is opened with a key that has moved past it meanwhile.
        let mut eraser = self.eraser.lock().await;
        let view = self.keyspace.view().await?;
        let head = self.keyspace.open_head(&view)?;
        eraser.erase_old_epochs(&self.keyspace, &head).await;
        Ok((view, head))
    }

    async fn keep_stepping(&self, ledger: &Ledger) -> Result<(), StoreError> {
        let every = self.keyspace.replica().step_every;
        loop {
            sleep(POLL_INTERVAL).await;
            let head = ledger.head().await;
            self.eraser.lock().await.erase_old_epochs(&self.keyspace, &head).await;
            if !ledger::step_is_due(&head, every) {
                continue;
            }
            match ledger.step().await {
                Ok(()) => tracing::debug!("stepped the cluster key"),
                Err(error @ StoreError::EtcdFull) => {
                    tracing::warn!(%error, "cannot step the cluster key");
                    sleep(STEP_RETRY_DELAY).await;
                }
                Err(error) => return Err(ledger.candidacy.end(error)),
            }
        }
    }
}

fn runtime(dir: &Path) -> Result<Runtime, StoreError> {
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.worker_threads(1).thread_name("etcd").enable_all().build();
    runtime.map_err(|error| StoreError::io(dir, &error))
}

/// Whoever can write to etcd chooses this text.
fn address_of(candidate: &etcd_client::KeyValue) -> String {
    String::from_utf8_lossy(candidate.value()).escape_debug().take(300).collect()
}
