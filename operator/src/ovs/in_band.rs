//! In-band control: the paths to the anchor and the controllers' sidecars lead through the bridge.
//!
//! Open vSwitch keeps such a path open, with hidden flows that no controller can delete, only for
//! a controller's own address (`update_in_band_remotes` in its `ofproto/connmgr.c`). So each
//! address gets an `ssl:` Controller row. Without TLS keys Open vSwitch makes the flows, and closes
//! the connection before it reads or sends a byte.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs, UdpSocket};

use anchor_protocol::Address;

use super::bridge::{Bridge, Edit, Origin};

/// A row needs a port, and its hidden flows open that port. This one is the discard service's.
const UNUSED_PORT: u16 = 9;

/// The addresses to keep open for `address`. Hidden flows know only IPv4, and loopback needs none.
pub(super) fn paths_to(address: &Address) -> Vec<SocketAddrV4> {
    let resolved = (address.host(), address.port()).to_socket_addrs().into_iter().flatten();
    let path = |to: SocketAddr| match to.ip().to_canonical() {
        IpAddr::V4(ip) if !ip.is_loopback() => Some(SocketAddrV4::new(ip, to.port())),
        _ => None,
    };
    resolved.filter_map(path).collect()
}

/// Whether Open vSwitch would have kept these paths open, had the bridge dialled them itself.
pub(super) fn is_needed(bridge: &Bridge, paths: &[SocketAddrV4]) -> bool {
    let own: Vec<_> = bridge.controllers().filter(|row| row.origin != Origin::Added).collect();
    let opted_out =
        bridge.in_band_disabled || (!own.is_empty() && own.iter().all(|row| row.is_out_of_band));
    bridge.rows.iter().any(|row| row.origin == Origin::InBand)
        || (!opted_out && paths.iter().any(|to| port_towards(bridge, to).is_some()))
}

/// Extra paths, for this host's own addresses on internal ports other than the bridge's local one.
/// Hidden flows pass the ARP requests only of the local port and of each path's address.
pub(super) fn own_arp_paths(bridge: &Bridge, paths: &[SocketAddrV4]) -> Vec<SocketAddrV4> {
    let source = |to: &SocketAddrV4| {
        // Connecting a UDP socket picks a source address, and sends nothing.
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
        match socket.connect(to).and_then(|()| socket.local_addr()).ok()? {
            SocketAddr::V4(own) => Some(SocketAddrV4::new(*own.ip(), UNUSED_PORT)),
            SocketAddr::V6(_) => None,
        }
    };
    let by_other_port =
        paths.iter().filter(|to| port_towards(bridge, to).is_some_and(|port| port != bridge.name));
    by_other_port.filter_map(source).collect()
}

/// The bridge's internal port by which this host reaches `to`, if it goes through the bridge.
fn port_towards(bridge: &Bridge, to: &SocketAddrV4) -> Option<String> {
    let routes = std::fs::read_to_string("/proc/self/net/route").ok()?;
    let port = interface(&routes, *to.ip())?.to_owned();
    (port == bridge.name || bridge.internal_ports.contains(&port)).then_some(port)
}

/// Adds the missing rows, and if `paths` is complete, removes the others.
pub(super) fn edits(bridge: &Bridge, paths: &[SocketAddrV4], complete: bool) -> Vec<Edit> {
    let mut missing: std::collections::BTreeSet<_> =
        paths.iter().map(|path| format!("ssl:{path}")).collect();
    let rows = bridge.rows.iter().filter(|row| row.origin == Origin::InBand);
    let stale = rows.filter(|row| !missing.remove(&row.target) && complete);
    let removals: Vec<_> = stale.cloned().map(Edit::Remove).collect();
    missing.into_iter().map(Edit::AddInBand).chain(removals).collect()
}

/// The interface by which the kernel's main table reaches `to`.
fn interface(routes: &str, to: Ipv4Addr) -> Option<&str> {
    let matching = routes.lines().filter_map(|row| {
        let [interface, network, _, _, _, _, metric, mask, ..] =
            row.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let [network, mask] = [network, mask].map(|hex| u32::from_str_radix(hex, 16).ok());
        let rank = (mask?.count_zeros(), metric.parse::<u32>().ok()?);
        (u32::from_ne_bytes(to.octets()) & mask? == network?).then_some((rank, interface))
    });
    matching.min().map(|(_, interface)| interface)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_and_then_the_lowest_metric() {
        let route = |interface, network: [u8; 4], mask: [u8; 4], metric| {
            let [network, mask] = [network, mask].map(u32::from_ne_bytes);
            format!("{interface}\t{network:08X}\t0\t1\t0\t0\t{metric}\t{mask:08X}\t0\t0\t0\n")
        };
        let routes = [
            "Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\n".into(),
            route("eth0", [0; 4], [0; 4], 0),
            route("br0", [192, 0, 2, 0], [255, 255, 255, 0], 100),
            route("br1", [192, 0, 2, 0], [255, 255, 255, 0], 20),
        ]
        .concat();
        assert_eq!(interface(&routes, Ipv4Addr::new(192, 0, 2, 9)), Some("br1"));
        assert_eq!(interface(&routes, Ipv4Addr::new(192, 0, 3, 9)), Some("eth0"));
    }
}
