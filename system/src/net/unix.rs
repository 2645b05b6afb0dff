//! Listening on a Unix socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};

use socket2::SockAddr;
use tokio::net::{UnixListener, UnixStream};

use super::accept_failed;
use crate::process::fd_store::{self, Registration};

/// A Unix socket for this user and its group, whose file lasts for as long as it listens.
pub struct PathListener {
    listener: UnixListener,
    path: PathBuf,
    registration: Registration,
}

impl PathListener {
    /// Takes over an inherited socket at `path`, or else replaces one that nobody listens on.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let is_here = |address: &SockAddr| address.as_pathname() == Some(path);
        let exists = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if !exists {
            // Its folder may have been emptied meanwhile, and then nobody can reach it.
            fd_store::release(is_here);
        }
        let registration = match Registration::claim(is_here) {
            Some(inherited) => inherited,
            None => {
                let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
                if exists && net::UnixStream::connect(path).is_err_and(refused) {
                    fs::remove_file(path)?;
                }
                let listener = net::UnixListener::bind(path).map_err(with_cure)?;
                fs::set_permissions(path, Permissions::from_mode(0o660))?;
                Registration::store(listener.into())
            }
        };
        let listener = UnixListener::from_std(registration.nonblocking()?)?;
        Ok(Self { listener, path: path.into(), registration })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Cancel-safe.
    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(error) => accept_failed(&error).await,
            }
        }
    }
}

fn with_cure(error: io::Error) -> io::Error {
    use io::ErrorKind::{NotFound, PermissionDenied, ReadOnlyFilesystem};
    match error.kind() {
        kind @ (NotFound | PermissionDenied | ReadOnlyFilesystem) => io::Error::new(
            kind,
            format!(
                "{error}; choose a folder that this user may write, which for anchor-switch.service is /var/run/openvswitch/anchor"
            ),
        ),
        _ => error,
    }
}

impl Drop for PathListener {
    fn drop(&mut self) {
        if !self.registration.outlives_us() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
