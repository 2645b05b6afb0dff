//! A sidecar's state directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::identity::DeviceState;
use anchor_system::files::{DirLock, FileError, Format, create_private_dir};
use anchor_system::lock;
use tokio::sync::oneshot;

use crate::node::Node;

const RETRY: Duration = Duration::from_secs(1);

pub const STATE_FILE: Format = Format {
    magic: b"ANCRSIDE",
    version: 1,
    what: "a sidecar's state",
    remedy: "restore any earlier copy of it, or get a token with `anchor device reissue` and start with --join and --rejoin",
};

fn path_in(dir: &Path) -> PathBuf {
    dir.join("sidecar.state")
}

/// Reads the state without disturbing a sidecar that runs on it.
pub fn read(dir: &Path) -> Result<DeviceState, FileError> {
    Ok(STATE_FILE.read(&path_in(dir))?.unwrap_or_default())
}

/// The directory, for this process alone.
pub(crate) struct StateDir {
    pub dir: PathBuf,
    _lock: DirLock,
}

impl StateDir {
    pub fn open(dir: &Path) -> Result<Self, FileError> {
        create_private_dir(dir)?;
        Ok(Self { dir: dir.into(), _lock: DirLock::take(dir, Duration::from_millis(500))? })
    }

    pub fn write(&self, state: &DeviceState) -> Result<(), FileError> {
        STATE_FILE.write(&path_in(&self.dir), state)
    }

    /// Writes the identity whenever it has moved on. That only erases old keys: either end can
    /// catch up, so a full disk stops nothing.
    pub async fn keep_saved(self, node: Arc<Node>, mut stop: oneshot::Receiver<()>) {
        let (dir, writable) = (Arc::new(self), &node.metrics.state_writable);
        loop {
            let failing = writable.get() == 0;
            tokio::select! {
                biased;
                () = node.unsaved.notified() => {}
                _ = &mut stop => return,
                () = tokio::time::sleep(RETRY), if failing => {}
            }
            let (dir, state) = (
                dir.clone(),
                DeviceState { identity: Some(lock(&node.identity).clone()), claim: None },
            );
            let Ok(written) = tokio::task::spawn_blocking(move || dir.write(&state)).await else {
                return;
            };
            match &written {
                Err(error) if !failing => {
                    tracing::warn!("an old key stays on disk until this is mended: {error}")
                }
                Ok(()) if failing => tracing::info!("the state is saved again"),
                _ => {}
            }
            writable.set(written.is_ok().into());
        }
    }
}
