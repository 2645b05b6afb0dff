//! Dialling the controller itself. Its health is judged only by these dials, since a probe would
//! be a connection that no switch had earned.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::{Moment, Refusal};
use anchor_system::net::Dialer;
use anchor_system::{clock, lock};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::SidecarError;
use crate::node::Node;
use crate::plain::{PlainAddress, PlainStream};

/// Connections that the controller may not have accepted yet. POX listens with a backlog of 16.
const DIALS: usize = 12;
/// A controller shows that it has accepted by speaking; one that does not is waited for so long.
const GREETING_WAIT: Duration = Duration::from_millis(50);
const QUEUE_WAIT: Duration = Duration::from_secs(5);
const CONNECT_TIME: Duration = Duration::from_millis(1500);
/// How long a failed dial has the controller reported as down, unless a later one succeeds.
const DOWN: Duration = Duration::from_secs(5);

pub struct Backend {
    address: PlainAddress,
    /// Empty when the name is resolved on each dial.
    local: Vec<SocketAddr>,
    dials: Arc<Semaphore>,
}

pub struct Connection {
    pub stream: PlainStream,
    /// How the controller sees this connection, for matching the two logs.
    pub origin: String,
    pub place: OwnedSemaphorePermit,
}

/// Keeps a connection's place among the dials until `spoke`, or for a short while.
pub async fn keep_place(place: OwnedSemaphorePermit, spoke: impl Future<Output = ()>) {
    let _ = timeout(GREETING_WAIT, spoke).await;
    drop(place);
}

impl Backend {
    pub fn new(address: &PlainAddress, allow_remote: bool) -> Result<Self, SidecarError> {
        let local = if allow_remote { Vec::new() } else { address.resolve_local()? };
        Ok(Self { address: address.clone(), local, dials: Arc::new(Semaphore::new(DIALS)) })
    }

    pub fn address(&self) -> &PlainAddress {
        &self.address
    }

    /// The controller's IP addresses, if it is on this host's loopback.
    pub fn on_this_host(&self) -> Option<Vec<SocketAddr>> {
        if self.local.is_empty() {
            self.address.resolve_local().ok()
        } else {
            Some(self.local.clone())
        }
    }

    /// `preface` goes ahead of the switch's bytes.
    pub async fn connect(&self, node: &Node, preface: &[u8]) -> Result<Connection, Refusal> {
        let Ok(Ok(place)) = timeout(QUEUE_WAIT, self.dials.clone().acquire_owned()).await else {
            return Err(Refusal::Overloaded);
        };
        let dial = async {
            let (mut stream, origin) = self.dial().await?;
            stream.write_all(preface).await?;
            io::Result::Ok((stream, origin))
        };
        let dialled =
            timeout(CONNECT_TIME, dial).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let now = clock::now();
        let was_down = now
            < std::mem::replace(
                &mut lock(&node.down_until),
                if dialled.is_ok() { Moment::ZERO } else { now + DOWN },
            );
        if was_down != dialled.is_err() {
            node.news.notify_one();
        }
        let (stream, origin) = dialled.map_err(|error| {
            tracing::debug!("cannot connect to {self}: {error}");
            Refusal::ControllerDown
        })?;
        Ok(Connection { stream, origin, place })
    }

    async fn dial(&self) -> io::Result<(PlainStream, String)> {
        let stream = match &self.address {
            PlainAddress::Unix(path) => {
                return Ok((
                    PlainStream::Unix(UnixStream::connect(path).await?),
                    format!("at {self}"),
                ));
            }
            PlainAddress::Tcp(address) if self.local.is_empty() => {
                Dialer::default().dial(address).await?
            }
            PlainAddress::Tcp(_) => Dialer::default().dial_any(&self.local).await?,
        };
        let origin = format!("from {}", stream.local_addr()?);
        Ok((PlainStream::Tcp(stream), origin))
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}
