//! The replicated back end: several anchors share an etcd cluster, and one of them serves.

mod access;
pub mod admin;
mod cluster;
mod error;
mod format;
mod invitation;
mod ledger;
mod migration;
mod replica;
mod site;
mod term;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anchor_protocol::Address;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::ledger::Ledger;
use self::replica::Replica;
use self::site::{Eraser, Site, View};
use self::term::Term;
use super::{Batch, REPLICA_FILE, Records, StoreError, joined};

const LOOK_EVERY: Duration = Duration::from_millis(150);
const STEP_AGAIN_AFTER: Duration = Duration::from_secs(60);

pub struct Etcd {
    shared: Arc<Shared>,
    /// A thread of its own, so that a busy daemon does not miss the renewals of its lease.
    runtime: Option<Runtime>,
}

struct Shared {
    site: Arc<Site>,
    eraser: tokio::sync::Mutex<Eraser>,
    role: Mutex<Role>,
}

#[derive(Clone)]
enum Role {
    Absent,
    Candidate(Arc<Term>),
    Leader(Arc<Ledger>),
}

impl Etcd {
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        let file = dir.join(REPLICA_FILE);
        let replica = Replica::load(&file)?.ok_or_else(|| StoreError::Missing(dir.into()))?;
        let eraser = Eraser::new(file, replica.key.epoch()).into();
        let shared = Shared { site: Site::new(replica).into(), eraser, role: Role::Absent.into() };
        Ok(Self { shared: Arc::new(shared), runtime: Some(runtime(dir)?) })
    }

    pub fn address(&self) -> &Address {
        &self.shared.site.address
    }

    pub async fn lead(&self, waiting: impl Fn(&str) + Send) -> Result<Records, StoreError> {
        let (tell, mut reasons) = watch::channel(String::new());
        let mut campaign = JoinSet::new();
        campaign.spawn_on(Arc::clone(&self.shared).lead(tell), self.runtime().handle());
        loop {
            tokio::select! {
                Some(result) = campaign.join_next() => return joined(result).await,
                Ok(()) = reasons.changed() => waiting(&reasons.borrow_and_update()),
            }
        }
    }

    pub async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let ledger = self.ledger()?;
        joined(self.runtime().spawn(async move { ledger.commit(batch).await }).await).await
    }

    pub async fn fence(&self) -> Result<(), StoreError> {
        self.ledger()?.term.fence().await
    }

    pub async fn deposed(&self) -> StoreError {
        match self.ledger() {
            Ok(ledger) => ledger.term.ended().await,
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
        if let Some(term) = self.shared.withdraw() {
            let (done, resigned) = std::sync::mpsc::channel();
            runtime.spawn(async move {
                term.resign().await;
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

    /// Ends the current term, if there is one.
    fn withdraw(&self) -> Option<Arc<Term>> {
        let term = match std::mem::replace(&mut *self.role(), Role::Absent) {
            Role::Absent => return None,
            Role::Candidate(term) => term,
            Role::Leader(ledger) => Arc::clone(&ledger.term),
        };
        term.end(StoreError::Deposed);
        Some(term)
    }

    async fn lead(self: Arc<Self>, tell: watch::Sender<String>) -> Result<Records, StoreError> {
        use StoreError::{Deposed, EtcdFull, EtcdUnavailable, Rewound};
        let say = |why: String| {
            tell.send_if_modified(|said| std::mem::replace(said, why) != *said);
        };
        loop {
            self.withdraw();
            match self.campaign(&say).await {
                Ok(records) => return Ok(records),
                Err(error @ (EtcdUnavailable(_) | EtcdFull | Deposed)) => say(error.to_string()),
                // To exit would be to forget, and accept it on the next start.
                Err(error @ Rewound(_)) => {
                    self.withdraw();
                    say(error.to_string());
                }
                Err(error) => {
                    self.withdraw();
                    return Err(error);
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn campaign(self: &Arc<Self>, say: &impl Fn(String)) -> Result<Records, StoreError> {
        // An anchor that cannot read the state must not take the place of one that can.
        self.look().await?;
        let term = Term::begin(&self.site).await?;
        *self.role() = Role::Candidate(Arc::clone(&term));
        let (view, head) = loop {
            let (view, head) = term.during(self.look()).await?;
            match view.candidates.first() {
                Some(_) if term.stands_first(&view) => break (view, head),
                Some(leader) => say(format!("standing by; {} serves", address_of(leader))),
                None => return Err(StoreError::Deposed),
            }
            sleep(LOOK_EVERY).await;
        };
        let records = ledger::read(&term, &head.segments()).await?;
        let ledger = Arc::new(Ledger::new(term, head, view.head.unwrap_or_default()));
        *self.role() = Role::Leader(Arc::clone(&ledger));
        let shared = Arc::clone(self);
        tokio::spawn(async move { ledger.term.during(shared.keep_stepping(&ledger)).await });
        Ok(records)
    }

    async fn look(&self) -> Result<(View, format::Head), StoreError> {
        // Held throughout, so that no head is opened with a key that has moved past it meanwhile.
        let mut eraser = self.eraser.lock().await;
        let view = self.site.view().await?;
        let head = self.site.open_head(&view)?;
        eraser.follow(&self.site, &head).await;
        Ok((view, head))
    }

    async fn keep_stepping(&self, ledger: &Ledger) -> Result<(), StoreError> {
        let every = self.site.replica().step_every;
        loop {
            sleep(LOOK_EVERY).await;
            let head = ledger.head().await;
            self.eraser.lock().await.follow(&self.site, &head).await;
            if !ledger::step_is_due(&head, every) {
                continue;
            }
            match ledger.step().await {
                Ok(()) => tracing::debug!("stepped the cluster key"),
                Err(error @ StoreError::EtcdFull) => {
                    tracing::warn!(%error, "cannot step the cluster key");
                    sleep(STEP_AGAIN_AFTER).await;
                }
                Err(error) => return Err(ledger.term.end(error)),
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
