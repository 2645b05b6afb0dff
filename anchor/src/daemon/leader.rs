//! One term as the anchor that serves: the authority, and the writes that keep the store in step
//! with it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anchor_authority::timing::{HOUSEKEEPING_INTERVAL, LAST_WRITE, WRITE_INTERVAL};
use anchor_authority::{Authority, Order, Plan};
use anchor_crypto::Prg;
use anchor_protocol::{EnrolmentId, Name, Refusal};
use anchor_system::lock;
use anchor_system::orders::OrderReply;
use tokio::sync::{Mutex as AsyncMutex, Notify, OwnedMutexGuard, oneshot, watch};

use super::Daemon;
use crate::now;
use crate::store::StoreError;

/// One controller's news can concern every switch. A revocation waits behind this many at most.
const NEWS_AT_ONCE: usize = 256;

/// What the links share while this anchor serves. It is made afresh from the store each time.
pub(super) struct LeaderTerm {
    pub daemon: Arc<Daemon>,
    authority: Mutex<Authority>,
    /// For what makes no key. Housekeeping replaces it.
    pub shared_prg: Mutex<Prg>,
    /// Held from the making of a plan until it is stored and applied.
    writer: AsyncMutex<()>,
    queues: Mutex<HashMap<Queue, Arc<AsyncMutex<()>>>>,
    unsaved: Notify,
    pub revision: watch::Sender<u64>,
    newest_links: Mutex<HashMap<EnrolmentId, NewestLink>>,
    /// Where links queue that the authority serves last.
    pub demanding_links: AsyncMutex<()>,
    fence_failed: watch::Sender<Option<StoreError>>,
    /// Stops the writes that were still waiting for their turn.
    has_ended: AtomicBool,
}

/// How to wake a device's newest link.
struct NewestLink {
    /// Dropping it tells the link that it is displaced.
    _displace: oneshot::Sender<()>,
    prompts: Arc<Prompts>,
}

/// What a link is woken to send.
#[derive(Default)]
pub(super) struct Prompts {
    pub update: Notify,
    pub news: Notify,
}

/// Whose work it is. The queues take turns to write, so a crowd in one delays another by one write.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Queue {
    Claims,
    Manager(Name),
    Orders,
    Housekeeping,
    /// Not for writes: the decoding and sealing of this manager's messages.
    Messages(Name),
}

