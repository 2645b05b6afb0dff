//! Enrols the devices of an inventory: all or none, and the same however often it is run.

mod tokens;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::time::Duration;

use anchor_authority::Conflict;
use anchor_authority::report::DeviceState;
use anchor_protocol::Name;
use anchor_protocol::roster::Role;
use anchor_system::files::{FileError, Owner};

use self::tokens::TokenFolder;
use crate::inventory::{Cause, Problem, Problems, Row};
use crate::{Enrolment, Environment, Manager, ManagerError};

/// The settings of one import.
pub struct Import {
    /// The folder that gets a `NAME.token` for each device.
    pub tokens: PathBuf,
    /// Whose the manager's files are. Root gives that user the tokens, unless the folder is another's.
    pub owner: Owner,
    pub valid_for: Duration,
    /// Whether devices that have not joined yet get new tokens.
    pub reissue: bool,
    pub dry_run: bool,
}

/// What an import did, or would do. Every row is in exactly one of the first four lists.
#[derive(Debug, Default, serde::Serialize)]
pub struct Summary {
    pub enrolled: Vec<Name>,
    pub reissued: Vec<Name>,
    pub unchanged: Vec<Name>,
    /// Still in the inventory, and left revoked: repeating an import must not undo a revocation.
    pub revoked: Vec<Name>,
    /// Those unchanged that have neither joined nor a file in the token folder.
    pub without_token: Vec<Name>,
}

/// How far an import has come, for a progress line.
#[derive(Clone, Copy, Debug)]
pub enum Progress {
    Writing { done: usize, total: usize },
    Committing,
}

/// Why an import failed, and whether anything was enrolled.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("nothing was imported; {0}")]
    Rows(#[from] Problems),
    #[error("nothing was imported; {0}")]
    Manager(#[from] ManagerError),
    #[error("nothing was imported; {0}")]
    File(#[from] FileError),
    #[error("the import was cut short, and no token is lost; run it again to finish it: {0}")]
    Unconfirmed(ManagerError),
    #[error(
        "the devices are enrolled, and no token is lost; run the import again to finish it: {0}"
    )]
    Unpublished(FileError),
}

impl Import {
    pub fn run<E: Environment>(
        &self,
        manager: &mut Manager<E>,
        rows: &[Row],
        mut progress: impl FnMut(Progress),
    ) -> Result<Summary, ImportError> {
        // Also takes up an earlier run's enrolments, if the anchor stored them and we did not.
        manager.check_enrolment(&[])?;
        let folder = TokenFolder::new(&self.tokens, manager.name());
        if !self.dry_run {
            folder.publish(manager.roster())?;
        }
        let (batch, summary) = self.plan(manager, rows, &folder)?;
        if batch.is_empty() {
            return Ok(summary);
        }
        manager.check_enrolment(&batch).map_err(|error| locate(error, rows))?;
        if self.dry_run {
            return Ok(summary);
        }

        let enrolled = manager.enrol(&batch, self.valid_for, |issued| {
            let total = issued.len();
            folder
                .stage(self.owner, &issued, |done| progress(Progress::Writing { done, total }))?;
            progress(Progress::Committing);
            Ok(())
        });
        match enrolled {
            Ok(()) => {
                folder.publish(manager.roster()).map(|()| summary).map_err(ImportError::Unpublished)
            }
            // The anchor may have stored the batch all the same, so its tokens stay staged.
            Err(ImportError::Manager(
                error @ (ManagerError::Link(_) | ManagerError::Refused(_)),
            )) => Err(ImportError::Unconfirmed(error)),
            Err(error) => {
                // What this leaves behind is void, and the next run removes it.
                let _ = folder.publish(manager.roster());
                Err(error)
            }
        }
    }

    fn plan<E: Environment>(
        &self,
        manager: &Manager<E>,
        rows: &[Row],
        folder: &TokenFolder,
    ) -> Result<(Vec<Enrolment>, Summary), Problems> {
        let roster = manager.roster();
        let enrolled: HashMap<_, _> = roster.devices.iter().map(|d| (d.name.folded(), d)).collect();
        let revoked: HashSet<_> = roster.revoked.iter().map(|d| d.name.folded()).collect();
        let pending = manager.devices_offline().into_iter();
        let pending = pending.filter(|device| device.state == DeviceState::Pending);
        let pending: HashSet<_> = pending.map(|device| device.enrolment).collect();

        let mut batch = Vec::new();
        let mut summary = Summary::default();
        let mut problems = Vec::new();
        for Row { place, name, role } in rows {
            let mut refuse = |cause| problems.push(Problem { place: place.clone(), cause });
            let mut enrol = |name: &Name, replace| {
                batch.push(Enrolment { name: name.clone(), role: role.clone(), replace });
                name.clone()
            };
            match enrolled.get(&name.folded()) {
                None if revoked.contains(&name.folded()) => summary.revoked.push(name.clone()),
                None if folder.holds(name) => refuse(Cause::TokenInTheWay(folder.path(name))),
                None => summary.enrolled.push(enrol(name, false)),
                Some(known) if !is_same(&known.role, role) => {
                    refuse(Cause::Differs { name: known.name.clone(), role: known.role.clone() });
                }
                Some(known) if pending.contains(&known.enrolment) && self.reissue => {
                    summary.reissued.push(enrol(&known.name, true));
                }
                Some(known) => {
                    summary.unchanged.push(known.name.clone());
                    if pending.contains(&known.enrolment) && !folder.holds(&known.name) {
                        summary.without_token.push(known.name.clone());
                    }
                }
            }
        }
        if problems.is_empty() { Ok((batch, summary)) } else { Err(Problems(problems)) }
    }
}

/// Equal but for the order and the letter case of groups.
pub fn is_same(a: &Role, b: &Role) -> bool {
    let groups = |role: &Role| role.groups().iter().map(Name::folded).collect::<HashSet<_>>();
    (a.dpids(), a.address(), a.priority(), groups(a))
        == (b.dpids(), b.address(), b.priority(), groups(b))
}

/// Gives a conflict with the roster the line of the row that causes it.
fn locate(error: ManagerError, rows: &[Row]) -> ImportError {
    if let ManagerError::Conflict(conflict @ Conflict::Dpid { first, second, .. }) = &error
        && let Some(row) = rows.iter().find(|row| [first, second].contains(&&row.name))
    {
        let cause = Cause::Conflict(conflict.clone());
        return Problems(vec![Problem { place: row.place.clone(), cause }]).into();
    }
    error.into()
}
