use std::path::PathBuf;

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
}

impl StoreError {
    pub(super) fn io(path: impl Into<PathBuf>, error: &std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull => Self::Full(path.into()),
            _ => Self::Io { path: path.into(), why: error.to_string() },
        }
    }
}
