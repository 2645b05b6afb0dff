//! One spell of serving: the authority, and the writes that keep the store in step with it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_authority::{Authority, Now, Order, Plan};
use anchor_protocol::{EnrolmentId, Name, Refusal};
use anchor_system::orders::OrderReply;
use anchor_system::{clock, lock};
use tokio::sync::{Notify, OwnedMutexGuard, Semaphore, oneshot, watch};

use super::Daemon;
use crate::store::StoreError;

/// Gathers the keys and events of many links into one write.
const WRITE_INTERVAL: Duration = Duration::from_millis(50);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);
const LINKS_PER_MANAGER: usize = 16;
const LAST_WRITE: Duration = Duration::from_secs(5);

pub struct Term {
    pub daemon: Arc<Daemon>,
    authority: Mutex<Authority>,
    writer: Arc<tokio::sync::Mutex<()>>,
    unsaved: Notify,
    pub revision: watch::Sender<u64>,
    /// Each device's newest link. Dropping the sender tells a link that it is displaced.
    newest_links: Mutex<HashMap<EnrolmentId, oneshot::Sender<()>>>,
    manager_links: Mutex<HashMap<Name, Arc<Semaphore>>>,
    fence_failed: watch::Sender<Option<StoreError>>,
}

/// The right to plan and make the next write.
pub struct Turn(#[expect(dead_code, reason = "dropping it ends the turn")] OwnedMutexGuard<()>);

pub fn now() -> Now {
    Now { moment: clock::now(), unix_ms: clock::unix_ms() }
}

impl Term {
    pub fn new(daemon: Arc<Daemon>, authority: Authority) -> Arc<Self> {
        Arc::new(Self {
            daemon,
            revision: watch::Sender::new(authority.revision()),
            authority: Mutex::new(authority),
            writer: Arc::default(),
            unsaved: Notify::new(),
            newest_links: Mutex::default(),
            manager_links: Mutex::default(),
            fence_failed: watch::Sender::new(None),
        })
    }

    /// Runs `action`, then wakes whatever its effects concern.
    pub fn with<T>(&self, action: impl FnOnce(&mut Authority) -> T) -> T {
        let mut authority = lock(&self.authority);
        let before = authority.revision();
        let result = action(&mut authority);
        if authority.revision() != before {
            self.revision.send_replace(authority.revision());
        }
        if authority.has_unsaved() {
            self.unsaved.notify_one();
        }
        result
    }

    pub async fn turn(&self) -> Turn {
        Turn(self.writer.clone().lock_owned().await)
    }

    /// Stores a plan made during `turn`, and applies it.
    pub async fn write(self: &Arc<Self>, turn: Turn, plan: Plan) -> Result<(), Refusal> {
        let term = self.clone();
        // A task of its own, so that no cancelled caller can leave memory behind the store.
        let write = tokio::spawn(async move {
            let _turn = turn;
            let (changes, write) = term.with(|authority| authority.stage(plan));
            let result = term.daemon.store.commit(changes).await;
            term.with(|authority| match &result {
                Ok(()) => authority.stored(write, now()),
                Err(why) => authority.not_stored(write, why.to_string(), now()),
            });
            result.is_ok()
        });
        if write.await.unwrap_or(false) { Ok(()) } else { Err(Refusal::Storage) }
    }

    /// Succeeds only if this anchor still leads. Nothing that it decided may leave before that.
    pub async fn fence(&self) -> Result<(), Refusal> {
        self.daemon.store.fence().await.map_err(|why| {
            self.fence_failed.send_replace(Some(why));
            Refusal::NotServing
        })
    }

    pub async fn deposed(&self) -> StoreError {
        let mut failed = self.fence_failed.subscribe();
        loop {
            if let Some(why) = failed.borrow_and_update().clone() {
                return why;
            }
            tokio::select! {
                why = self.daemon.store.deposed() => return why,
                _ = failed.changed() => {}
            }
        }
    }

    /// The receiver resolves when a newer link of the same device calls this.
    pub fn become_newest_link(&self, device: EnrolmentId) -> oneshot::Receiver<()> {
        let (newest, displaced) = oneshot::channel();
        lock(&self.newest_links).insert(device, newest);
        displaced
    }

    pub fn manager_links(&self, manager: &Name) -> Arc<Semaphore> {
        lock(&self.manager_links)
            .entry(manager.clone())
            .or_insert_with(|| Semaphore::new(LINKS_PER_MANAGER).into())
            .clone()
    }

    pub async fn obey(self: &Arc<Self>, order: Order) -> OrderReply {
        let turn = self.turn().await;
        let plan = match self.with(|authority| authority.plan_order(order, now())) {
            Ok(plan) => plan,
            Err(why) => return OrderReply::Failed(why.to_string()),
        };
        match self.write(turn, plan).await {
            Ok(()) => OrderReply::Done(self.with(|authority| authority.addresses().to_vec())),
            Err(why) => OrderReply::Failed(why.to_string()),
        }
    }

    /// Never returns.
    pub async fn keep_house(self: &Arc<Self>) {
        let write_behind = async {
            loop {
                self.unsaved.notified().await;
                let stored = self.write_unsaved().await;
                tokio::time::sleep(if stored { WRITE_INTERVAL } else { HOUSEKEEPING_INTERVAL })
                    .await;
            }
        };
        let periodic = async {
            let mut reported = self.daemon.metrics.reporter();
            loop {
                self.daemon.context.random.reseed();
                self.with(|authority| {
                    authority.expire_offers(now());
                    reported(authority, now());
                    let behind = authority.is_behind().then(|| authority.problems().join("; "));
                    self.daemon.context.readiness.set(behind.map_or(Ok(()), Err));
                });
                tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            }
        };
        tokio::join!(write_behind, periodic);
    }

    pub async fn write_unsaved(self: &Arc<Self>) -> bool {
        let turn = self.turn().await;
        let due = self.with(|authority| authority.has_unsaved() || !authority.can_store());
        !due || self.write(turn, Plan::default()).await.is_ok()
    }

    /// Waits for the write under way, since the next term must not overlap it.
    pub async fn end(self: &Arc<Self>, stopping: bool) {
        if stopping {
            let _ = tokio::time::timeout(LAST_WRITE, self.write_unsaved()).await;
        } else {
            drop(self.turn().await);
        }
    }
}
