//! `manager backup`, `manager restore` and `manager rehearse`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anchor_manager::admin::Rehearsal;
use anchor_manager::{BackupStatus, ManagerError};
use anchor_operator::doctor::backup_lack;
use anchor_protocol::Address;
use anchor_sidecar::settings::options::dialable;
use clap::Args;

use super::Outcome;
use crate::cli::arguments::{AsManager, Json, ManagerDir, MasterKey};
use crate::cli::failure::Failure;
use crate::cli::output::{self, listed};

const NAMES_SHOWN: usize = 20;

/// The arguments of `anchor manager backup`.
#[derive(Args, Debug)]
pub(crate) struct Backup {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    dir: ManagerDir,
}

impl Backup {
    pub(crate) fn run(self) -> Outcome {
        let is_stream = self.file == Path::new("-");
        if is_stream && io::stdout().is_terminal() {
            return Err(Failure::BackupOnTerminal);
        }
        let mut manager = anchor_manager::Manager::open(&self.dir.location(), Vec::new())?;
        let backup = if is_stream {
            manager.back_up_to(output::secret)?
        } else {
            manager.back_up(&self.file)?
        };
        let roster = manager.roster();
        output::remark(format_args!(
            "Backed up {}: {} devices enrolled, {} revoked. The backup holds keys, so keep it encrypted.",
            manager.name(),
            roster.devices.len(),
            roster.revoked.len()
        ));
        if !backup.has_recovery_key() {
            output::remark(
                "It lacks the manager's recovery key, which was not found. A recovery needs both.",
            );
        }
        Ok(())
    }
}

/// The arguments of `anchor manager restore`.
#[derive(Args, Debug)]
pub(crate) struct Restore {
    /// The backup, or - for standard input
    file: PathBuf,
    /// Take nothing from the anchor: for when it is lost, or holds a thief's changes. Stop it
    /// first, or the next command takes them up
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    manager: AsManager,
}

impl Restore {
    pub(crate) fn run(self) -> Outcome {
        let backup = read(&self.file)?;
        let restored = backup.restore(&self.manager.location())?;
        if restored.kept_newer {
            output::remark("The directory was newer than the backup, and keeps its roster.");
        }
        if !restored.has_recovery_key {
            output::remark(
                "The manager's recovery key is not here. Name it with --manager-key to enrol or recover.",
            );
        }
        let mut manager = self.manager.open()?;
        let checked = (!self.offline).then(|| manager.finish_restore(&backup));
        output::line(format_args!(
            "Restored {}: {} devices enrolled, {} revoked.",
            manager.name(),
            manager.roster().devices.len(),
            manager.roster().revoked.len()
        ))?;
        match checked {
            Some(Ok(revoked)) if revoked.is_empty() => {}
            Some(Ok(revoked)) => output::line(format_args!(
                "Revoked since the backup, and still revoked: {}.",
                listed(&revoked, NAMES_SHOWN)
            ))?,
            Some(Err(error @ ManagerError::NoAnchor(_))) => {
                output::remark(format_args!("Not checked against the anchor: {error}."));
                output::remark(
                    "Revocations since the backup may be missing. If the anchor still exists, `anchor manager sync` takes them up; if not, revoke those devices again before `anchor manager recover`.",
                );
            }
            Some(Err(error)) => return Err(error.into()),
            None => output::remark(
                "After a theft, stop the old anchor first: any command that reaches it, even `anchor status`, takes up the thief's changes. Revocations since the backup may be missing, so revoke those devices again before `anchor manager recover`.",
            ),
        }
        Ok(())
    }
}

/// The arguments of the command that rehearses a recovery from a backup.
#[derive(Args, Debug)]
pub(crate) struct Rehearse {
    /// The backup, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    master: MasterKey,
    /// What you would give to `anchor recover`; repeats
    #[arg(long, value_name = "ADDR", value_parser = dialable)]
    address: Vec<Address>,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    dir: ManagerDir,
}

impl Rehearse {
    pub(crate) fn run(self) -> Outcome {
        let rehearsal = Rehearsal::run(
            &read(&self.file)?,
            &self.master.path,
            self.address,
            &self.dir.location(),
        )?;
        if self.json.wanted {
            output::json(&rehearsal)?;
        } else {
            describe(&rehearsal)?;
        }
        if rehearsal.passed() { Ok(()) } else { Err(Failure::RehearsalFailed) }
    }
}

fn describe(rehearsal: &Rehearsal) -> io::Result<()> {
    output::line(format_args!(
        "The recovered anchor would be at {}.",
        listed(&rehearsal.addresses, usize::MAX)
    ))?;
    if !rehearsal.removed_addresses.is_empty() {
        output::line(format_args!(
            "Warning: the anchor is no longer at {}, but at {}. Give --address, here and to `anchor recover`.",
            listed(&rehearsal.removed_addresses, usize::MAX),
            listed(&rehearsal.present_addresses, usize::MAX)
        ))?;
    }
    for (what, names) in [
        ("Would come back", &rehearsal.recovered),
        ("Would come back if it has joined", &rehearsal.never_joined),
        ("WOULD BE LOCKED OUT", &rehearsal.locked_out),
        ("REVOKED, BUT WOULD BE LET IN AGAIN", &rehearsal.revocations_undone),
        ("Other managers, not rehearsed", &rehearsal.other_managers),
    ] {
        if !names.is_empty() {
            output::line(format_args!(
                "{what} ({}): {}.",
                names.len(),
                listed(names, NAMES_SHOWN)
            ))?;
        }
    }
    for (holds, note) in [
        (
            !rehearsal.never_joined.is_empty(),
            "The manager hears who has joined only when it reaches the anchor. To be sure, run `anchor status`, and back up again.",
        ),
        (
            !rehearsal.address_is_known,
            "This manager has never known the anchor there, so sidecars may not look there. Run `anchor address add`, then `anchor manager sync`, and back up again.",
        ),
        (rehearsal.settings_undone, "Settings of groups or devices would go back to the backup's."),
        (
            !rehearsal.compared_with_directory,
            "The manager's present directory is not here, so changes since the backup are unknown. Name it with --manager.",
        ),
    ] {
        if holds {
            output::line(note)?;
        }
    }
    output::line("Nothing was changed.")
}

/// The line that `status` prints about a stale backup.
pub(super) fn warning(status: &BackupStatus) -> Option<String> {
    backup_lack(status).map(|lack| format!("Backup: {lack}; run `anchor manager backup FILE`."))
}

fn read(path: &Path) -> Result<anchor_manager::Backup, Failure> {
    if path != Path::new("-") {
        return Ok(anchor_manager::Backup::read(path)?);
    }
    if io::stdin().is_terminal() {
        return Err(Failure::BackupOnTerminal);
    }
    // Read past the standard library's buffer, which nothing wipes.
    let input = io::stdin()
        .as_fd()
        .try_clone_to_owned()
        .map_err(|error| Failure::Input(path.into(), error))?;
    Ok(anchor_manager::Backup::read_stream(File::from(input), Path::new("standard input"))?)
}
