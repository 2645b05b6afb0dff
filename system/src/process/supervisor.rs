//! Talking to whatever started the daemon: systemd's notifications, and signals.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, future, io, process};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::signal::unix::{SignalKind, signal};

use super::fd_store;

static STOPPING: AtomicBool = AtomicBool::new(false);

/// Tells systemd that the daemon is listening. Call it once every listener is bound: it closes the
/// inherited sockets that none has taken over.
pub fn ready() {
    fd_store::release(|_| true);
    notify("READY=1");
}

/// Tells systemd that the daemon has been asked to stop.
pub fn stopping() {
    STOPPING.store(true, Ordering::SeqCst);
    notify("STOPPING=1");
}

pub(crate) fn is_stopping() -> bool {
    STOPPING.load(Ordering::SeqCst)
}

/// Tells systemd, for as long as it is polled, that the runtime is not stuck. Never returns.
pub async fn watchdog() {
    let [timeout, owner] = ["WATCHDOG_USEC", "WATCHDOG_PID"].map(|name| env::var(name).ok());
    let Some(period) = watchdog_period(timeout.as_deref(), owner.as_deref()) else {
        return future::pending().await;
    };
    loop {
        notify("WATCHDOG=1");
        tokio::time::sleep(period).await;
    }
}

/// Completes on SIGTERM or SIGINT. The handlers are in place on return, so call this, inside a
/// runtime, before [`ready`].
pub fn shutdown() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A third of the timeout, so that one lost notification is survived.
fn watchdog_period(microseconds: Option<&str>, owner: Option<&str>) -> Option<Duration> {
    let ours = owner.is_none_or(|pid| pid.parse() == Ok(process::id()));
    let microseconds: u64 = microseconds?.parse().ok()?;
    (ours && microseconds > 0).then(|| Duration::from_micros(microseconds) / 3)
}

fn notify(state: &str) {
    notify_with(state, &[]);
}

/// Sends `state` with copies of `fds`. Returns whether there is a service manager that took it.
pub(crate) fn notify_with(state: &str, fds: &[BorrowedFd<'_>]) -> bool {
    env::var_os("NOTIFY_SOCKET").is_some_and(|socket| {
        send(&socket, state, fds)
            .inspect_err(|error| tracing::warn!(%error, state, "cannot notify the service manager"))
            .is_ok()
    })
}

fn send(socket: &OsStr, state: &str, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(Duration::from_secs(1)))?;
    sender.connect_addr(&address)?;
    let rights = SendAncillaryMessage::ScmRights(fds);
    let mut space = vec![MaybeUninit::uninit(); rights.size()];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !ancillary.push(rights) {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    sendmsg(&sender, &[IoSlice::new(state.as_bytes())], &mut ancillary, SendFlags::empty())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use rustix::process::{Signal, getpid, kill_process};

    use super::*;

    #[test]
    fn notifications_reach_a_path_or_an_abstract_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify").display().to_string();
        let by_name = SocketAddr::from_abstract_name(&path).unwrap();
        for (receiver, spelling) in [
            (UnixDatagram::bind(&path).unwrap(), path.clone()),
            (UnixDatagram::bind_addr(&by_name).unwrap(), format!("@{path}")),
        ] {
            send(spelling.as_ref(), "READY=1", &[]).unwrap();
            let mut buffer = [0; 16];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], b"READY=1");
        }
    }

    #[test]
    fn the_watchdog_runs_only_when_asked_of_this_process() {
        let us = process::id().to_string();
        let period = Some(Duration::from_secs(10));
        assert_eq!(watchdog_period(Some("30000000"), None), period);
        assert_eq!(watchdog_period(Some("30000000"), Some(&us)), period);
        assert_eq!(watchdog_period(Some("30000000"), Some("0")), None);
        assert_eq!(watchdog_period(Some("0"), None), None);
        assert_eq!(watchdog_period(None, None), None);
    }

    #[tokio::test]
    async fn a_signal_before_the_first_poll_is_not_lost() {
        for signal in [Signal::TERM, Signal::INT] {
            let stopped = shutdown().unwrap();
            kill_process(getpid(), signal).unwrap();
            tokio::time::timeout(Duration::from_secs(30), stopped).await.unwrap();
        }
    }
}
