//! Requests to etcd, through whichever member answers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use etcd_client::{
    Certificate, Client, ConnectOptions, Identity, KeyValue, TlsOptions, Txn, TxnOpResponse,
    TxnResponse,
};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::access::Access;
use crate::store::StoreError;

/// How long one member gets before the next is asked too, for a small request and a large one.
pub const BRISK: Duration = Duration::from_millis(300);
pub const BULK: Duration = Duration::from_secs(1);

/// A call gives up after this many such waits.
const ROUNDS: u32 = 10;

const MAX_RESPONSE: usize = 256 << 20;

/// etcd's words when its database has reached its quota.
const NO_SPACE: &str = "database space exceeded";

pub struct Cluster {
    members: Vec<Arc<Member>>,
    preferred: AtomicUsize,
    repeats: AtomicU64,
}

impl Cluster {
    pub fn new(access: &Access) -> Self {
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(authority) = &access.authority {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(&**authority));
            if let Some((certificate, key)) = &access.identity {
                tls = tls.identity(Identity::from_pem(&**certificate, &**key));
            }
            options = options.with_tls(tls);
        }
        if let Some((user, password)) = &access.login {
            let password = String::from_utf8_lossy(password);
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        let member = |url: &String| {
            Arc::new(Member { url: url.clone(), options: options.clone(), client: None.into() })
        };
        let members = access.endpoints.iter().map(member).collect();
        Self { members, preferred: 0.into(), repeats: 0.into() }
    }

    /// Goes up whenever a request fails or is sent again, and so may yet take effect unseen.
    pub fn repeats(&self) -> u64 {
        self.repeats.load(Relaxed)
    }

    pub async fn txn(&self, pace: Duration, txn: Txn) -> Result<TxnResponse, StoreError> {
        let request = |client: Client| async move {
            client.kv_client().max_decoding_message_size(MAX_RESPONSE).txn(txn).await
        };
        self.call(pace, request).await
    }

    /// Sends `request`, which must be safe to repeat, to one member after another until one
    /// answers. A frozen member and a slow one look alike, so earlier attempts are left running.
    pub async fn call<T, Reply>(
        &self,
        pace: Duration,
        request: impl FnOnce(Client) -> Reply + Clone + Send + 'static,
    ) -> Result<T, StoreError>
    where
        T: Send + 'static,
        Reply: Future<Output = Result<T, etcd_client::Error>> + Send,
    {
        let (first, count) = (self.preferred.load(Relaxed), self.members.len());
        let deadline = Instant::now() + pace * ROUNDS;
        let (mut attempts, mut failures) = (JoinSet::new(), BTreeMap::new());
        for index in (first..).map(|index| index % count) {
            let (member, request) = (Arc::clone(&self.members[index]), request.clone());
            if !failures.contains_key(&index) {
                attempts.spawn(async move {
                    (index, async { request(member.connect().await?).await }.await)
                });
            }
            match timeout_at(Instant::now() + pace, attempts.join_next()).await {
                Ok(Some(Ok((index, Ok(reply))))) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(reply);
                }
                Ok(Some(Ok((index, Err(error))))) => {
                    let why = describe(&error);
                    if why.contains(NO_SPACE) {
                        return Err(StoreError::EtcdFull);
                    }
                    self.members[index].client().take();
                    failures.insert(index, why);
                }
                _ => {}
            }
            self.repeats.fetch_add(1, Relaxed);
            if failures.len() == count || Instant::now() >= deadline {
                break;
            }
        }
        let reasons = self.members.iter().enumerate().map(|(index, member)| {
            // A connection that was cut without a word would go on looking alive for minutes.
            member.client().take();
            format!("{}: {}", member.url, failures.get(&index).map_or("no answer", String::as_str))
        });
        Err(StoreError::EtcdUnavailable(reasons.collect::<Vec<_>>().join("; ")))
    }
}

/// The results of a transaction's range reads, in order.
pub fn ranges(response: &TxnResponse) -> impl Iterator<Item = Vec<KeyValue>> + use<> {
    response.op_responses().into_iter().filter_map(|response| match response {
        TxnOpResponse::Get(mut range) => Some(range.take_kvs()),
        _ => None,
    })
}

struct Member {
    url: String,
    options: ConnectOptions,
    client: Mutex<Option<Client>>,
}

impl Member {
    fn client(&self) -> MutexGuard<'_, Option<Client>> {
        anchor_system::lock(&self.client)
    }

    async fn connect(&self) -> Result<Client, etcd_client::Error> {
        if let Some(client) = &*self.client() {
            return Ok(client.clone());
        }
        let client = Client::connect([&self.url], Some(self.options.clone())).await?;
        Ok(self.client().insert(client).clone())
    }
}

/// The innermost cause, which is the one that an operator can act on.
fn describe(error: &etcd_client::Error) -> String {
    use std::error::Error;
    let mut cause: &dyn Error = match error {
        etcd_client::Error::GRpcStatus(status) if status.source().is_none() => {
            return status.message().escape_debug().to_string();
        }
        etcd_client::Error::GRpcStatus(status) => status,
        etcd_client::Error::TransportError(error) => error,
        other => other,
    };
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}
