//! Listening and dialling.

mod buffers;
mod dial;
pub mod interface;
mod listen;
mod resolve;
mod unix;

use std::io;
use std::net::SocketAddr;

use anchor_protocol::Address;
use socket2::Socket;

pub use self::buffers::{ReadAhead, limit_unsent};
pub use self::dial::Dialer;
pub use self::listen::{ListenError, Listeners, accept_failed, covers, default_listen};
pub use self::resolve::resolve;
pub use self::unix::PathListener;

/// The class that Open vSwitch gives its control traffic (`DSCP_DEFAULT` in its
/// `lib/socket-util.h`).
pub const DEFAULT_DSCP: u8 = 48;

/// Whether `address` is on this host by its spelling alone, whatever a resolver might say.
pub fn is_loopback(address: &Address) -> bool {
    address.ip().map_or(address.host() == "localhost", |ip| ip.to_canonical().is_loopback())
}

/// Sets the options that all our TCP sockets have.
fn set_options(socket: &Socket, address: SocketAddr, dscp: u8) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    let class = u32::from(dscp) << 2;
    // An IPv6 socket may carry IPv4 too.
    socket.set_tos_v4(class)?;
    if address.is_ipv6() {
        socket.set_tclass_v6(class)?;
    }
    Ok(())
}
