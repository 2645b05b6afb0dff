//! Where a manager's files are, and whose turn it is to use them.

use std::path::PathBuf;

use anchor_crypto::Ratchet;
use anchor_system::files::{DirLock, FileError};

use crate::{RECOVERY_KEY_FILE, RecoveryKey, timing};

/// Where a manager's files are.
#[derive(Clone, Debug)]
pub struct Location {
    pub dir: PathBuf,
    /// Where the recovery key is, if not in the directory.
    pub recovery_key: Option<PathBuf>,
}

impl Location {
    pub fn state_path(&self) -> PathBuf {
        self.dir.join("manager.state")
    }

    pub fn recovery_key_path(&self) -> PathBuf {
        self.recovery_key.clone().unwrap_or_else(|| self.dir.join("recovery.key"))
    }

    /// Waits for this command's turn at the directory.
    pub(crate) fn lock(&self) -> Result<DirLock, FileError> {
        match DirLock::take(&self.dir, timing::QUIET_LOCK) {
            Err(FileError::InUse(_)) => {
                tracing::info!("waiting for another command that uses {}", self.dir.display());
                DirLock::take(&self.dir, timing::LOCK)
            }
            taken => taken,
        }
    }

    pub(crate) fn read_recovery_key(&self) -> Result<Option<Ratchet>, FileError> {
        Ok(RECOVERY_KEY_FILE.read(&self.recovery_key_path())?.map(|RecoveryKey(key)| key))
    }
}
