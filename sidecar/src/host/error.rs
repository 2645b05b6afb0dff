//! Why a sidecar could not start.

use std::path::PathBuf;

use anchor_crypto::NoSystemRandomness;
use anchor_protocol::token::BadToken;
use anchor_protocol::{Address, BadService, Explained, Kind, Refusal, ServiceName};
use anchor_system::daemon::StartError;
use anchor_system::files::FileError;
use anchor_system::net::ListenError;

/// Why a sidecar could not start, or could not join.
#[derive(Debug, thiserror::Error)]
pub enum SidecarError {
    #[error(
        "{0} holds no identity yet; give --join with the token that `anchor device add` printed"
    )]
    NotJoined(PathBuf),
    #[error(
        "{0} holds no key for certificates; start the sidecar with --identify SERVICE=tls first, or name its directory with --state"
    )]
    NoIssuer(PathBuf),
    #[error("{state} already holds the identity of {name}; to replace it, give --rejoin")]
    AlreadyJoined { state: PathBuf, name: anchor_protocol::Name },
    #[error("{0}: {1}")]
    Token(PathBuf, BadToken),
    #[error("this {what} is a {found}'s; run `anchor sidecar {found}` with it, or use a {}'s", .found.peer())]
    WrongKind { what: &'static str, found: Kind },
    #[error("cannot join through {0}: {1}")]
    Join(Address, Refusal),
    #[error(
        "{0} is not on this host's loopback, so its traffic would cross a network unprotected; use 127.0.0.1, [::1] or unix:PATH, or give --allow-remote-plain (for a hardware switch, --allow-from with its address)"
    )]
    RemotePlain(Address),
    #[error("the service {0} {1}")]
    Service(ServiceName, String),
    #[error(transparent)]
    Services(#[from] BadService),
    #[error("cannot resolve {0}: {1}")]
    Resolve(Address, std::io::Error),
    /// Not a fault of usage, so that systemd tries again: at a boot the interface may come late.
    #[error(transparent)]
    Interface(Explained),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Start(#[from] StartError),
}

impl From<NoSystemRandomness> for SidecarError {
    fn from(error: NoSystemRandomness) -> Self {
        Self::Start(error.into())
    }
}
