//! A sidecar's state directory.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use anchor_crypto::{Digest, Label, digest};
use anchor_device::SaveOutcome;
use anchor_device::stored::{Snapshot, StoredAssociations};
use anchor_protocol::Handle;
use anchor_protocol::identity::DeviceState;
use anchor_system::files::{self, DirLock, FileError, Format, Owner, create_private_dir};
use anchor_system::lock;

/// How long a sidecar that is being replaced has to let go of the directory.
const LOCK_WAIT: Duration = Duration::from_millis(500);

pub const STATE_FILE: Format = Format {
    magic: b"ANCRSIDE",
    version: 1,
    what: "a sidecar's state",
    remedy: "restore any earlier copy of it, or get a token with `anchor device reissue` and start with --join and --rejoin",
};

pub const ASSOCIATIONS_FILE: Format = Format {
    magic: b"ANCRASSO",
    version: 1,
    what: "a sidecar's associations",
    remedy: "the sidecar makes new ones through the anchor",
};

const STATE_NAME: &str = "sidecar.state";
const ASSOCIATIONS_NAME: &str = "associations";
pub(crate) const ISSUER_NAME: &str = "issuer.key";

/// Reads the state without disturbing a sidecar that runs on it.
pub fn read(dir: &Path) -> Result<DeviceState, FileError> {
    Ok(STATE_FILE.read(&dir.join(STATE_NAME))?.unwrap_or_default())
}

/// Undoes a platform's widening of the key files' modes.
pub fn make_private(dir: &Path) {
    files::take_back_from_group(dir, &[STATE_NAME, ASSOCIATIONS_NAME, ISSUER_NAME]);
}

/// The directory, for this process alone.
pub struct StateDir {
    pub dir: PathBuf,
    /// Spares most writes the state file, since only the associations have moved.
    last_state: Mutex<Option<Digest>>,
    /// The token that made the identity on disk.
    token: Mutex<Option<Handle>>,
    owner: Owner,
    _lock: DirLock,
}

impl StateDir {
    pub fn open(dir: &Path) -> Result<Self, FileError> {
        create_private_dir(dir)?;
        make_private(dir);
        Ok(Self {
            dir: dir.into(),
            last_state: Mutex::default(),
            token: Mutex::default(),
            owner: Owner::of(&dir.join(STATE_NAME)),
            _lock: DirLock::take(dir, LOCK_WAIT)?,
        })
    }

    /// A damaged state gives way only to a token that replaces it.
    pub fn read_state(&self, rejoin: bool) -> Result<DeviceState, FileError> {
        let state: DeviceState = match STATE_FILE.read_for(self.owner, &self.dir.join(STATE_NAME)) {
            Err(FileError::Damaged { .. }) if rejoin => DeviceState::default(),
            state => state?.unwrap_or_default(),
        };
        *lock(&self.token) = state.identity.as_ref().map(|identity| identity.token);
        Ok(state)
    }

    /// The anchor can make them again, so only a file that is open to others stops the start.
    pub fn read_associations(&self) -> Result<Option<StoredAssociations>, FileError> {
        match ASSOCIATIONS_FILE.read_for(self.owner, &self.dir.join(ASSOCIATIONS_NAME)) {
            read @ (Ok(_) | Err(FileError::Exposed { .. })) => read,
            Err(error) => {
                tracing::warn!("starting with no association: {error}");
                Ok(None)
            }
        }
    }

    /// Returns how it went, and the first error.
    pub fn write(&self, snapshot: &Snapshot) -> (SaveOutcome, Option<FileError>) {
        let path = self.dir.join(ASSOCIATIONS_NAME);
        let associations = match &snapshot.associations {
            // A join that may yet fail leaves the earlier identity whole.
            None if snapshot.state.claim.is_some() => Ok(()),
            None => remove(&path),
            Some(associations) => ASSOCIATIONS_FILE.write_for(self.owner, &path, associations),
        };
        // Removing needs no space, so even a full disk keeps no ended association or used key.
        let is_outdated = associations.is_err() && remove(&path).is_err();
        // The state never gets ahead of associations that are left: see `link_epoch`.
        let error = if is_outdated {
            associations
        } else {
            associations.and(self.write_state(&snapshot.state))
        }
        .err();
        let outcome = match &error {
            None => SaveOutcome::Written,
            Some(_) if is_outdated => SaveOutcome::Failed,
            Some(_) => SaveOutcome::Incomplete,
        };
        (outcome, error)
    }

    fn write_state(&self, state: &DeviceState) -> Result<(), FileError> {
        let bytes = STATE_FILE.to_bytes(state);
        let sum = Some(digest(Label::FileChecksum, &[&bytes]));
        let mut last = lock(&self.last_state);
        if *last != sum {
            *last = None;
            self.retire_issuer(state)?;
            files::replace_for(self.owner, &self.dir.join(STATE_NAME), &bytes)?;
            *last = sum;
        }
        Ok(())
    }

    /// A new token is the cure for a copied state, so no key of that state may outlive its use.
    fn retire_issuer(&self, state: &DeviceState) -> Result<(), FileError> {
        let Some(identity) = &state.identity else { return Ok(()) };
        let (mut token, path) = (lock(&self.token), self.dir.join(ISSUER_NAME));
        if *token != Some(identity.token) && path.exists() {
            remove(&path)?;
            tracing::warn!(
                "a new identity gets a new {ISSUER_NAME}. Once the sidecar runs, run `anchor tls export` again: until then its server refuses it, and still trusts any copy of the old key"
            );
        }
        *token = Some(identity.token);
        Ok(())
    }
}

/// Removes the file for good, if there is one.
fn remove(path: &Path) -> Result<(), FileError> {
    if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        return Ok(());
    }
    let removed = std::fs::remove_file(path);
    let synced = removed.and_then(|()| std::fs::File::open(files::folder_of(path))?.sync_all());
    synced.map_err(FileError::io("remove", path))
}
