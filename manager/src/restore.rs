//! Putting a backup back. A restore only adds: it keeps every revocation that the backup, the
//! directory or the anchor knows of, and never takes a directory back in time.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anchor_crypto::Ratchet;
use anchor_protocol::{MAX_ADDRESSES, Name, known_addresses};
use anchor_system::files::{FileError, Owner, create_private_dir};

use crate::state_files::{StateFiles, parts_in, read_devices};
use crate::{
    Backup, BackupError, Environment, Location, Manager, RECOVERY_KEY_FILE, RecoveryKey, Result,
    RosterDb, State,
};

/// What a restore found in the directory.
#[derive(Debug)]
pub struct Restored {
    /// Whether the directory's roster was newer than the backup's, and was kept.
    pub kept_newer: bool,
    /// Whether the recovery key is now in its place.
    pub has_recovery_key: bool,
}

impl Backup {
    /// Restores into a directory that is missing, damaged, or the same manager's. Safe to repeat.
    pub fn restore(&self, location: &Location) -> Result<Restored> {
        location.check_no_daemon()?;
        create_private_dir(&location.dir)?;
        let _lock = location.lock()?;
        let state_path = location.state_path();
        let key_path = location.recovery_key_path();
        let owner = Owner::of(&state_path);
        let present = unless_damaged(StateFiles::read(location, owner))?.map(|(state, _)| state);
        let remnant = if present.is_none() { remnant(location, owner)? } else { None };
        let parts = if present.is_none() { sound_parts(location, owner)? } else { Vec::new() };
        let present_key = match &location.recovery_key {
            // A path given by mistake may be some other key's, which is not ours to move.
            Some(_) => location.read_recovery_key()?,
            None => unless_damaged(location.read_recovery_key())?,
        };
        if present.iter().chain(&remnant).any(|state| !self.is_of(state, present_key.as_ref()))
            || (remnant.is_none() && !parts.iter().all(|part| self.may_own(part)))
        {
            return Err(BackupError::Foreign(location.dir.clone()).into());
        }

        let kept_newer =
            present.as_ref().is_some_and(|state| state.version() > self.state.version());
        if present.is_none() {
            set_aside(&state_path)?;
            parts_in(&location.dir).try_for_each(|part| set_aside(&part))?;
        }
        let mut state =
            present.map_or_else(|| self.state.clone(), |present| merge(present, &self.state));
        for other in remnant.iter().map(|remnant| &remnant.db).chain(&parts) {
            state.db.take_revocations(other);
            state.agreement = None;
        }
        let is_usable = |key: &&Ratchet| state.copy_key.comes_from(key);
        let mut has_recovery_key = present_key.as_ref().is_some_and(|key| is_usable(&key));
        if let Some(key) =
            self.recovery_key.as_ref().filter(is_usable).filter(|_| !has_recovery_key)
        {
            match &present_key {
                // A later generation of the same key, which the backup's gives again.
                Some(later) if key.key_at(later.epoch()) == Some(later.key()) => {}
                Some(_) => return Err(BackupError::Foreign(key_path).into()),
                None => set_aside(&key_path)?,
            }
            let mut key = key.clone();
            key.advance_to(state.copy_key.generation);
            RECOVERY_KEY_FILE.write_for(owner, &key_path, &RecoveryKey(key))?;
            has_recovery_key = true;
        }
        StateFiles::new(owner).write(location, &state)?;
        Ok(Restored { kept_newer, has_recovery_key })
    }

    /// A part has no name and no key. But a manager forgets no enrolment, so any two of its rosters
    /// share some, unless one is from before the first.
    fn may_own(&self, part: &RosterDb) -> bool {
        let enrolments = self.state.db.enrolments();
        enrolments.is_empty() || !enrolments.is_disjoint(&part.enrolments())
    }
}

impl<E: Environment> Manager<E> {
    /// Takes up the changes that the anchor has stored since `backup`, without sending it any.
    /// Returns the names that have been revoked since, and not enrolled again.
    pub fn finish_restore(&mut self, backup: &Backup) -> Result<Vec<Name>> {
        self.catch_up()?;
        self.next_serial()?;
        self.env.save(&self.state)?;
        let enrolled: BTreeSet<_> =
            self.roster().devices.iter().map(|it| it.name.folded()).collect();
        let revoked: BTreeSet<_> =
            backup.state.db.lacks_revocations_of(&self.state.db).into_iter().collect();
        Ok(revoked.into_iter().filter(|name| !enrolled.contains(&name.folded())).collect())
    }
}

/// The newer of two states of one manager, with the other's revocations and addresses.
fn merge(present: State, backup: &State) -> State {
    let is_reset = present.db.roster.serial == 0;
    let mut both_anchors = known_addresses::distinct(present.anchors.iter().chain(&backup.anchors));
    both_anchors.truncate(MAX_ADDRESSES);
    let (mut newer, other) = if present.version() >= backup.version() {
        (present, backup.clone())
    } else {
        (backup.clone(), present)
    };
    if is_reset && newer.db.roster.serial > 0 {
        // `manager reset` has just made the directory, and the backup's link key works no more.
        newer.handle = other.handle;
        newer.link = other.link;
    }
    if is_reset {
        // Either may be out of date: a reset can take its addresses from the master key.
        newer.set_anchors(both_anchors);
    }
    newer.db.take_revocations(&other.db);
    newer.agreement = None;
    known_addresses::record(&mut newer.ever_known, &other.ever_known);
    known_addresses::record(&mut newer.ever_known, &other.anchors);
    newer.last_backup = newer.last_backup.or(backup.last_backup);
    newer
}

/// What can still be read of a state that has lost a part. It is good only for its revocations.
fn remnant(location: &Location, owner: Owner) -> Result<Option<State>, FileError> {
    let read = |wanted| unless_damaged(StateFiles::read_excerpt(location, owner, wanted));
    let found = match read(Some(&|_| true))? {
        None => read(None)?,
        with_devices => with_devices,
    };
    Ok(found.map(|(state, _)| state))
}

/// The devices of every part that can be read. They too are good only for their revocations.
fn sound_parts(location: &Location, owner: Owner) -> Result<Vec<RosterDb>, FileError> {
    let read = |part: PathBuf| unless_damaged(read_devices(owner, &part)).transpose();
    parts_in(&location.dir).filter_map(read).collect()
}

fn unless_damaged<T>(read: Result<Option<T>, FileError>) -> Result<Option<T>, FileError> {
    match read {
        Err(FileError::Damaged { .. } | FileError::Missing { .. }) => Ok(None),
        read => read,
    }
}

/// Copies a file that is about to be replaced, so that a restore destroys nothing. The file stays
/// until then, for a restore that has to be repeated.
fn set_aside(path: &Path) -> Result<(), FileError> {
    if path.exists() {
        let aside = path.with_extension("damaged");
        fs::copy(path, &aside).map_err(FileError::io("copy", path))?;
        tracing::warn!(
            "{} could not be used, and is kept as {}; destroy it when all is well",
            path.display(),
            aside.display()
        );
    }
    Ok(())
}
