//! Keeping little in the kernel's buffers between a switch or controller and a slow path.
//!
//! Both judge a connection by how their own writes go. Open vSwitch sends its probe behind what it
//! has written, and waits 5 s for the answer; Ryu gives up on a write that blocks for 5 s. Directly,
//! their send buffer fits the path. On loopback Linux makes it megabytes, which a slow path takes
//! far longer than that to drain.

use std::io;

use socket2::Socket;

/// Linux sizes the peer's send buffer in segments: at least twenty, and on loopback each has 64 kB.
/// With the kernel's overhead, one of this size just fits in a page.
const LOCAL_SEGMENT: u32 = 3400;
/// The peer's send buffer also grows with the window that we offer. Linux doubles this figure.
const LOCAL_RECEIVE_BUFFER: usize = 32 * 1024;
/// Bytes in flight do not count towards this, so it does not slow a long path.
const MAX_UNSENT: u32 = 32 * 1024;

/// Keeps the send buffer of a peer on loopback small. It must come before the connection is made.
pub(super) fn limit_local_peer(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_mss(LOCAL_SEGMENT)?;
    socket.set_recv_buffer_size(LOCAL_RECEIVE_BUFFER)
}

/// Has a TCP socket take more bytes only when it is about to send them.
pub fn limit_unsent(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_notsent_lowat(MAX_UNSENT)
}
