//! The plain-text leg, between a sidecar and its own switch or controller.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::pin::Pin;
use std::str::FromStr;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use anchor_protocol::{Address, BadAddress};
use anchor_system::net::{ListenError, Listeners, PathListener, covers};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use crate::host::error::SidecarError;
use crate::tls::TlsStream;

/// One end of a plain-text leg: `HOST:PORT` or `unix:PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlainAddress {
    Tcp(Address),
    Unix(PathBuf),
}

impl FromStr for PlainAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        match text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            Some(path) => Ok(Self::Unix(path.into())),
            None => Address::parse_local(text).map(Self::Tcp),
        }
    }
}

impl fmt::Display for PlainAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl PlainAddress {
    /// As Open vSwitch spells a controller.
    pub fn target(&self) -> String {
        match self {
            Self::Tcp(address) => format!("tcp:{address}"),
            Self::Unix(path) => {
                format!("unix:{}", std::path::absolute(path).as_deref().unwrap_or(path).display())
            }
        }
    }

    /// Whether a listener here also takes the connections to `other`, as `[::]:1` does `0.0.0.0:1`'s.
    pub fn covers(&self, other: &Self) -> bool {
        let literal = |address: &Self| match address {
            Self::Tcp(tcp) => Some(SocketAddr::new(tcp.ip()?, tcp.port())),
            Self::Unix(_) => None,
        };
        literal(self).zip(literal(other)).is_some_and(|(wide, narrow)| covers(wide, narrow))
    }

    /// The IP addresses behind this one, provided that all are on loopback. Use those from then on,
    /// so that no later answer to the name can lead off the host.
    pub fn resolve_local(&self) -> Result<Vec<SocketAddr>, SidecarError> {
        let Self::Tcp(address) = self else { return Ok(Vec::new()) };
        let resolved = (address.host(), address.port()).to_socket_addrs();
        let resolved: Vec<_> =
            resolved.map_err(|error| SidecarError::Resolve(address.clone(), error))?.collect();
        if resolved.iter().all(|resolved| resolved.ip().to_canonical().is_loopback()) {
            Ok(resolved)
        } else {
            Err(SidecarError::RemotePlain(address.clone()))
        }
    }
}

/// A connection over TCP, or for a plain-text leg also over a Unix socket or TLS on loopback.
pub(crate) enum PlainStream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream>),
}

impl PlainStream {
    /// The TCP socket, for its options and addresses.
    pub(crate) fn tcp(&self) -> Option<&TcpStream> {
        match self {
            Self::Tcp(stream) => Some(stream),
            Self::Tls(stream) => Some(stream.socket()),
            Self::Unix(_) => None,
        }
    }

    pub(crate) fn local_address(&self) -> Option<SocketAddr> {
        self.tcp()?.local_addr().ok()
    }

    pub(crate) fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.try_write(bytes),
            Self::Unix(stream) => stream.try_write(bytes),
            Self::Tls(_) => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Ends the connection now, rather than after what the kernel still holds for it.
    pub(crate) fn reset(self) {
        self.reset_on_close(true);
    }

    /// Says whether closing it resets it. That holds too when the kernel closes it after a crash,
    /// which a service's client or server would otherwise take for the end of its stream.
    pub(crate) fn reset_on_close(&self, resets: bool) {
        if let Some(stream) = self.tcp() {
            let _ = socket2::SockRef::from(stream).set_linger(resets.then_some(Duration::ZERO));
        }
    }
}

macro_rules! either {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Self::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Self::Unix(stream) => Pin::new(stream).$method($($argument),*),
            Self::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for PlainStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        either!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for PlainStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        either!(self.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_shutdown(cx))
    }
}

/// Where local bridges connect.
pub(crate) enum PlainListener {
    Tcp(Listeners),
    Unix(PathListener),
}

impl PlainListener {
    pub(crate) fn bind(address: &PlainAddress, allow_remote: bool) -> Result<Self, SidecarError> {
        match address {
            PlainAddress::Tcp(tcp) => {
                if !allow_remote {
                    address.resolve_local()?;
                }
                let listeners = Listeners::bind_plain(tcp)?;
                if !allow_remote
                    && listeners
                        .addresses()
                        .iter()
                        .any(|bound| !bound.ip().to_canonical().is_loopback())
                {
                    return Err(SidecarError::RemotePlain(tcp.clone()));
                }
                listeners
                    .limit_local_peers()
                    .map_err(|source| ListenError { address: address.to_string(), source })?;
                Ok(Self::Tcp(listeners))
            }
            PlainAddress::Unix(path) => match PathListener::bind(path) {
                Ok(listener) => Ok(Self::Unix(listener)),
                Err(source) => Err(ListenError { address: address.to_string(), source }.into()),
            },
        }
    }

    /// Where a bridge on this host can reach it.
    pub(crate) fn local_address(&self) -> Option<PlainAddress> {
        match self {
            Self::Tcp(listeners) => {
                let mut bound =
                    listeners.addresses().into_iter().min_by_key(SocketAddr::is_ipv6)?;
                if bound.ip().is_unspecified() {
                    bound.set_ip(Ipv4Addr::LOCALHOST.into());
                }
                Some(PlainAddress::Tcp(bound.into()))
            }
            Self::Unix(listener) => Some(PlainAddress::Unix(listener.path().into())),
        }
    }

    pub(crate) async fn accept(&mut self) -> PlainStream {
        match self {
            Self::Tcp(listeners) => PlainStream::Tcp(listeners.accept().await.0),
            Self::Unix(listener) => PlainStream::Unix(listener.accept().await),
        }
    }
}

impl fmt::Display for PlainListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(listeners) => listeners.fmt(f),
            Self::Unix(listener) => write!(f, "unix:{}", listener.path().display()),
        }
    }
}
