//! Version 2 of HAProxy's PROXY protocol (its `doc/proxy-protocol.txt`, section 2.2), which tells a
//! server where a channel came from.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use anchor_protocol::Name;

const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const VERSION_2_PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;
/// The first type of field that the protocol leaves to applications.
const DEVICE_NAME: u8 = 0xe0;

pub fn header(source: SocketAddr, destination: SocketAddr, device: Option<&Name>) -> Vec<u8> {
    let (family, hosts) = match (source.ip().to_canonical(), destination.ip().to_canonical()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            (TCP_OVER_IPV4, [from.octets(), to.octets()].concat())
        }
        (from, to) => (TCP_OVER_IPV6, [as_ipv6(from).octets(), as_ipv6(to).octets()].concat()),
    };
    let ports = [source.port().to_be_bytes(), destination.port().to_be_bytes()].concat();
    let name = device.map(|name| name.as_str().as_bytes());
    let field = name.map(|name| [&[DEVICE_NAME, 0, name.len() as u8], name].concat());
    let body = [hosts, ports, field.unwrap_or_default()].concat();
    [&SIGNATURE[..], &[VERSION_2_PROXY, family], &(body.len() as u16).to_be_bytes(), &body].concat()
}

fn as_ipv6(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_signature(source: &str, destination: &str) -> Vec<u8> {
        header(source.parse().unwrap(), destination.parse().unwrap(), None)
            .split_off(SIGNATURE.len())
    }

    #[test]
    fn an_ipv4_switch_on_a_dual_stack_socket_is_told_as_ipv4() {
        assert_eq!(
            after_signature("192.0.2.2:258", "[::ffff:192.0.2.1]:6654"),
            [0x21, 0x11, 0, 12, 192, 0, 2, 2, 192, 0, 2, 1, 1, 2, 0x19, 0xfe]
        );
    }

    #[test]
    fn ipv6_addresses_come_whole() {
        let host = |last| [&[0xfd][..], &[0; 14], &[last]].concat();
        assert_eq!(
            after_signature("[fd00::2]:1", "[fd00::1]:2"),
            [vec![0x21, 0x21, 0, 36], host(2), host(1), vec![0, 1, 0, 2]].concat()
        );
    }
}
