//! Requests to etcd, through whichever member answers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_system::lock;
use etcd_client::{
    Certificate, Client, ConnectOptions, Identity, KeyValue, TlsOptions, Txn, TxnOpResponse,
    TxnResponse,
};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::access::Access;
use super::member::{Failure, Member, NO_ANSWER};
use super::timing::{RoundTrip, Size};
use crate::store::common::{StoreError, joined};

const MAX_RESPONSE: usize = 256 << 20;

/// A client for all of etcd's members.
pub struct Cluster {
    members: Vec<Arc<Member>>,
    /// The member that answered last, and is asked first.
    preferred: AtomicUsize,
    repeats: AtomicU64,
    round_trip: Mutex<RoundTrip>,
}

impl Cluster {
    pub fn new(access: &Access) -> Self {
        let mut options = ConnectOptions::new().with_require_leader(true);
        let tls = access.authority.as_ref().map(|authority| {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(&**authority));
            if let Some((certificate, key)) = &access.identity {
                tls = tls.identity(Identity::from_pem(&**certificate, &**key));
            }
            tls
        });
        if let Some((user, password)) = &access.login {
            let password = String::from_utf8_lossy(password);
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        let member =
            |url: &String| Arc::new(Member::new(url.clone(), tls.clone(), options.clone()));
        let members = access.endpoints.iter().map(member).collect();
        Self { members, preferred: 0.into(), repeats: 0.into(), round_trip: Mutex::default() }
    }

    /// Logs in to every member now, so that losing one later costs no password check.
    pub fn log_in_everywhere(&self) {
        for member in &self.members {
            member.log_in();
        }
    }

    pub fn round_trip(&self) -> RoundTrip {
        *lock(&self.round_trip)
    }

    /// Goes up whenever a request fails or is sent again, and so may yet take effect unseen.
    pub fn repeats(&self) -> u64 {
        self.repeats.load(Relaxed)
    }

    pub async fn txn(&self, size: Size, txn: Txn) -> Result<TxnResponse, StoreError> {
        let request = |client: Client| async move {
            client.kv_client().max_decoding_message_size(MAX_RESPONSE).txn(txn).await
        };
        self.call(size, request).await
    }

    /// Sends `request`, which must be safe to repeat, to one member after another until one
    /// answers. A frozen member and a slow one look alike, so earlier attempts are left running.
    pub async fn call<T, Reply>(
        &self,
        size: Size,
        request: impl FnOnce(Client) -> Reply + Clone + Send + 'static,
    ) -> Result<T, StoreError>
    where
        T: Send + 'static,
        Reply: Future<Output = Result<T, etcd_client::Error>> + Send + 'static,
    {
        let first = self.preferred.load(Relaxed);
        let count = self.members.len();
        let round_trip = self.round_trip();
        let deadline = Instant::now() + round_trip.timeout(size);
        let mut to_ask: VecDeque<_> = (0..count).map(|offset| (first + offset) % count).collect();
        let mut to_ask_again = Vec::new();
        let mut attempts = JoinSet::new();
        let mut failures = BTreeMap::new();
        while failures.len() < count && Instant::now() < deadline {
            if let Some(index) = to_ask.pop_front() {
                let attempt = ask(Arc::clone(&self.members[index]), request.clone());
                attempts.spawn(async move { (index, attempt.await) });
            }
            match timeout(round_trip.hedge_delay(size), attempts.join_next()).await {
                Ok(Some(finished)) => match joined(finished).await {
                    (index, Ok((reply, took))) => {
                        self.preferred.store(index, Relaxed);
                        if size == Size::Small {
                            lock(&self.round_trip).record(took);
                        }
                        return Ok(reply);
                    }
                    (_, Err(Failure::Full)) => return Err(StoreError::EtcdFull),
                    (index, Err(failure)) => {
                        failures.insert(index, failure);
                        to_ask_again.push(index);
                    }
                },
                // While one is silent, those that had no leader may have elected one.
                _ => to_ask.extend(to_ask_again.drain(..)),
            }
            self.repeats.fetch_add(1, Relaxed);
        }
        if failures.is_empty() {
            // The path may have grown longer than the estimate allows for.
            *lock(&self.round_trip) = RoundTrip::default();
        }
        Err(self.unanswered(&failures))
    }

    /// The error of a request that no member served. Those not in `failures` were silent.
    fn unanswered(&self, failures: &BTreeMap<usize, Failure>) -> StoreError {
        let mut reasons = Vec::new();
        for (index, member) in self.members.iter().enumerate() {
            let failure = failures.get(&index);
            if failure.is_none() {
                // A connection that was cut silently would go on looking alive for minutes.
                member.disconnect();
            }
            reasons.push(format!("{}: {}", member.url, failure.map_or(NO_ANSWER, Failure::text)));
        }
        let is_certificate = |index| matches!(failures.get(&index), Some(Failure::Certificate(_)));
        if (0..self.members.len()).all(is_certificate) {
            StoreError::EtcdTls(reasons.swap_remove(0))
        } else {
            StoreError::EtcdUnavailable(reasons.join("; "))
        }
    }
}

/// Returns the reply, and how long it took once logged in.
async fn ask<T, Reply: Future<Output = Result<T, etcd_client::Error>>>(
    member: Arc<Member>,
    request: impl FnOnce(Client) -> Reply,
) -> Result<(T, Duration), Failure> {
    let client = member.client().await?;
    let sent = Instant::now();
    let reply = request(client).await.map_err(|error| member.failed(&error))?;
    Ok((reply, sent.elapsed()))
}

/// The results of a transaction's range reads, in order.
pub(super) fn ranges(response: &TxnResponse) -> impl Iterator<Item = Vec<KeyValue>> + use<> {
    response.op_responses().into_iter().filter_map(|response| match response {
        TxnOpResponse::Get(mut range) => Some(range.take_kvs()),
        _ => None,
    })
}
