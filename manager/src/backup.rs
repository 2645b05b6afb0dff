//! A manager's backup: its state and its recovery key, in one file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anchor_crypto::Ratchet;
use anchor_protocol::Name;
use anchor_protocol::codec::Undecodable;
use anchor_system::clock;
use anchor_system::files::{self, FileError, Format, Owner, folder_of};
use minicbor::{Decode, Encode};
use serde::Serialize;

use crate::state::LastBackup;
use crate::wrong_path::check_format;
use crate::{Directory, Environment, Manager, ManagerError, Result, State};

pub const BACKUP_FILE: Format = Format {
    magic: b"ANCRBKUP",
    version: 1,
    what: "a manager's backup",
    remedy: "decrypt it first if it is encrypted, or use another backup",
};

/// As much as any key file may hold.
const MAX_STREAM: usize = 256 << 20;

/// Everything that a manager needs to carry on, or to recover, without its directory.
#[derive(Debug, Encode, Decode)]
pub struct Backup {
    #[n(0)]
    pub(crate) state: State,
    /// Absent if the key was offline when the backup was made.
    #[n(1)]
    pub(crate) recovery_key: Option<Ratchet>,
}

/// Why a backup was not written, read or restored.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("there is no backup at {0}")]
    Missing(PathBuf),
    #[error(
        "{0} exists and is not a backup, and was left as it is; choose another path, or `-` for a pipe"
    )]
    NotABackup(PathBuf),
    #[error(
        "{0} is inside the manager's directory, and would be lost with it; choose another path"
    )]
    InsideDirectory(PathBuf),
    #[error("{0} is another manager's backup, and was left as it is; choose another path")]
    WouldReplaceForeign(PathBuf),
    #[error(
        "{0} is newer than this manager's directory, and was left as it is; restore it first, or choose another path"
    )]
    WouldReplaceNewer(PathBuf),
    #[error(
        "{0} holds the manager's recovery key, which a new backup would lack, and was left as it is; if the key is lost, get it back with `anchor manager restore {0}`; if you keep it offline, name it with --manager-key, or back up to another path"
    )]
    WouldLoseRecoveryKey(PathBuf),
    #[error("{0} does not read back as it was written; check the disk, and back up elsewhere")]
    ReadBack(PathBuf),
    #[error("the backup could not be written whole ({0}), so do not keep it")]
    Incomplete(io::Error),
    #[error(
        "{0} belongs to another manager than the backup, and nothing was changed; restore to another path"
    )]
    Foreign(PathBuf),
    #[error(
        "this master key has no manager named {0}; check --recovery-key, and use its newest copy"
    )]
    UnknownToMaster(Name),
    #[error(
        "the backup was made without the manager's recovery key; bring that, and name it with --manager-key"
    )]
    NoRecoveryKey,
}

/// How far the newest backup lags behind the directory. The field names are those of the JSON.
#[derive(Debug, Serialize)]
pub struct BackupStatus {
    /// When the newest backup was made, if any was.
    pub unix_ms: Option<u64>,
    /// Whether a recovery from it would undo a revocation, or could miss devices.
    pub stale: bool,
    pub missing_revocations: usize,
    /// Whether the devices have been given new recovery keys since.
    pub missing_recovery: bool,
}

impl Backup {
    /// Reads a file, or a named pipe.
    pub fn read(path: &Path) -> Result<Self> {
        if fs::metadata(path).is_ok_and(|found| found.file_type().is_fifo()) {
            return Self::read_stream(File::open(path).map_err(FileError::io("read", path))?, path);
        }
        check_format(path, &BACKUP_FILE, |format| format.marks(path))?;
        BACKUP_FILE.read(path)?.ok_or_else(|| BackupError::Missing(path.into()).into())
    }

    /// `name` stands for the stream in errors.
    pub fn read_stream(stream: impl Read, name: &Path) -> Result<Self> {
        let bytes = files::read_secret(stream, MAX_STREAM).map_err(FileError::io("read", name))?;
        check_format(name, &BACKUP_FILE, |format| bytes.starts_with(format.magic))?;
        let Format { what, remedy, .. } = BACKUP_FILE;
        Ok(BACKUP_FILE.parse(&bytes).map_err(|fault| match fault {
            Undecodable::Newer => FileError::Newer(name.into()),
            Undecodable::Malformed => FileError::Damaged { path: name.into(), what, remedy },
        })?)
    }

    pub fn has_recovery_key(&self) -> bool {
        self.recovery_key.is_some()
    }

