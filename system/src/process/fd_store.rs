//! Keeping listening sockets open across a restart, in systemd's file descriptor store.
//!
//! A daemon binds its own sockets, and gives systemd a copy of each. Its next process inherits the
//! copies, so a connection that is made in between waits in the backlog and is not refused.
//!
//! Closing a socket would leave systemd's copy listening. So one that is no longer wanted is shut
//! down, which frees its address at once, and makes systemd drop the copy.

use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;
use std::{env, io};

use listenfd::ListenFd;
use socket2::{SockAddr, Socket};

use super::{lock, supervisor};

/// The `FDNAME` of what we store. Any other socket comes from a `.socket` unit of the operator's.
const NAME: &str = "listener";

/// The inherited sockets that no listener has taken yet.
static UNCLAIMED: Mutex<Vec<Inherited>> = Mutex::new(Vec::new());

struct Inherited {
    socket: Socket,
    address: SockAddr,
    is_ours: bool,
}

/// Collects the sockets that this process was started with. It changes the environment, so call it
/// while there is one thread.
pub(crate) fn inherit() {
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut passed = ListenFd::from_env();
    for index in 0..passed.len() {
        let fd = match passed.take_tcp_listener(index) {
            Ok(tcp) => tcp.map(OwnedFd::from),
            Err(_) => passed.take_unix_listener(index).ok().flatten().map(OwnedFd::from),
        };
        if let Some(socket) = fd.map(Socket::from)
            && socket.is_listener().unwrap_or(false)
            && let Ok(address) = socket.local_addr()
        {
            let is_ours = names.split(':').nth(index) == Some(NAME);
            lock(&UNCLAIMED).push(Inherited { socket, address, is_ours });
        }
    }
}

/// Stops listening on the unclaimed sockets whose address is `unwanted`.
pub(crate) fn release(unwanted: impl Fn(&SockAddr) -> bool) {
    for inherited in lock(&UNCLAIMED).extract_if(.., |inherited| unwanted(&inherited.address)) {
        if inherited.is_ours {
            let _ = inherited.socket.shutdown(Shutdown::Both);
        }
    }
}

/// Our hold on a listening socket that systemd may hold too. Dropping it stops the listening,
/// unless the daemon was asked to stop: then systemd knows whether another process will follow.
pub(crate) struct Registration {
    socket: Socket,
    /// Whether it was bound by this daemon, now or in an earlier process.
    is_ours: bool,
    is_stored: bool,
}

impl Registration {
    /// Takes over the inherited socket whose address is `wanted`, if there is one.
    pub(crate) fn claim(wanted: impl Fn(&SockAddr) -> bool) -> Option<Self> {
        let mut unclaimed = lock(&UNCLAIMED);
        let index = unclaimed.iter().position(|inherited| wanted(&inherited.address))?;
        let Inherited { socket, is_ours, .. } = unclaimed.swap_remove(index);
        Some(Self { socket, is_ours, is_stored: is_ours })
    }

    /// Gives systemd a copy of a new listening socket. Does nothing under another supervisor.
    pub(crate) fn store(socket: Socket) -> Self {
        let message = format!("FDSTORE=1\nFDNAME={NAME}");
        let is_stored = supervisor::notify_with(&message, &[socket.as_fd()]);
        Self { socket, is_ours: true, is_stored }
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// A copy of the socket, for the runtime to accept from.
    pub(crate) fn nonblocking<Listener: From<Socket>>(&self) -> io::Result<Listener> {
        self.socket.set_nonblocking(true)?;
        Ok(self.socket.try_clone()?.into())
    }

    /// Whether the socket will go on listening if this is dropped now.
    pub(crate) fn outlives_us(&self) -> bool {
        !self.is_ours || self.is_stored && supervisor::is_stopping()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if !self.outlives_us() {
            let _ = self.socket.shutdown(Shutdown::Both);
        }
    }
}
