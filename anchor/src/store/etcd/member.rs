//! The connection to one member of etcd, and what its failures mean.

use std::error::Error;
use std::sync::Mutex;

use anchor_protocol::Address;
use anchor_system::lock;
use anchor_system::net::Dialer;
use etcd_client::Error::{GRpcStatus, TransportError};
use etcd_client::{Channel, Client, ConnectOptions, TlsOptions};
use hyper_util::rt::TokioIo;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::transport::{Endpoint, Uri};

use super::timing::LOGIN_TIMEOUT;

pub(super) const NO_ANSWER: &str = "no answer";

/// etcd's words when its database has reached its quota.
const NO_SPACE: &str = "database space exceeded";
/// The gRPC statuses that say nothing about a login: NOT_FOUND, for a lease that has run out, and
/// UNAVAILABLE, for a member that is out of reach or has no leader.
const LOGIN_UNAFFECTED: [i32; 2] = [5, 14];

/// `None` while the member checks the password.
type Login = watch::Receiver<Option<Result<Client, Failure>>>;

/// One member of etcd. All requests to it share one connection and one login.
pub(super) struct Member {
    pub url: String,
    tls: Option<TlsOptions>,
    options: ConnectOptions,
    login: Mutex<Option<Login>>,
}

impl Member {
    pub(super) fn new(url: String, tls: Option<TlsOptions>, options: ConnectOptions) -> Self {
        Self { url, tls, options, login: None.into() }
    }

    /// Starts to log in, unless that is under way or done. It has a task of its own, because a
    /// password check can outlast any one request, and each new check slows etcd further.
    pub(super) fn log_in(&self) -> Login {
        let mut current = lock(&self.login);
        current.take_if(|login| matches!(*login.borrow(), Some(Err(_))));
        let start = || {
            let (done, login) = watch::channel(None);
            let connect = connect(self.url.clone(), self.tls.clone(), self.options.clone());
            tokio::spawn(async move {
                done.send_replace(Some(match timeout(LOGIN_TIMEOUT, connect).await {
                    Ok(connected) => connected.map_err(|error| Failure::of(&error)),
                    Err(_) => Err(Failure::Other(NO_ANSWER.into())),
                }));
            });
            login
        };
        current.get_or_insert_with(start).clone()
    }

    pub(super) async fn client(&self) -> Result<Client, Failure> {
        let mut login = self.log_in();
        let outcome = login.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        outcome.unwrap_or_else(|| Err(Failure::Other(NO_ANSWER.into())))
    }

    /// Has the next request connect and log in afresh. A login that is under way goes on.
    pub(super) fn disconnect(&self) {
        lock(&self.login).take_if(|login| login.borrow().is_some());
    }

    /// Takes note of a request's error. etcd refuses a stale login in several ways, so any refusal
    /// ends this one. An outage does not: the client reconnects by itself.
    pub(super) fn failed(&self, error: &etcd_client::Error) -> Failure {
        let is_refusal = matches!(error, GRpcStatus(status)
            if status.source().is_none() && !LOGIN_UNAFFECTED.contains(&(status.code() as i32)));
        let failure = Failure::of(error);
        if is_refusal && !matches!(failure, Failure::Full) {
            self.disconnect();
        }
        failure
    }
}

/// Connects through our own dialer, which keeps to the process's interface.
async fn connect(
    url: String,
    tls: Option<TlsOptions>,
    options: ConnectOptions,
) -> Result<Client, etcd_client::Error> {
    let mut endpoint = Endpoint::from_shared(url)?;
    if let Some(tls) = tls {
        endpoint = endpoint.tls_config(tls)?;
    }
    let dial = tower::service_fn(|url: Uri| async move {
        let address = url.authority().map_or("", |it| it.as_str()).parse::<Address>();
        Dialer::default().dial(&address.map_err(std::io::Error::other)?).await.map(TokioIo::new)
    });
    let channel = Channel::Tonic(endpoint.connect_with_connector_lazy(dial));
    Client::from_channel(channel, Some(options)).await
}

/// Why a member did not serve a request.
#[derive(Clone)]
pub(super) enum Failure {
    Full,
    /// A certificate or key that TLS cannot use, and what to do about it.
    Certificate(&'static str),
    Other(String),
}

impl Failure {
    fn of(error: &etcd_client::Error) -> Self {
        let cause = root_cause(error);
        // Our own certificate is loaded before any request is made, and fails as the transport.
        let is_ours = matches!(error, TransportError(_));
        // The TLS library's errors reach us only as text.
        if cause.contains(NO_SPACE) {
            Self::Full
        } else if cause.contains("UnsupportedCertVersion") {
            Self::Certificate(if is_ours {
                "--etcd-cert is an X.509 version 1 certificate; have it signed again as version 3, \
                 which any extension makes it, such as extendedKeyUsage=clientAuth"
            } else {
                "etcd's certificate is an X.509 version 1 certificate; have it signed again as \
                 version 3, with a subjectAltName"
            })
        } else if cause.contains("failed to parse private key") {
            Self::Certificate(
                "--etcd-key is damaged, or of a kind that is not supported, such as P-521; use \
                 P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits",
            )
        } else if cause.contains("UnsupportedSignatureAlgorithm") {
            Self::Certificate(
                "etcd's certificate is signed in a way that is not supported, such as by a P-521 \
                 authority, with SHA-1, or with ECDSA and SHA-512; have it signed with SHA-256 or \
                 SHA-384, by P-256, P-384 or RSA",
            )
        } else if cause.contains("alert: HandshakeFailure") {
            Self::Certificate(
                "etcd ended the handshake, as it does if its key is P-521 or its --cipher-suites \
                 lack ECDHE with AES-GCM or ChaCha20; give it a P-256, P-384, Ed25519 or RSA key, \
                 and see its log",
            )
        } else {
            Self::Other(cause)
        }
    }

    pub(super) fn text(&self) -> &str {
        match self {
            Self::Full => NO_SPACE,
            Self::Certificate(text) => text,
            Self::Other(text) => text,
        }
    }
}

/// The innermost cause, which is the one that an operator can act on.
fn root_cause(error: &etcd_client::Error) -> String {
    let mut cause: &dyn Error = match error {
        GRpcStatus(status) if status.source().is_none() => {
            return status.message().escape_debug().to_string();
        }
        GRpcStatus(status) => status,
        TransportError(error) => error,
        other => other,
    };
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}
