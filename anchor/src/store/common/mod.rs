//! What both back ends use: the state directory's files, the limits of a record, and the errors.

mod error;

use std::collections::BTreeMap;
use std::path::Path;

use anchor_authority::records::{Change, SECRET_PREFIX};
use anchor_crypto::SecretBytes;
use tokio::task::JoinError;

pub use self::error::StoreError;

/// The database of an anchor that is not a replica.
pub(super) const SQLITE_FILE: &str = "anchor.db";

/// A state directory that holds this file is a replica's.
pub(super) const REPLICA_FILE: &str = "replica.key";

/// That file during a migration, so that a second try can tell what the first one wrote to etcd.
pub(super) const UNFINISHED_FILE: &str = "replica.unfinished";

pub(super) const MAX_SECRET_NAME: usize = 64;
pub(super) const MAX_SECRET_VALUE: usize = 448;
const MAX_NAME: usize = 512;
const MAX_VALUE: usize = 64 << 20;

/// The net effect of a commit: each name's new value, or `None` to delete it.
pub(super) type Batch = BTreeMap<String, Option<SecretBytes>>;

/// Whether `dir` is the state directory of an anchor, with either back end.
pub(super) fn holds_state(dir: &Path) -> bool {
    [SQLITE_FILE, REPLICA_FILE].iter().any(|file| dir.join(file).exists())
}

/// Checks the sizes of `changes`, and keeps the last change to each name.
pub(super) fn batch(changes: Vec<Change>) -> Result<Batch, StoreError> {
    let mut batch = Batch::new();
    for change in changes {
        let (name, value) = match change {
            Change::Put(name, value) => (name, Some(value)),
            Change::Delete(name) => (name, None),
        };
        let (max_name, max_value) = if name.starts_with(SECRET_PREFIX) {
            (MAX_SECRET_NAME, MAX_SECRET_VALUE)
        } else {
            (MAX_NAME, MAX_VALUE)
        };
        let len = value.as_deref().map_or(0, <[u8]>::len);
        if name.len() > max_name || len > max_value {
            return Err(StoreError::TooLarge { name, len });
        }
        batch.insert(name, value);
    }
    Ok(batch)
}

/// Runs `work` on a thread that may block.
pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// A task's result. Its panic becomes the caller's.
pub(super) async fn joined<T>(task: Result<T, JoinError>) -> T {
    match task.map_err(JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and drops this task next.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Waits until `slot` holds an error.
pub(super) async fn first_error(
    slot: &tokio::sync::watch::Sender<Option<StoreError>>,
) -> StoreError {
    let mut slot = slot.subscribe();
    loop {
        if let Some(error) = &*slot.borrow_and_update() {
            return error.clone();
        }
        slot.changed().await.expect("the sender is borrowed");
    }
}

pub(super) fn remove_if_present(path: &Path) -> std::io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
