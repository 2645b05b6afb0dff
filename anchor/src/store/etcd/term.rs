//! One candidacy in etcd's election, from its lease to its end.
//!
//! Each anchor puts a key under a lease, and the oldest key leads. Safety rests on no clock: every
//! write is conditional on that key, and every grant waits for a linearizable read of it.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, PutOptions, Txn, TxnOp, TxnResponse};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cluster::{BRISK, ranges};
use super::format::CANDIDATES;
use super::site::{Site, View};
use crate::store::{StoreError, first_error};

/// The shortest lease that etcd grants with its default election timeout. It may grant more.
const LEASE_SECONDS: i64 = 2;
const RENEW_EVERY: Duration = Duration::from_millis(400);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// How long a request may keep failing while etcd otherwise answers.
const REQUEST_PATIENCE: Duration = Duration::from_secs(10);

pub struct Term {
    pub site: Arc<Site>,
    /// How long the term outlasts a silence.
    pub patience: Duration,
    lease: i64,
    name: String,
    created: i64,
    /// When the latest read that found our key was begun.
    confirmed: watch::Sender<Instant>,
    confirmation_wanted: Notify,
    ended: watch::Sender<Option<StoreError>>,
}

impl Term {
    pub async fn begin(site: &Arc<Site>) -> Result<Arc<Self>, StoreError> {
        let grant =
            |mut client: Client| async move { client.lease_grant(LEASE_SECONDS, None).await };
        let lease = site.cluster.call(BRISK, grant).await?;
        let name = format!("{CANDIDATES}{:016x}", lease.id());
        let leased = PutOptions::new().with_lease(lease.id());
        let put = TxnOp::put(site.path(&name), site.address.to_string(), Some(leased));
        let stood = site.cluster.txn(BRISK, Txn::new().and_then([put, site.get(&name)])).await?;
        let created = ranges(&stood).flatten().next().ok_or(StoreError::Deposed)?.create_revision();
        let term = Arc::new(Self {
            site: Arc::clone(site),
            // A second more rides out most of etcd's own elections, which extend every lease.
            patience: Duration::from_secs(lease.ttl().clamp(1, 600).unsigned_abs() + 1),
            lease: lease.id(),
            name,
            created,
            confirmed: watch::Sender::new(Instant::now()),
            confirmation_wanted: Notify::new(),
            ended: watch::Sender::new(None),
        });
        tokio::spawn(Arc::clone(&term).keep());
        Ok(term)
    }

    pub fn stands_first(&self, view: &View) -> bool {
        // The very key that `holds` tests; a lease can be moved to another.
        view.candidates.first().is_some_and(|first| {
            first.key() == self.site.path(&self.name).as_bytes()
                && first.create_revision() == self.created
        })
    }

    /// Ends the term, and returns the first reason that it was given for that.
    pub fn end(&self, why: StoreError) -> StoreError {
        let mut first = why;
        self.ended.send_modify(|ended| first = ended.get_or_insert(first.clone()).clone());
        first
    }

    pub async fn ended(&self) -> StoreError {
        first_error(&self.ended).await
    }

    /// Runs `work` for as long as the term lasts.
    pub async fn during<T>(
        &self,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        tokio::select! {
            biased;
            why = self.ended() => Err(why),
            result = work => result,
        }
    }

    /// Lets the next anchor serve without waiting for the lease to run out.
    pub async fn resign(&self) {
        let lease = self.lease;
        let revoke = move |mut client: Client| async move { client.lease_revoke(lease).await };
        // If etcd does not hear of it, the lease runs out.
        let _ = timeout(2 * BRISK, self.site.cluster.call(BRISK, revoke)).await;
    }

    pub async fn fence(&self) -> Result<(), StoreError> {
        let (asked, mut confirmed) = (Instant::now(), self.confirmed.subscribe());
        self.confirmation_wanted.notify_one();
        let wait = async { confirmed.wait_for(|begun| *begun > asked).await.map(drop) };
        self.during(async { wait.await.map_err(|_| StoreError::Deposed) }).await
    }

    /// The condition of every write.
    pub fn holds(&self) -> Compare {
        Compare::create_revision(self.site.path(&self.name), CompareOp::Equal, self.created)
    }

    /// Repeats `txn` until etcd answers it or says that it is full. Any other error ends the term.
    pub async fn insist(&self, pace: Duration, txn: Txn) -> Result<TxnResponse, StoreError> {
        let deadline = Instant::now() + REQUEST_PATIENCE;
        self.during(async {
            loop {
                match self.site.cluster.txn(pace, txn.clone()).await {
                    result @ (Ok(_) | Err(StoreError::EtcdFull)) => return result,
                    Err(error) if Instant::now() > deadline => return Err(self.end(error)),
                    Err(_) => sleep(RETRY_AFTER).await,
                }
            }
        })
        .await
    }

    async fn keep(self: Arc<Self>) {
        let why = tokio::select! {
            why = self.ended() => why,
            why = self.confirm() => why,
            never = self.renew() => match never {},
        };
        self.end(why);
        self.resign().await;
    }

    async fn renew(&self) -> std::convert::Infallible {
        let lease = self.lease;
        let renew = move |mut client: Client| async move { client.lease_keep_alive(lease).await };
        loop {
            // A member that is cut off may still renew a lease, so only `confirm` judges.
            let renewed = self.site.cluster.call(BRISK, renew).await.is_ok();
            sleep(if renewed { RENEW_EVERY } else { RETRY_AFTER }).await;
        }
    }

    async fn confirm(&self) -> StoreError {
        let patience = self.patience;
        let silence = || StoreError::EtcdUnavailable(format!("no answer for {patience:?}"));
        let mut failure = None;
        loop {
            let (begun, deadline) = (Instant::now(), *self.confirmed.borrow() + patience);
            let check = self.site.cluster.txn(BRISK, self.site.check(self.holds()));
            match timeout_at(deadline, check).await {
                Ok(Ok(response)) if response.succeeded() => {
                    self.confirmed.send_replace(begun);
                    failure = None;
                    let _ = timeout(RENEW_EVERY, self.confirmation_wanted.notified()).await;
                }
                Ok(Ok(_)) => return StoreError::Deposed,
                Ok(Err(error)) if begun < deadline => {
                    failure = Some(error);
                    sleep(RETRY_AFTER).await;
                }
                _ => return failure.unwrap_or_else(silence),
            }
        }
    }
}
