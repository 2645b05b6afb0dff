//! Listening for TCP connections.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::task::Poll;
use std::time::Duration;

use anchor_protocol::Address;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::buffers::limit_local_peer;
use super::interface::{self, Place};
use super::{is_loopback, set_options};
use crate::process::fd_store::{self, Registration};

/// The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 16 * 1024;
/// After so many, the daemon's other work gets a turn. That is about what it finishes in one, so a
/// crowd waits in the kernel's backlog, and does not push its own first comers out of the gate.
const ACCEPTS_PER_TURN: usize = 16;

/// An address on which a daemon could not listen.
#[derive(Debug, thiserror::Error)]
#[error("{}; free that address, or choose another", self.cause())]
pub struct ListenError {
    pub address: String,
    pub source: io::Error,
}

impl ListenError {
    pub fn cause(&self) -> String {
        format!("cannot listen on {}: {}", self.address, self.source)
    }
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
    // A listener that keeps to one interface takes nothing on loopback.
    let is_apart = |address: &Address| is_loopback(address) && interface::chosen().is_some();
    same_port.into_iter().filter(is_apart).chain([SocketAddr::new(any, port).into()]).collect()
}

/// Whether a listener on `wide` also takes the connections to `narrow`, another address. The kernel
/// would refuse to bind both. Ours take IPv4 on `[::]` too.
pub fn covers(wide: SocketAddr, narrow: SocketAddr) -> bool {
    let same_port = wide.port() == narrow.port() && wide.port() != 0;
    same_port
        && wide != narrow
        && wide.ip().is_unspecified()
        && (wide.is_ipv6() || narrow.is_ipv4())
}

/// Listening sockets that are accepted from as one.
pub struct Listeners {
    sockets: Vec<(TcpListener, Registration)>,
    /// They take turns, so that a busy one starves no other.
    next: usize,
    accepted_this_turn: usize,
}

impl Listeners {
    /// Listens on every IP address of each of `addresses` that this host has. They may overlap.
    /// An inherited socket that has such an address is taken over, with what waits on it.
    pub fn bind(addresses: &[Address], dscp: u8) -> Result<Self, ListenError> {
        Self::bind_on(addresses, dscp, interface::chosen().as_deref())
    }

    /// Like [`Self::bind`], for a plain leg or metrics, which do not keep to the process's interface.
    pub fn bind_plain(address: &Address) -> Result<Self, ListenError> {
        Self::bind_on(std::slice::from_ref(address), 0, None)
    }

    fn bind_on(
        addresses: &[Address],
        dscp: u8,
        interface: Option<&str>,
    ) -> Result<Self, ListenError> {
        // The widest first, since those make the others needless.
        let mut addresses: Vec<_> = addresses.iter().collect();
        addresses.sort_by_key(|address| match address.ip() {
            Some(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => 0,
            Some(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => 1,
            _ => 2,
        });
        let mut listeners = Self { sockets: Vec::new(), next: 0, accepted_this_turn: 0 };
        for address in addresses {
            let failed = |source| ListenError { address: address.to_string(), source };
            listeners.add(address, dscp, interface).map_err(failed)?;
        }
        Ok(listeners)
    }

    /// A name may have addresses that this host lacks, so one that works is enough.
    fn add(&mut self, address: &Address, dscp: u8, interface: Option<&str>) -> io::Result<()> {
        let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
        for wanted in (address.host(), address.port()).to_socket_addrs()? {
            match Place::new(wanted, interface).and_then(|place| self.serve(&place, dscp)) {
                Ok(()) => outcome = Ok(()),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
                Err(error) => outcome = outcome.or(Err(error)),
            }
        }
        outcome
    }

    /// Listens at `place`, unless one of the sockets takes its connections already.
    fn serve(&mut self, place: &Place, dscp: u8) -> io::Result<()> {
        let takes = |(listener, held): &(TcpListener, Registration)| {
            let is_wider = |bound| bound == place.address || covers(bound, place.address);
            let is_on_all = matches!(held.socket().device(), Ok(None));
            listener.local_addr().is_ok_and(is_wider)
                && (is_on_all || place.has_device_of(held.socket()))
        };
        if !self.sockets.iter().any(takes) {
            self.sockets.push(listen(place, dscp)?);
        }
        Ok(())
    }

    /// Lets the peers of listeners on loopback write only a little ahead of what we read.
    pub fn limit_local_peers(&self) -> io::Result<()> {
        for (socket, _) in &self.sockets {
            if socket.local_addr()?.ip().to_canonical().is_loopback() {
                limit_local_peer(&SockRef::from(socket))?;
            }
        }
        Ok(())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.sockets.iter().filter_map(|(socket, _)| socket.local_addr().ok()).collect()
    }

    /// Cancel-safe.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        if self.accepted_this_turn == ACCEPTS_PER_TURN {
            tokio::task::yield_now().await;
            self.accepted_this_turn = 0;
        }
        loop {
            let accepted = poll_fn(|cx| {
                for _ in 0..self.sockets.len() {
                    self.next = (self.next + 1) % self.sockets.len();
                    if let ready @ Poll::Ready(_) = self.sockets[self.next].0.poll_accept(cx) {
                        return ready;
                    }
                }
                Poll::Pending
            });
            match accepted.await {
                Ok((stream, peer)) => {
                    self.accepted_this_turn += 1;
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
fn listen(place: &Place, dscp: u8) -> io::Result<(TcpListener, Registration)> {
    let address = place.address;
    // One of ours on another device is dropped. An operator's socket unit may choose its own.
    let fits = |inherited: &Registration| {
        place.has_device_of(inherited.socket()) || place.device.is_none() && inherited.outlives_us()
    };
    let inherited = Registration::claim(|other| other.as_socket() == Some(address));
    let registration = match inherited.filter(fits) {
        Some(inherited) => {
            set_options(inherited.socket(), address, dscp)?;
            inherited
        }
        None => {
            // The settings may have changed since the last process, whose socket is now in the way.
            let overlaps = |other| covers(other, address) || covers(address, other);
            fd_store::release(|other| other.as_socket().is_some_and(overlaps));
            Registration::store(new_listener(place, dscp)?)
        }
    };
    Ok((TcpListener::from_std(registration.nonblocking()?)?, registration))
}

fn new_listener(place: &Place, dscp: u8) -> io::Result<Socket> {
    let address = place.address;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    set_options(&socket, address, dscp)?;
    place.hold(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Dialer;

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