impl LeaderTerm {
    pub(super) fn new(daemon: Arc<Daemon>, authority: Authority) -> Arc<Self> {
        Arc::new(Self {
            shared_prg: Mutex::new(daemon.context.random.fresh()),
            daemon,
            revision: watch::Sender::new(authority.revision()),
            authority: Mutex::new(authority),
            writer: AsyncMutex::default(),
            queues: Mutex::default(),
            unsaved: Notify::new(),
            newest_links: Mutex::default(),
            demanding_links: AsyncMutex::default(),
            fence_failed: watch::Sender::new(None),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Runs `action`, then wakes whatever its effects concern.
    pub(super) fn with<T>(&self, action: impl FnOnce(&mut Authority) -> T) -> T {
        let mut authority = lock(&self.authority);
        let before = authority.revision();
        let result = action(&mut authority);
        if authority.revision() != before {
            self.revision.send_replace(authority.revision());
        }
        for device in authority.take_prompted() {
            lock(&self.newest_links).get(&device).inspect(|link| link.prompts.update.notify_one());
        }
        if authority.has_unsaved() {
            self.unsaved.notify_one();
        }
        result
    }

    pub(super) async fn head_of(&self, queue: Queue) -> OwnedMutexGuard<()> {
        let queue = lock(&self.queues).entry(queue).or_default().clone();
        queue.lock_owned().await
    }

    /// Waits for its turn, calls `make_plan`, and stores and applies the plan if there is one.
    ///
    /// Once at the head of its queue the write runs as a task of its own, so that a caller that is
    /// paused or cancelled can neither hold up other writes nor leave memory behind the store.
    pub(super) async fn write<T, Planned>(
        self: &Arc<Self>,
        queue: Queue,
        make_plan: impl FnOnce(Arc<Self>) -> Planned + Send + 'static,
    ) -> Result<T, Refusal>
    where
        T: Send + 'static,
        Planned: Future<Output = Result<(Option<Plan>, T), Refusal>> + Send,
    {
        let head_of_queue = self.head_of(queue).await;
        let term = self.clone();
        let write = tokio::spawn(async move {
            let _held = (head_of_queue, term.writer.lock().await);
            if term.has_ended.load(Ordering::Relaxed) {
                return Err(Refusal::NotServing);
            }
            let (plan, output) = make_plan(term.clone()).await?;
            if let Some(plan) = plan {
                term.store(plan).await?;
            }
            Ok(output)
        });
        write.await.unwrap_or(Err(Refusal::Storage))
    }

    async fn store(&self, plan: Plan) -> Result<(), Refusal> {
        let (changes, write) = self.with(|authority| authority.stage(plan));
        let result = self.daemon.store.commit(changes).await;
        self.with(|authority| match &result {
            Ok(()) => authority.stored(write, now()),
            Err(why) => authority.not_stored(write, why.to_string(), now()),
        });
        result.map_err(|_| Refusal::Storage)
    }

    /// Succeeds only if this anchor still leads. Nothing that it decided may leave before that.
    pub(super) async fn fence(&self) -> Result<(), Refusal> {
        self.daemon.store.fence().await.map_err(|why| {
            self.fence_failed.send_replace(Some(why));
            Refusal::NotServing
        })
    }

    pub(super) async fn deposed(&self) -> StoreError {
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

    /// The receiver resolves when a newer link of the same device calls this. Until then, `prompts`
    /// are notified whenever the device is due something.
    pub(super) fn become_newest_link(
        &self,
        device: EnrolmentId,
        prompts: Arc<Prompts>,
    ) -> oneshot::Receiver<()> {
        let (_displace, displaced) = oneshot::channel();
        lock(&self.newest_links).insert(device, NewestLink { _displace, prompts });
        displaced
    }

    async fn spread_news(&self) {
        let concerned = self.with(|authority| authority.take_news(now().moment));
        for devices in concerned.chunks(NEWS_AT_ONCE) {
            for device in devices {
                lock(&self.newest_links).get(device).inspect(|link| link.prompts.news.notify_one());
            }
            tokio::task::yield_now().await;
        }
    }

    pub(super) async fn execute_order(self: &Arc<Self>, order: Order) -> OrderReply {
        self.with(|authority| authority.withdraw_in_memory(&order));
        let make_plan = async |term: Arc<Self>| match term
            .with(|authority| authority.plan_order(order, now()))
        {
            Ok(plan) => Ok((Some(plan), Ok(()))),
            Err(why) => Ok((None, Err(why.to_string()))),
        };
        let outcome = self.write(Queue::Orders, make_plan).await;
        match outcome.unwrap_or_else(|refusal| Err(refusal.to_string())) {
            Ok(()) => OrderReply::Done(self.with(|authority| authority.addresses().to_vec())),
            Err(why) => OrderReply::Failed(why),
        }
    }

    /// Never returns.
    pub(super) async fn housekeeping(self: &Arc<Self>) {
        let write_behind = async {
            loop {
                self.unsaved.notified().await;
                let stored = self.write_unsaved(Queue::Housekeeping).await;
                tokio::time::sleep(if stored { WRITE_INTERVAL } else { HOUSEKEEPING_INTERVAL })
                    .await;
            }
        };
        let periodic = async {
            let mut reported = self.daemon.metrics.reporter();
            loop {
                self.daemon.context.random.reseed();
                *lock(&self.shared_prg) = self.daemon.context.random.fresh();
                self.with(|authority| {
                    authority.expire(now());
                    reported(authority, now());
                    let behind = authority.is_behind().then(|| authority.problems().join("; "));
                    self.daemon.context.readiness.set(behind.map_or(Ok(()), Err));
                });
                self.spread_news().await;
                tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            }
        };
        tokio::join!(write_behind, periodic);
    }

    /// Stores the keys that have moved and the events that wait. Returns false if that failed.
    pub(super) async fn write_unsaved(self: &Arc<Self>, queue: Queue) -> bool {
        let make_plan = async |term: Arc<Self>| {
            let due = term.with(|authority| authority.has_unsaved() || !authority.can_store());
            Ok((due.then(Plan::default), ()))
        };
        self.write(queue, make_plan).await.is_ok()
    }

    /// Waits for the write under way, since the next term must not overlap it.
    pub(super) async fn end(self: &Arc<Self>, stopping: bool) {
        if stopping {
            let _ = tokio::time::timeout(LAST_WRITE, self.write_unsaved(Queue::Housekeeping)).await;
        } else {
            self.has_ended.store(true, Ordering::Relaxed);
            drop(self.writer.lock().await);
        }
    }
}
