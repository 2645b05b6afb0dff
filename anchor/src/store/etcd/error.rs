//! The errors of the `anchor replica` commands.

use std::path::PathBuf;

use anchor_protocol::Address;
use anchor_system::files::FileError;
use anchor_system::orders::SendError;

use crate::store::common::StoreError;

/// Why an `anchor replica` command failed.
#[derive(Debug, thiserror::Error)]
pub enum ReplicaError {
    #[error("{text:?} is not an etcd endpoint: {why}")]
    Endpoint { text: String, why: String },
    #[error("TLS to etcd needs the certificate of the authority that signed etcd's; add --etcd-ca")]
    NoAuthority,
    #[error("cannot use {path}: {why}")]
    File { path: PathBuf, why: String },
    #[error(
        "{0:?} will not do as a prefix in etcd; use up to 100 letters, digits and `/._-`, as in \
         /anchor"
    )]
    Prefix(String),
    #[error(
        "{0} is not a replica; move it to etcd with `anchor replica migrate`, or check --state"
    )]
    NotAReplica(PathBuf),
    #[error("{0} is a replica already; add more with `anchor replica add`")]
    AlreadyAReplica(PathBuf),
    #[error(
        "etcd already holds something under {0}/, and nothing was changed; choose another \
         --etcd-prefix, or join that deployment with `anchor replica join`"
    )]
    Occupied(String),
    #[error("say which of the anchor's addresses ({}) is this host's, with --address", list(.0))]
    WhichAddress(Vec<Address>),
    #[error(
        "this is not a replica's token, which is `anchor-replica1-` and 64 hexadecimal digits; use \
         what `anchor replica add` printed"
    )]
    NotAToken,
    #[error(
        "etcd holds no invitation for this token under {0}: it is mistyped, used, or over an hour \
         old; check --etcd-prefix, or get another from `anchor replica add`"
    )]
    NoInvitation(String),
    #[error("{0} is the anchor that serves; run this command on its host")]
    ServesElsewhere(String),
    #[error("{0} is this replica's own address; give the new one's")]
    OwnAddress(Address),
    #[error(transparent)]
    Order(#[from] SendError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<FileError> for ReplicaError {
    fn from(error: FileError) -> Self {
        Self::Store(error.into())
    }
}

fn list(addresses: &[Address]) -> String {
    addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(", ")
}