    /// Whether `state` is the same manager's, at any time. A name is not enough, since the first
    /// manager of most networks is `main`. `key` is the recovery key that goes with `state`.
    pub(crate) fn is_of(&self, state: &State, key: Option<&Ratchet>) -> bool {
        let gives_both =
            |key| self.state.copy_key.comes_from(key) && state.copy_key.comes_from(key);
        self.state.name == state.name
            && (self.state.handle == state.handle
                || self.recovery_key.iter().chain(key).any(gives_both)
                || !self.state.db.enrolments().is_disjoint(&state.db.enrolments()))
    }

    /// Refuses to replace anything but a damaged backup, or one of the same manager that holds
    /// nothing which this lacks.
    fn check_replaces(&self, path: &Path) -> Result<()> {
        match fs::metadata(path) {
            Err(_) => return Ok(()),
            Ok(found) if found.is_file() && found.len() == 0 => return Ok(()),
            Ok(_) if !BACKUP_FILE.marks(path) => {
                return Err(BackupError::NotABackup(path.into()).into());
            }
            Ok(_) => {}
        }
        let earlier: Self = match BACKUP_FILE.read(path) {
            Ok(Some(earlier)) => earlier,
            Ok(None) | Err(FileError::Damaged { .. }) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if !earlier.is_of(&self.state, self.recovery_key.as_ref()) {
            return Err(BackupError::WouldReplaceForeign(path.into()).into());
        }
        if earlier.state.version() > self.state.version()
            || !self.state.db.lacks_revocations_of(&earlier.state.db).is_empty()
            || self.state.db.lacks_records_of(&earlier.state.db)
        {
            return Err(BackupError::WouldReplaceNewer(path.into()).into());
        }
        if earlier.has_recovery_key() && !self.has_recovery_key() {
            return Err(BackupError::WouldLoseRecoveryKey(path.into()).into());
        }
        Ok(())
    }
}

impl Manager<Directory> {
    /// Writes a backup in place of an earlier one, and reads it back. It needs no anchor.
    pub fn back_up(&mut self, path: &Path) -> Result<Backup> {
        let folder = fs::canonicalize(folder_of(path)).map_err(FileError::io("write", path))?;
        if fs::canonicalize(&self.env.location.dir).is_ok_and(|dir| folder.starts_with(dir)) {
            return Err(BackupError::InsideDirectory(path.into()).into());
        }
        let backup = self.new_backup()?;
        backup.check_replaces(path)?;
        let bytes = BACKUP_FILE.to_bytes(&backup);
        let Directory { state_owner, key_owner, .. } = self.env;
        let owns_all = !backup.has_recovery_key() || key_owner == state_owner;
        files::replace_for(if owns_all { state_owner } else { Owner::SELF }, path, &bytes)?;
        if *BACKUP_FILE.to_bytes(&Backup::read(path)?) != *bytes {
            return Err(BackupError::ReadBack(path.into()).into());
        }
        Ok(self.record(backup))
    }

    /// Gives a backup's bytes to `write`, such as a pipe to a program that encrypts them.
    pub fn back_up_to(&mut self, write: impl FnOnce(&[u8]) -> io::Result<()>) -> Result<Backup> {
        let backup = self.new_backup()?;
        write(&BACKUP_FILE.to_bytes(&backup)).map_err(BackupError::Incomplete)?;
        Ok(self.record(backup))
    }

    fn new_backup(&mut self) -> Result<Backup> {
        let recovery_key = match self.recovery_key() {
            Ok(key) => Some(key),
            Err(ManagerError::NoRecoveryKey(_)) => None,
            Err(error) => return Err(error),
        };
        let last_backup = Some(LastBackup {
            unix_ms: clock::unix_ms(),
            revocations: self.roster().revoked.len(),
            generation: self.state.copy_key.generation,
        });
        Ok(Backup {
            state: State { last_backup, agreement: None, ..self.state.clone() },
            recovery_key,
        })
    }

    /// A directory that cannot be written is when a backup is wanted most, so this cannot fail.
    fn record(&mut self, backup: Backup) -> Backup {
        self.state.last_backup = backup.state.last_backup;
        if let Err(error) = self.env.save(&self.state) {
            tracing::warn!("`anchor status` will not know of this backup: {error}");
        }
        backup
    }

    pub fn backup_status(&self) -> BackupStatus {
        let last = self.state.last_backup;
        let backed_up = last.map_or(0, |last| last.revocations);
        let missing_revocations = self.roster().revoked.len().saturating_sub(backed_up);
        let missing_recovery =
            last.is_some_and(|last| last.generation < self.state.copy_key.generation);
        BackupStatus {
            unix_ms: last.map(|last| last.unix_ms),
            stale: missing_revocations > 0 || missing_recovery,
            missing_revocations,
            missing_recovery,
        }
    }
}
