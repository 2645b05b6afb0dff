//! Keeping little in the kernel's buffers between a switch or controller and a slow path.
//!
//! Both judge a connection by how their own writes go. Open vSwitch sends its probe behind what it
//! has written, and waits 5 s for the answer (its `lib/rconn.c`); Ryu gives up on a write that
//! blocks for 5 s. Directly, their send buffer fits the path. On loopback Linux makes it megabytes,
//! which a slow path takes far longer than that to drain.

use std::io;
use std::mem::{replace, take};

use socket2::Socket;

/// Linux sizes the peer's send buffer in segments: at least twenty, and on loopback each has 64 kB.
/// With the kernel's overhead, one of this size just fits in a page.
const LOCAL_SEGMENT: u32 = 3400;
/// The peer's send buffer also grows with the segments that fit the window we offer. With under five
/// of them, CUBIC leaves it at its least. Linux doubles this figure.
const LOCAL_RECEIVE_BUFFER: usize = 8 * 1024;
/// The most that Linux grants with its default settings, and room for several full reads.
const WIDE_RECEIVE_BUFFER: usize = 208 * 1024;
/// A path that takes this much in a second would drain what a wide buffer lets queue in about two.
const FAST: usize = 1024 * 1024;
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

/// The receive buffer of a leg on loopback, which follows the pace of the path beyond the sidecar.
///
/// A small one cuts every large burst in pieces, which only a slow path is worth.
#[derive(Default)]
pub struct ReadAhead {
    is_wide: bool,
    /// What the path has taken since the last tick.
    taken: usize,
    /// Whether it left some of the last write.
    is_backed_up: bool,
}

impl ReadAhead {
    /// Notes a write to the path.
    #[inline]
    pub fn wrote(&mut self, offered: usize, taken: usize) {
        self.taken = self.taken.saturating_add(taken);
        self.is_backed_up = taken < offered;
    }

    /// The new size of the buffer, once the path has shown that it is fast.
    #[inline]
    pub fn widen(&mut self) -> Option<usize> {
        (self.taken >= FAST && !replace(&mut self.is_wide, true)).then_some(WIDE_RECEIVE_BUFFER)
    }

    /// Call it each second. The new size of the buffer, if the path has turned slow.
    pub fn tick(&mut self) -> Option<usize> {
        let is_slow = take(&mut self.taken) < FAST && self.is_backed_up;
        (is_slow && take(&mut self.is_wide)).then_some(LOCAL_RECEIVE_BUFFER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_buffer_is_wide_from_a_fast_second_until_a_slow_one() {
        let mut ahead = ReadAhead::default();
        for _ in 0..3 {
            ahead.wrote(FAST, FAST - 1);
            assert_eq!((ahead.widen(), ahead.tick()), (None, None));
        }
        ahead.wrote(FAST + 1, FAST);
        assert_eq!((ahead.widen(), ahead.widen()), (Some(WIDE_RECEIVE_BUFFER), None));
        assert_eq!(ahead.tick(), None, "the path is full, but fast");
        ahead.wrote(8, 8);
        assert_eq!((ahead.tick(), ahead.tick()), (None, None), "the path is idle");
        ahead.wrote(8, 0);
        assert_eq!((ahead.tick(), ahead.tick()), (Some(LOCAL_RECEIVE_BUFFER), None));
        assert_eq!(ahead.widen(), None);
    }
}
