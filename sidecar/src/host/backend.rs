//! Where the controller itself listens, or a service's server.

use std::net::SocketAddr;
use std::{fmt, io};

use anchor_system::net::Dialer;
use tokio::net::UnixStream;

use crate::host::error::SidecarError;
use crate::host::plain::{PlainAddress, PlainStream};

/// The controller or a server behind a sidecar.
pub struct Backend {
    address: PlainAddress,
    /// Empty when the name is resolved on each dial.
    local: Vec<SocketAddr>,
}

impl Backend {
    pub fn new(address: &PlainAddress, allow_remote: bool) -> Result<Self, SidecarError> {
        let local = if allow_remote { Vec::new() } else { address.resolve_local()? };
        Ok(Self { address: address.clone(), local })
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

    pub(crate) async fn dial(&self) -> io::Result<PlainStream> {
        self.dial_with(Dialer::default()).await
    }

    pub(crate) async fn dial_with(&self, dialer: Dialer) -> io::Result<PlainStream> {
        Ok(match &self.address {
            PlainAddress::Unix(path) => PlainStream::Unix(dial_unix(path).await?),
            PlainAddress::Tcp(address) if self.local.is_empty() => {
                PlainStream::Tcp(dialer.dial_plain(address).await?)
            }
            PlainAddress::Tcp(_) => PlainStream::Tcp(dialer.dial_local(&self.local).await?),
        })
    }
}

/// A Unix socket whose backlog is full turns a dial away, where TCP would have it wait.
async fn dial_unix(path: &std::path::Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(anchor_device::timing::CONTROLLER_SPEAKS).await;
            }
            connected => return connected,
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}
