//! A daemon's control socket, in its state directory. Whoever may enter that directory owns the
//! daemon's keys already, so file permissions are the whole of its access control.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_protocol::codec::{Value, decode, encode};
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};

use crate::files::{FileError, read_secret};
use crate::net::accept_failed;

const NAME: &str = "control.sock";
const MAX_REQUEST: usize = 64 * 1024;
const MAX_REPLY: usize = 16 << 20;
/// A command sends its request at once, and others wait behind one that does not.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

/// The listening end of the control socket. Dropping it removes the socket's file.
pub struct ControlSocket {
    listener: Option<UnixListener>,
    path: PathBuf,
}

impl ControlSocket {
    /// The caller holds the directory's lock, so a socket that is there already is stale.
    /// A full or read-only disk must stop no daemon, so a failure is only logged.
    pub fn bind(dir: &Path) -> Self {
        let path = dir.join(NAME);
        let _ = fs::remove_file(&path);
        let listener = by_short_path(dir, UnixListener::bind)
            .and_then(|listener| {
                fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).map(|()| listener)
            })
            .map_err(FileError::io("listen on", &path))
            .inspect_err(|error| {
                tracing::warn!("commands on this host cannot reach the daemon: {error}")
            });
        Self { listener: listener.ok(), path }
    }

    /// Answers one request at a time, for ever.
    pub async fn serve<Request: Value, Reply: Value, Answer: Future<Output = Reply>>(
        &self,
        answer: impl Fn(Request) -> Answer,
    ) {
        let Some(listener) = &self.listener else { return std::future::pending().await };
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    accept_failed(&error).await;
                    continue;
                }
            };
            if let Ok((mut stream, bytes)) = read_request(stream).await
                && let Ok(request) = decode(&bytes)
            {
                let reply = encode(&answer(request).await);
                let _ = tokio::time::timeout(REPLY_TIMEOUT, stream.write_all(&reply)).await;
            }
        }
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn read_request(stream: UnixStream) -> io::Result<(UnixStream, SecretBytes)> {
    // The socket is open to all between its creation and its change of mode.
    let caller = stream.peer_cred()?.uid();
    if caller != 0 && caller != rustix::process::geteuid().as_raw() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let stream = stream.into_std()?;
    let read = tokio::task::spawn_blocking(move || {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        let bytes = read_secret(&stream, MAX_REQUEST)?;
        stream.set_nonblocking(true)?;
        Ok((UnixStream::from_std(stream)?, bytes))
    });
    read.await?
}

/// Puts one request to the daemon that runs on `dir`.
pub fn call<Reply: Value>(dir: &Path, request: &impl Value) -> io::Result<Reply> {
    let mut stream = by_short_path(dir, std::os::unix::net::UnixStream::connect)?;
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
    stream.write_all(&encode(request))?;
    stream.shutdown(std::net::Shutdown::Write)?;
    let reply = read_secret(stream, MAX_REPLY)?;
    decode(&reply).map_err(|_| io::Error::other("the daemon did not understand the request"))
}

/// A socket's path must fit 107 bytes, and a state directory's need not.
fn by_short_path<T>(dir: &Path, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let path = dir.join(NAME);
    if path.as_os_str().len() < 100 {
        return open(path);
    }
    let dir = File::open(dir)?;
    open(format!("/proc/self/fd/{}/{NAME}", dir.as_raw_fd()).into())
}
