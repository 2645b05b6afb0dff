//! Where the controller listens, as the kernel's socket tables show it. A trial connection would
//! be one that no switch had earned.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::{Address, Explained};
use anchor_system::metrics::Metrics;
use minicbor::{Decode, Encode};

use crate::host::backend::Backend;
use crate::host::plain::PlainAddress;

/// Unless told otherwise, controllers listen on one of these, and Ryu on both.
pub(crate) const OPENFLOW_PORTS: [u16; 2] = [6633, 6653];
const STATE_LISTEN: &str = "0A";
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

/// A listening socket, and whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    address: SocketAddr,
    user: u32,
}

/// The controller behind a controller's sidecar.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct BackendFacts {
    #[n(0)]
    pub address: String,
    /// Unknown for a controller on another host.
    #[n(1)]
    pub listening: Option<bool>,
    #[n(2)]
    pub exposed: Vec<Address>,
    /// The sidecar's group, if the controller's Unix socket is closed to it.
    #[n(8)]
    pub shut_out: Option<u32>,
}

impl BackendFacts {
    /// A fault if switches can reach the controller without passing its sidecar.
    pub fn exposure(&self) -> Option<Explained> {
        let addresses: Vec<_> = self.exposed.iter().map(Address::to_string).collect();
        (!addresses.is_empty()).then(|| {
            Explained::new(
                format_args!(
                    "the controller listens on {}, where any switch can bypass its sidecar",
                    addresses.join(", ")
                ),
                "bind it to 127.0.0.1 (Ryu and os-ken: --ofp-listen-host 127.0.0.1; POX: openflow.of_01 --address=127.0.0.1)",
            )
        })
    }
}

/// Where the controller listens. `own` are the sidecar's own addresses.
pub(crate) async fn look_at(backend: Arc<Backend>, own: Vec<SocketAddr>) -> BackendFacts {
    let address = backend.to_string();
    let shut_out = matches!(backend.address(), PlainAddress::Unix(path)
        if rustix::fs::access(path, rustix::fs::Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS));
    let seen = tokio::task::spawn_blocking(move || {
        let mut listeners = listeners().ok()?;
        listeners.retain(|listener| !own.contains(&listener.address));
        let user = match backend.address() {
            PlainAddress::Unix(path) => fs::metadata(path)
                .ok()
                .filter(|file| file.file_type().is_socket())
                .map(|socket| socket.uid()),
            PlainAddress::Tcp(_) => user_behind(&backend.on_this_host()?, &listeners),
        };
        Some((user.is_some(), exposed(backend.address(), user, &listeners)))
    });
    let (listening, exposed) = seen.await.ok().flatten().unzip();
    BackendFacts {
        address,
        listening,
        shut_out: shut_out.then(|| rustix::process::getegid().as_raw()),
        exposed: exposed.into_iter().flatten().map(Into::into).collect(),
    }
}

/// Warns whenever the controller is newly seen to be open to the network. Never returns.
pub(crate) async fn watch<Look: Future<Output = BackendFacts>>(
    metrics: &Metrics,
    look: impl Fn() -> Look,
) {
    let gauge = metrics.gauge(
        "anchor_controller_exposed",
        "1 while the controller also listens beyond loopback, where its sidecar can be bypassed.",
    );
    let mut interval = FIRST_INTERVAL;
    let mut known = Vec::new();
    loop {
        tokio::time::sleep(interval).await;
        let backend = look().await;
        gauge.set((!backend.exposed.is_empty()).into());
        if backend.exposed != known
            && let Some(exposure) = backend.exposure()
        {
            tracing::warn!("{exposure}");
        }
        interval = (interval * 2).min(LONGEST_INTERVAL);
        known = backend.exposed;
    }
}

/// Whose listener would take a connection to one of `dialled`.
fn user_behind(dialled: &[SocketAddr], listeners: &[Listener]) -> Option<u32> {
    let takes = |bound: SocketAddr, to: &SocketAddr| {
        let is_wildcard = bound.ip().is_unspecified() && (bound.is_ipv6() || to.is_ipv4());
        bound.port() == to.port()
            && (is_wildcard || bound.ip().to_canonical() == to.ip().to_canonical())
    };
    let listener = listeners.iter().find(|it| dialled.iter().any(|to| takes(it.address, to)));
    listener.map(|listener| listener.user)
}

/// The sandbox hides which process owns a socket, so the controller's are told by port and user.
fn exposed(backend: &PlainAddress, user: Option<u32>, listeners: &[Listener]) -> Vec<SocketAddr> {
    let is_controllers = |listener: &&Listener| {
        let port = listener.address.port();
        matches!(backend, PlainAddress::Tcp(address) if address.port() == port)
            || (OPENFLOW_PORTS.contains(&port) && Some(listener.user) == user)
    };
    let addresses = listeners.iter().filter(is_controllers).map(|listener| listener.address);
    let mut open: Vec<_> = addresses.filter(|at| !at.ip().to_canonical().is_loopback()).collect();
    open.sort_unstable();
    open.dedup();
    open
}

fn listeners() -> io::Result<Vec<Listener>> {
    let read = |path| {
        let rows = BufReader::new(File::open(path)?).lines().skip(1);
        // Listeners come first, so a host with many connections costs no more.
        io::Result::Ok(rows.map_while(|row| parse_listener(&row.ok()?)).collect::<Vec<_>>())
    };
    // A kernel without IPv6 has no second table.
    Ok([read("/proc/self/net/tcp")?, read("/proc/self/net/tcp6").unwrap_or_default()].concat())
}

pub fn parse_listener(row: &str) -> Option<Listener> {
    let [_, local, _, STATE_LISTEN, _, _, _, user, ..] =
        row.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let (host, port) = local.split_once(':')?;
    // Each four bytes of the address are printed as a number, in this machine's byte order.
    let word = |at| Some(u32::from_str_radix(host.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let octets = (0..host.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = <[u8; 4]>::try_from(&octets[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&octets[..]).map(IpAddr::from));
    let address = SocketAddr::new(ip.ok()?, u16::from_str_radix(port, 16).ok()?);
    Some(Listener { address, user: user.parse().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(rows: &[(&str, u32)]) -> Vec<Listener> {
        rows.iter().map(|&(at, user)| Listener { address: at.parse().unwrap(), user }).collect()
    }

    #[test]
    fn the_kernels_table_shows_a_listener() {
        let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        assert!(listeners().unwrap().iter().any(|listener| listener.address == address));
    }

    #[test]
    fn only_the_controllers_ports_beyond_loopback_are_exposed() {
        let listeners = table(&[
            ("127.0.0.1:7000", 5),
            ("[::ffff:127.0.0.1]:6633", 5),
            ("0.0.0.0:8080", 5),
            ("0.0.0.0:6633", 6),
            ("[::]:6653", 5),
            ("192.0.2.1:7000", 6),
        ]);
        let user = user_behind(&["127.0.0.1:7000".parse().unwrap()], &listeners);
        let open = exposed(&"127.0.0.1:7000".parse().unwrap(), user, &listeners);
        assert_eq!(format!("{open:?}"), "[192.0.2.1:7000, [::]:6653]");
    }

    #[test]
    fn an_ipv4_wildcard_takes_no_ipv6_connection() {
        let listeners = table(&[("0.0.0.0:1", 5), ("[::]:2", 6)]);
        let behind = |to: &str| user_behind(&[to.parse().unwrap()], &listeners);
        assert_eq!(["127.0.0.1:1", "[::1]:1", "127.0.0.1:2"].map(behind), [Some(5), None, Some(6)]);
    }
}
