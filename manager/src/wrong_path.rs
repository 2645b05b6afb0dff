//! Recognising a path that names something else of ours, as when two arguments are swapped.

use std::path::{Path, PathBuf};

use anchor_daemon::store::Store;
use anchor_protocol::Explained;
use anchor_system::files::Format;

use crate::admin::{MASTER_FILE, ORDER_FILE};
use crate::{BACKUP_FILE, Location, RECOVERY_KEY_FILE, STATE_FILE};

const FORMATS: [&Format; 5] =
    [&MASTER_FILE, &BACKUP_FILE, &RECOVERY_KEY_FILE, &STATE_FILE, &ORDER_FILE];

/// A file or a directory of another kind than the command needs. It is not damaged, so the message
/// says what it is.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.explain())]
pub struct WrongPath {
    path: PathBuf,
    found: &'static str,
    wanted: &'static str,
}

impl WrongPath {
    pub fn explain(&self) -> Explained {
        let Self { path, found, wanted } = self;
        Explained::new(
            format_args!("{} is {found}, not {wanted}, and was left as it is", path.display()),
            "give another path",
        )
    }
}

/// Fails if the file at `path` is of another format than `wanted`, which `is_of` tells.
pub(crate) fn check_format(
    path: &Path,
    wanted: &Format,
    is_of: impl Fn(&Format) -> bool,
) -> Result<(), WrongPath> {
    match FORMATS.into_iter().find(|format| format.magic != wanted.magic && is_of(format)) {
        Some(found) => Err(WrongPath { path: path.into(), found: found.what, wanted: wanted.what }),
        None => Ok(()),
    }
}

impl Location {
    /// Refuses a daemon's state directory, where the daemon could read a manager's keys, and whose
    /// lock it never gives up. A manager that is there already still opens, so that it can move.
    pub(crate) fn check_no_daemon(&self) -> Result<(), WrongPath> {
        let found = if self.state_path().exists() {
            return Ok(());
        } else if Store::exists(&self.dir) {
            "an anchor's state directory"
        } else if self.dir.join("sidecar.state").exists() {
            "a sidecar's state directory"
        } else {
            return Ok(());
        };
        Err(WrongPath { path: self.dir.clone(), found, wanted: "a manager's directory" })
    }
}
