//! Listening and dialling over TCP.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::task::Poll;
use std::time::Duration;

use anchor_protocol::Address;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 16 * 1024;
/// How long one of a name's several IP addresses may keep the next waiting.
const PER_ADDRESS: Duration = Duration::from_millis(500);

/// The class that Open vSwitch gives its control traffic.
pub const DEFAULT_DSCP: u8 = 48;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {source}; free that address, or choose another")]
pub struct ListenError {
    pub address: String,
    pub source: io::Error,
}

pub fn is_loopback(address: &Address) -> bool {
    address.ip().map_or(address.host() == "localhost", |ip| ip.to_canonical().is_loopback())
}

/// Where a daemon listens unless told: the port of its first address, on loopback alone if that is
/// all that it advertises there, and otherwise on every interface.
pub fn default_listen(own: &[Address]) -> Vec<Address> {
    let Some(port) = own.first().map(Address::port) else { return Vec::new() };
    let same_port: Vec<_> = own.iter().filter(|address| address.port() == port).cloned().collect();
    if same_port.iter().all(is_loopback) {
        return same_port;
    }
    let has_ipv6 = Socket::new(Domain::IPV6, Type::STREAM, None).is_ok();
    let any: IpAddr =
        if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    vec![SocketAddr::new(any, port).into()]
}

pub struct Listeners {
    sockets: Vec<TcpListener>,
    next: usize,
}

impl Listeners {
    /// Listens on every IP address of each of `addresses` that this host has.
    pub fn bind(addresses: &[Address], dscp: u8) -> Result<Self, ListenError> {
        let (mut sockets, mut bound) = (Vec::new(), Vec::new());
        for address in addresses {
            let failed = |source| ListenError { address: address.to_string(), source };
            let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
            for resolved in (address.host(), address.port()).to_socket_addrs().map_err(failed)? {
                if !bound.contains(&resolved) {
                    match listen(resolved, dscp) {
                        Ok(socket) => sockets.push(socket),
                        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                            return Err(failed(error));
                        }
                        Err(error) => {
                            outcome = outcome.or(Err(error));
                            continue;
                        }
                    }
                    bound.push(resolved);
                }
                outcome = Ok(());
            }
            outcome.map_err(failed)?;
        }
        Ok(Self { sockets, next: 0 })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.iter().filter_map(|socket| socket.local_addr().ok()).collect()
    }

    pub fn into_sockets(self) -> Vec<TcpListener> {
        self.sockets
    }

    /// Cancel-safe.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            let accepted = poll_fn(|cx| {
                for _ in 0..self.sockets.len() {
                    self.next = (self.next + 1) % self.sockets.len();
                    if let ready @ Poll::Ready(_) = self.sockets[self.next].poll_accept(cx) {
                        return ready;
                    }
                }
                Poll::Pending
            });
            match accepted.await {
                Ok((stream, peer)) => {
                    return (stream, SocketAddr::new(peer.ip().to_canonical(), peer.port()));
                }
                Err(error) => accept_failed(&error).await,
            }
        }
    }
}

impl std::fmt::Display for Listeners {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(
            &self.addresses().iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
        )
    }
}

/// Waits out a lack of descriptors or memory, which would otherwise spin an accept loop.
pub async fn accept_failed(error: &io::Error) {
    if error.kind() != io::ErrorKind::ConnectionAborted {
        tracing::warn!("cannot accept a connection: {error}; check the descriptor limit");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// Accepted connections inherit the options set here.
fn listen(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    tune(&socket, address, dscp)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

fn tune(socket: &Socket, address: SocketAddr, dscp: u8) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    if dscp != 0 {
        // An IPv6 socket may carry IPv4 too.
        socket.set_tos_v4(u32::from(dscp) << 2)?;
        if address.is_ipv6() {
            socket.set_tclass_v6(u32::from(dscp) << 2)?;
        }
    }
    Ok(())
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Dialer {
    pub dscp: u8,
    pub source: Option<IpAddr>,
}

impl Dialer {
    /// The caller bounds the wait.
    pub async fn dial(&self, address: &Address) -> io::Result<TcpStream> {
        let resolved: Vec<_> =
            tokio::net::lookup_host((address.host(), address.port())).await?.collect();
        self.dial_any(&resolved).await
    }

    pub async fn dial_any(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        let (last, earlier) = addresses.split_last().ok_or(io::ErrorKind::AddrNotAvailable)?;
        for &address in earlier {
            if let Ok(Ok(stream)) = tokio::time::timeout(PER_ADDRESS, self.connect(address)).await {
                return Ok(stream);
            }
        }
        self.connect(*last).await
    }

    async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        tune(&SockRef::from(&socket), address, self.dscp)?;
        if let Some(source) = self.source {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        let stream = socket.connect(address).await?;
        // Dialling a free local port can pick that same port as the source, and connect to itself.
        if stream.local_addr()? == address {
            let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        Ok(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(texts: &[&str]) -> Vec<Address> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn a_daemon_that_advertises_only_loopback_listens_only_there() {
        let own = addresses(&["127.0.0.1:1", "[::1]:1", "anchor.example:2"]);
        assert_eq!(default_listen(&own), own[..2]);
        let [any] = &default_listen(&addresses(&["127.0.0.1:1", "anchor.example:1"]))[..] else {
            panic!()
        };
        assert!(any.ip().unwrap().is_unspecified() && any.port() == 1);
    }

    #[tokio::test]
    async fn both_ends_of_a_connection_are_marked_and_unbuffered() {
        let mut listeners = Listeners::bind(&addresses(&["127.0.0.1:0"]), 46).unwrap();
        let dialled =
            Dialer { dscp: 46, source: None }.dial_any(&listeners.addresses()).await.unwrap();
        for stream in [dialled, listeners.accept().await.0] {
            assert!(stream.nodelay().unwrap());
            assert_eq!(SockRef::from(&stream).tos_v4().unwrap(), 46 << 2);
        }
    }
}
