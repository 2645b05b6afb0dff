//! Pointing an Open vSwitch bridge at its sidecar, and back.
//!
//! Only the targets of its Controller rows change, which keeps its flows and the rows' settings.

mod attach;
mod bridge;
mod database;
mod error;
mod in_band;
mod note;
mod plan;
mod tables;

use std::path::Path;

use anchor_system::files::folder_of;

pub use self::attach::{Options, attach};
use self::bridge::{Bridge, Edit};
use self::database::Database;
pub use self::error::OvsError;
use self::note::Change;
pub use self::note::{Note, Warning};
use self::tables::Saved;

/// A bridge, and who is told what happens to it.
pub struct Job<'a> {
    /// The socket of ovsdb-server.
    pub database: &'a Path,
    pub bridge: &'a str,
    pub tell: &'a dyn Fn(Note<'_>),
}

pub fn detach(job: &Job<'_>) -> Result<(), OvsError> {
    let bridge = job.read()?;
    let edits = plan::detach(&bridge.rows);
    if edits.is_empty() {
        (job.tell)(Note::NotAttached);
        return Ok(());
    }
    if bridge.controllers().all(|row| edits.contains(&Edit::Remove(row.clone()))) {
        job.keeping_tables(&bridge, || job.edit(&bridge, &edits))
    } else {
        job.edit(&bridge, &edits)
    }
}

impl Job<'_> {
    fn read(&self) -> Result<Bridge, OvsError> {
        Bridge::read(&Database(self.database), self.bridge)
    }

    fn edit(&self, bridge: &Bridge, edits: &[Edit]) -> Result<(), OvsError> {
        bridge.edit(&Database(self.database), edits)?;
        self.tell_of(edits);
        Ok(())
    }

    fn tell_of(&self, edits: &[Edit]) {
        edits.iter().for_each(|edit| (self.tell)(Note::Edited(Change(edit))));
    }

    fn warn(&self, warning: Warning<'_>) {
        (self.tell)(Note::Warning(warning));
    }

    /// For a change that gives the bridge its first controller, or takes its last.
    fn keeping_tables(
        &self,
        bridge: &Bridge,
        change: impl FnOnce() -> Result<(), OvsError>,
    ) -> Result<(), OvsError> {
        let run_dir = std::env::var_os("OVS_RUNDIR").filter(|dir| !dir.is_empty());
        let run_dir = run_dir.as_ref().map_or_else(|| folder_of(self.database), Path::new);
        let saved = Saved::take(run_dir, self.bridge, bridge.is_secure)?;
        change()?;
        if let count @ 1.. = saved.put_back()? {
            (self.tell)(Note::KeptFlows(count));
        }
        Ok(())
    }
}
