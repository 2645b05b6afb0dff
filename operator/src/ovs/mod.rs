//! Pointing an Open vSwitch bridge at its sidecar, and back.
//!
//! Only the targets of its Controller rows change, which keeps its flows and the rows' settings.
//! A bridge that gains its first controller or loses its last needs more care: see [`tables`].

mod attach;
mod backup;
mod bridge;
mod database;
mod error;
mod event;
mod examine;
mod flow;
mod in_band;
mod jsonrpc;
mod kept_keys;
mod ofctl;
mod plan;
mod process;
mod rehearsal;
mod signals;
mod snapshot;
mod summary;
mod tables;
mod target;
mod vswitchd;

/// The readers of Open vSwitch's text, for the fuzzers.
pub mod formats {
    pub use super::backup::parse_entry;
    pub use super::bridge::Bridge;
    pub use super::database::Database;
    pub use super::flow::Flow;
}

use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_system::files::DirLock;

pub use self::attach::{AttachOptions, attach};
use self::bridge::{Bridge, Edit, Origin};
use self::database::Database;
pub use self::error::OvsError;
use self::event::Change;
pub use self::event::{Event, Warning};
pub(crate) use self::examine::examine;
pub use self::examine::{Location, attached};
pub use self::summary::{Summary, summaries};
use self::vswitchd::Vswitchd;

/// The run directory of a packaged Open vSwitch, and of one built from source.
const RUN_DIRS: [&str; 2] = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"];
/// Another command may be carrying a very large table across.
const LOCK_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The bridge that a command works on, and where the command reports its progress.
pub struct Context<'a> {
    database: Database<'a>,
    vswitchd: Vswitchd,
    bridge_name: &'a str,
    report: &'a dyn Fn(Event<'_>),
}

/// The socket of this host's ovsdb-server.
pub fn default_database() -> PathBuf {
    let chosen = std::env::var_os("OVS_RUNDIR").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let found = || {
        RUN_DIRS
            .into_iter()
            .find(|dir| Path::new(dir).join("db.sock").exists())
            .unwrap_or(RUN_DIRS[0])
    };
    chosen.unwrap_or_else(|| found().into()).join("db.sock")
}

/// Gives the bridge back the controllers that it had before [`attach`].
pub fn detach(context: &Context<'_>) -> Result<(), OvsError> {
    if !put_back(context, |bridge| plan::detach(&bridge.rows))? {
        context.report(Event::NotAttached);
    }
    Ok(())
}

/// Makes the edits with which `undo` takes back those of [`attach`]. Returns whether it had any.
fn put_back(context: &Context<'_>, undo: impl Fn(&Bridge) -> Vec<Edit>) -> Result<bool, OvsError> {
    let _lock = context.lock_and_recover()?;
    let mut bridge = context.read_bridge()?;
    let edits = undo(&bridge);
    if edits.is_empty() {
        return Ok(false);
    }
    // Open vSwitch keeps a connection's type for as long as any row has its target, so an in-band
    // row must be gone before a controller returns to the same one.
    let is_wanted_back = |target: &String| {
        edits.iter().any(|edit| matches!(edit, Edit::Restore(_, from) if from == target))
    };
    let in_band = bridge.rows.iter().filter(|row| row.origin == Origin::InBand);
    let clashes = in_band.filter(|row| is_wanted_back(&row.target));
    let removals: Vec<_> = clashes.cloned().map(Edit::Remove).collect();
    if !removals.is_empty() {
        context.edit(&bridge, &removals)?;
        bridge = context.read_bridge()?;
    }
    tables::edit_controllers(context, &bridge, &undo(&bridge)).map(|()| true)
}

impl<'a> Context<'a> {
    /// `database` is the Unix socket of ovsdb-server.
    pub fn new(database: &'a Path, bridge_name: &'a str, report: &'a dyn Fn(Event<'_>)) -> Self {
        let vswitchd = Vswitchd::beside(database);
        Self { database: Database(database), vswitchd, bridge_name, report }
    }

    fn read_bridge(&self) -> Result<Bridge, OvsError> {
        Bridge::read(&self.database, self.bridge_name)
    }

    /// Shuts out other commands, and puts back any tables that an interrupted one had saved.
    fn lock_and_recover(&self) -> Result<DirLock, OvsError> {
        // First, because a wrong socket or name is the likeliest mistake and has the best message.
        self.read_bridge()?;
        let lock = DirLock::take(&self.vswitchd.run_dir, LOCK_TIMEOUT)?;
        tables::recover(self, &self.read_bridge()?)?;
        Ok(lock)
    }

    /// Makes and reports edits that cannot cost the bridge its tables.
    fn edit(&self, bridge: &Bridge, edits: &[Edit]) -> Result<(), OvsError> {
        bridge.edit(&self.database, edits)?;
        for edit in edits.iter().filter(|edit| !edit.concerns_placeholder()) {
            self.report(Event::Edited(Change(edit)));
        }
        Ok(())
    }

    fn report(&self, event: Event<'_>) {
        (self.report)(event);
    }

    fn warn(&self, warning: Warning<'_>) {
        self.report(Event::Warning(warning));
    }
}
