//! Making TCP connections, to whichever of a host's addresses answers first.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Once;
use std::time::Duration;

use anchor_protocol::Address;
use socket2::{SockRef, Socket};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::buffers::limit_local_peer;
use super::interface::{self, Place};
use super::{resolve, set_options};

/// How long an attempt runs alone before the next starts beside it: RFC 8305's default.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// A segment of this size fits the smallest MTU of IPv6, and so nearly every tunnel. A tunnel that
/// drops larger ones without an ICMP error goes unnoticed while OpenFlow's messages are small, but
/// would stop every key exchange. The peer keeps to it as well.
const MAX_SEGMENT: u32 = 1220;

/// The settings of outgoing connections.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dialer {
    pub dscp: u8,
    /// The local address to dial from, or `None` for the kernel's choice.
    pub source: Option<IpAddr>,
}

/// Sets further options on a socket, before it connects.
type Prepare = fn(&Socket) -> io::Result<()>;

impl Dialer {
    /// Looks `address` up and connects to it. The caller bounds the wait.
    pub async fn dial(&self, address: &Address) -> io::Result<TcpStream> {
        self.dial_any(&resolve(address).await?).await
    }

    /// Connects to one of `addresses`, preferring the earlier. A dead address and a distant one
    /// look alike, so no attempt is given up until another has connected.
    pub async fn dial_any(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        self.race(addresses, interface::chosen(), |_| Ok(())).await
    }

    /// Like [`Self::dial`], for a plain leg, which does not keep to the process's interface.
    pub async fn dial_plain(&self, address: &Address) -> io::Result<TcpStream> {
        self.race(&resolve(address).await?, None, |_| Ok(())).await
    }

    /// Like [`Self::dial_any`], for a peer on loopback whose bytes will be relayed. It gets to
    /// write only a little ahead of what we read.
    pub async fn dial_local(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        self.race(addresses, None, limit_local_peer).await
    }

    async fn race(
        &self,
        addresses: &[SocketAddr],
        interface: Option<String>,
        prepare: Prepare,
    ) -> io::Result<TcpStream> {
        let mut untried = alternate_families(addresses).into_iter();
        let mut attempts = JoinSet::new();
        let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
        loop {
            if let Some(address) = untried.next() {
                attempts.spawn(self.connect(address, interface.clone(), prepare));
            }
            tokio::select! {
                finished = attempts.join_next() => match finished.transpose()? {
                    Some(Ok(stream)) => return Ok(stream),
                    // A host that refused says more than a family for which there is no route.
                    Some(Err(_)) if failure.kind() == ErrorKind::ConnectionRefused => {}
                    Some(Err(error)) => failure = error,
                    None => return Err(failure),
                },
                () = sleep(ATTEMPT_DELAY), if untried.len() > 0 => {}
            }
        }
    }

    async fn connect(
        self,
        mut address: SocketAddr,
        interface: Option<String>,
        prepare: Prepare,
    ) -> io::Result<TcpStream> {
        static EXPLAINED: Once = Once::new();
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        set_options(&SockRef::from(&socket), address, self.dscp)?;
        if !address.ip().to_canonical().is_loopback() {
            SockRef::from(&socket).set_tcp_mss(MAX_SEGMENT)?;
            let held = Place::new(address, interface.as_deref())
                .and_then(|place| place.hold(&SockRef::from(&socket)).map(|()| place.address));
            // Most callers report only that nothing answers, which would hide a wrong setting.
            address = held.inspect_err(|error| {
                EXPLAINED.call_once(|| tracing::warn!("cannot dial {address}: {error}"));
            })?;
        }
        prepare(&SockRef::from(&socket))?;
        if let Some(source) = self.source {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        let stream = socket.connect(address).await?;
        // Dialling a free local port can pick that same port as the source, and connect to itself.
        if stream.local_addr()? == address {
            let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Ok(stream)
    }
}

/// Takes IPv6 and IPv4 in turn, since one broken route kills all the addresses of its family.
fn alternate_families(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let mut ranked: Vec<_> = addresses
        .iter()
        .map(|&address| {
            let rank = &mut seen[usize::from(address.is_ipv6())];
            *rank += 1;
            (*rank, address)
        })
        .collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;
    use tokio::time::timeout;

    use super::*;

    /// A listener with a full backlog. The kernel ignores new SYNs until it accepts.
    async fn unresponsive() -> (TcpListener, SocketAddr, TcpStream) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(0).unwrap();
        let address = listener.local_addr().unwrap();
        (listener, address, TcpStream::connect(address).await.unwrap())
    }

    async fn winner(addresses: &[SocketAddr]) -> io::Result<SocketAddr> {
        timeout(Duration::from_secs(30), Dialer::default().dial_any(addresses)).await??.peer_addr()
    }

    #[tokio::test]
    async fn a_dead_address_does_not_hide_a_live_one() {
        let (_listener, dead, _filler) = unresponsive().await;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live = listener.local_addr().unwrap();
        assert_eq!(winner(&[dead, dead, live]).await.unwrap(), live);
    }

    #[tokio::test]
    async fn a_slow_address_is_not_given_up_for_a_dead_one() {
        let (listener, slow, _filler) = unresponsive().await;
        let (_listener, dead, _filler) = unresponsive().await;
        let addresses = [slow, dead];
        let (connected, _) = tokio::join!(winner(&addresses), async {
            sleep(3 * ATTEMPT_DELAY).await;
            listener.accept().await
        });
        assert_eq!(connected.unwrap(), slow);
    }

    #[tokio::test]
    async fn a_refusal_is_reported_before_other_failures() {
        let closed = TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        // An IPv4 source cannot dial an IPv6 address.
        let dialer = Dialer { dscp: 0, source: Some([127, 0, 0, 1].into()) };
        let addresses = [closed.local_addr().unwrap(), "[::1]:1".parse().unwrap()];
        let error = dialer.dial_any(&addresses).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
        assert_eq!(winner(&[]).await.unwrap_err().kind(), ErrorKind::AddrNotAvailable);
    }

    #[test]
    fn the_families_take_turns_in_the_resolvers_order() {
        let given = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4", "127.0.0.1:5"];
        let ordered = alternate_families(&given.map(|text| text.parse().unwrap()));
        assert_eq!(ordered.iter().map(SocketAddr::port).collect::<Vec<_>>(), [1, 4, 2, 5, 3]);
    }
}
