//! The files that a server needs to accept the TLS leg.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anchor_crypto::system_key;
use anchor_system::files::{self, FileError};
use rustix::fs::{Mode, OFlags};

use super::Issuer;
use super::certificate::{Purpose, Subject, issue, pem, private_key};
use crate::host::error::SidecarError;

/// Where [`export()`] left the files.
pub struct Exported {
    /// The authority's certificate, which is no secret.
    pub authority: PathBuf,
    /// A key and a certificate, for a server that has none. They open nothing else.
    pub server: PathBuf,
    /// Whether the folder had another authority's certificate.
    pub replaces: bool,
}

/// Writes the files for the sidecar that runs on `state`. They go to the owner of `folder`, since the
/// server may run as any user. Doing it again changes nothing.
pub fn export(state: &Path, folder: &Path) -> Result<Exported, SidecarError> {
    let issuer = Issuer::read(state)?.ok_or_else(|| SidecarError::NoIssuer(state.into()))?;
    let made = DirBuilder::new().recursive(true).mode(0o755).create(folder);
    made.map_err(FileError::io("create", folder))?;
    let authority = issue(&issuer.subject(), &issuer.subject(), Purpose::Authority);
    let (certificate, path) = (pem("CERTIFICATE", &authority), folder.join("ca.pem"));
    let replaces = path.is_file() && fs::read(&path).is_ok_and(|old| old != *certificate);
    let exported = Exported { authority: path, server: folder.join("server.pem"), replaces };
    files::replace(&exported.authority, &certificate)?;
    if !exported.server.exists() {
        let server = Subject { name: "ANCHOR local server", seed: &system_key()? };
        let mut both = pem("PRIVATE KEY", &private_key(server.seed));
        both.extend(&pem("CERTIFICATE", &issue(&server, &server, Purpose::Server)));
        files::replace(&exported.server, &both)?;
    }
    for (path, mode) in [(&exported.authority, 0o644), (&exported.server, 0o600)] {
        hand_over(path, folder, mode).map_err(FileError::io("set the owner of", path))?;
    }
    Ok(exported)
}

/// The folder's owner could put a link in the file's place, and root must not follow it.
fn hand_over(path: &Path, folder: &Path, mode: u32) -> io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.nlink() > 1 {
        return Err(io::Error::other("it is not a file of its own; remove it"));
    }
    fchown(&file, Some(fs::metadata(folder)?.uid()), None)?;
    file.set_permissions(Permissions::from_mode(mode))
}
