//! One candidacy in etcd's election, from its lease to its end.
//!
//! Each anchor puts a key under a lease, and the oldest key leads. Safety rests on no clock: every
//! write is conditional on that key, and every grant waits for a linearizable read of it.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp, TxnResponse};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cluster::ranges;
use super::format::CANDIDATES;
use super::keyspace::{Keyspace, View};
use super::lease::Lease;
use super::timing::{CONFIRM_INTERVAL, ELECTION_GRACE, RETRY_DELAY, RETRY_TIMEOUT, Size};
use crate::store::common::{StoreError, first_error};

/// This anchor's key in the election, as a standby and then as the leader. Once it has ended, the
/// anchor needs a new one, at the back of the queue.
pub(super) struct Candidacy {
    pub keyspace: Arc<Keyspace>,
    /// How long it lasts without an answer from etcd.
    pub max_silence: Duration,
    lease: Lease,
    name: String,
    /// The revision at which the key was made.
    created: i64,
    /// When the latest read that found our key was begun.
    confirmed: watch::Sender<Instant>,
    confirmation_wanted: Notify,
    ended: watch::Sender<Option<StoreError>>,
}

impl Candidacy {
    pub(super) async fn begin(keyspace: &Arc<Keyspace>) -> Result<Arc<Self>, StoreError> {
        keyspace.cluster.log_in_everywhere();
        // The lease depends on the round trip, whose first sample includes making the connection.
        keyspace.view().await?;
        let lease = Lease::grant(&keyspace.cluster).await?;
        let name = format!("{CANDIDATES}{:016x}", lease.id);
        let leased = PutOptions::new().with_lease(lease.id);
        let put = TxnOp::put(keyspace.path(&name), keyspace.address.to_string(), Some(leased));
        let stored = keyspace
            .cluster
            .txn(Size::Small, Txn::new().and_then([put, keyspace.get(&name)]))
            .await?;
        let created =
            ranges(&stored).flatten().next().ok_or(StoreError::Deposed)?.create_revision();
        let candidacy = Arc::new(Self {
            keyspace: Arc::clone(keyspace),
            max_silence: lease.ttl + ELECTION_GRACE,
            lease,
            name,
            created,
            confirmed: watch::Sender::new(Instant::now()),
            confirmation_wanted: Notify::new(),
            ended: watch::Sender::new(None),
        });
        tokio::spawn(Arc::clone(&candidacy).watch());
        Ok(candidacy)
    }

    pub(super) fn is_leader(&self, view: &View) -> bool {
        // The very key that `key_exists` tests; a lease can be moved to another.
        view.candidates.first().is_some_and(|first| {
            first.key() == self.keyspace.path(&self.name).as_bytes()
                && first.create_revision() == self.created
        })
    }

    /// Ends the candidacy, and returns the first reason that it was given for that.
    pub(super) fn end(&self, why: StoreError) -> StoreError {
        let mut first = why;
        self.ended.send_modify(|ended| first = ended.get_or_insert(first.clone()).clone());
        first
    }

    pub(super) async fn ended(&self) -> StoreError {
        first_error(&self.ended).await
    }

    /// Runs `work` for as long as the candidacy lasts.
    pub(super) async fn run_until_ended<T>(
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
    pub(super) async fn resign(&self) {
        self.lease.revoke().await;
    }

    /// Returns once a read that began after this call has found our key.
    pub(super) async fn fence(&self) -> Result<(), StoreError> {
        let asked = Instant::now();
        let mut confirmed = self.confirmed.subscribe();
        self.confirmation_wanted.notify_one();
        let wait = async { confirmed.wait_for(|begun| *begun > asked).await.map(drop) };
        self.run_until_ended(async { wait.await.map_err(|_| StoreError::Deposed) }).await
    }

    /// The condition of every write.
    pub(super) fn key_exists(&self) -> Compare {
        Compare::create_revision(self.keyspace.path(&self.name), CompareOp::Equal, self.created)
    }

    /// Repeats `txn` until etcd answers it or says that it is full. Giving up ends the candidacy.
    pub(super) async fn retry(&self, size: Size, txn: Txn) -> Result<TxnResponse, StoreError> {
        let deadline = Instant::now() + RETRY_TIMEOUT;
        self.run_until_ended(async {
            loop {
                match self.keyspace.cluster.txn(size, txn.clone()).await {
                    result @ (Ok(_) | Err(StoreError::EtcdFull)) => return result,
                    Err(error) if Instant::now() > deadline => return Err(self.end(error)),
                    Err(_) => sleep(RETRY_DELAY).await,
                }
            }
        })
        .await
    }

    /// Ends the candidacy if etcd loses its key or falls silent, and resigns however it ends.
    async fn watch(self: Arc<Self>) {
        let why = tokio::select! {
            why = self.ended() => why,
            why = self.confirm() => why,
        };
        self.end(why);
        self.resign().await;
    }

    async fn confirm(&self) -> StoreError {
        let max_silence = self.max_silence;
        let silence = || StoreError::EtcdUnavailable(format!("no answer for {max_silence:?}"));
        let mut failure = None;
        loop {
            let begun = Instant::now();
            let deadline = *self.confirmed.borrow() + max_silence;
            let check =
                self.keyspace.cluster.txn(Size::Small, self.keyspace.check(self.key_exists()));
            match timeout_at(deadline, check).await {
                Ok(Ok(response)) if response.succeeded() => {
                    self.confirmed.send_replace(begun);
                    failure = None;
                    let _ = timeout(CONFIRM_INTERVAL, self.confirmation_wanted.notified()).await;
                }
                Ok(Ok(_)) => return StoreError::Deposed,
                Ok(Err(error)) if begun < deadline => {
                    failure = Some(error);
                    sleep(RETRY_DELAY).await;
                }
                _ => return failure.unwrap_or_else(silence),
            }
        }
    }
}
