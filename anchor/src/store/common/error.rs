use std::path::PathBuf;
use std::sync::Arc;

use anchor_authority::records::LoadError;
use anchor_crypto::NoSystemRandomness;
use anchor_system::files::FileError;

/// Why the state could not be read or written, with what to do about it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0} holds no anchor's state; check --state, or make one with `anchor init`")]
    Missing(PathBuf),
    #[error("{0} already holds an anchor's state; choose another directory")]
    Exists(PathBuf),
    #[error(
        "{place} is damaged ({why}) and was left as it is; make a new state in another \
         directory with `anchor recover`"
    )]
    Damaged { place: String, why: String },
    #[error(
        "{place} has format {format}, from a newer release; upgrade anchor on this host to open it"
    )]
    Newer { place: String, format: u32 },
    #[error("other users have access to {path} (mode {mode:04o}); run `chmod 600 {path}`")]
    Exposed { path: PathBuf, mode: u32 },
    #[error("the disk that holds {0} is full, and nothing was changed; make room and try again")]
    Full(PathBuf),
    #[error("cannot use {path}: {why}; check its disk and its owner")]
    Io { path: PathBuf, why: String },
    #[error("the record {name:?}, of {len} bytes, is too large to store")]
    TooLarge { name: String, len: usize },
    #[error(
        "{0} is a replica's state, and this anchor was built without etcd; install the package, or \
         build with `--features etcd`"
    )]
    NoEtcd(PathBuf),
    #[error(
        "etcd has no quorum, is out of reach, or refuses this anchor ({0}); check its members, and \
         the --etcd options that this replica was given"
    )]
    EtcdUnavailable(String),
    #[error("cannot use TLS with {0}")]
    EtcdTls(String),
    #[error(
        "etcd's database is full; run `etcdctl compact`, `defrag` and `alarm disarm`, and give \
         etcd --auto-compaction-retention"
    )]
    EtcdFull,
    #[error("this anchor has lost its place in etcd's election")]
    Deposed,
    #[error(
        "etcd holds no anchor's state under {0}; if the cluster has moved, run `anchor replica \
         set`; if its data is lost, `anchor recover`"
    )]
    Vacant(String),
    #[error(
        "this replica's cluster key does not open the state under {0} in etcd, which was changed \
         or is another deployment's; join again, or run `anchor recover`"
    )]
    WrongKey(String),
    #[error(
        "the state under {0} in etcd is older than this replica's cluster key, so etcd was \
         restored or its data replaced; run `anchor recover`, and migrate the new state"
    )]
    RolledBack(String),
    #[error(
        "the state under {0} in etcd has gone back to before what this anchor saw; run `anchor \
         recover`, or restart this anchor to accept the loss"
    )]
    Rewound(String),
    #[error(transparent)]
    File(Arc<FileError>),
    #[error(transparent)]
    Randomness(Arc<NoSystemRandomness>),
}

impl From<LoadError> for StoreError {
    fn from(error: LoadError) -> Self {
        match error {
            LoadError::Damaged { name, why } => {
                Self::Damaged { place: format!("the anchor's record {name:?}"), why }
            }
            LoadError::Newer(format) => Self::Newer { place: "the anchor's state".into(), format },
        }
    }
}

impl From<FileError> for StoreError {
    fn from(error: FileError) -> Self {
        Self::File(Arc::new(error))
    }
}

impl From<NoSystemRandomness> for StoreError {
    fn from(error: NoSystemRandomness) -> Self {
        Self::Randomness(Arc::new(error))
    }
}

impl StoreError {
    pub(crate) fn io(path: impl Into<PathBuf>, error: &std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull => Self::Full(path.into()),
            _ => Self::Io { path: path.into(), why: error.to_string() },
        }
    }
}
