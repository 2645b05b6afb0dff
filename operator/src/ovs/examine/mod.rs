//! What `anchor doctor` finds in Open vSwitch. A sound channel protects nothing while a bridge or
//! its database has another way in.

mod bridges;
mod database;
mod ovn;

use std::io::ErrorKind;
use std::path::Path;

use anchor_sidecar::facts::{Facts, Listener, Peer, Request, Side};
use serde_json::Value;

use super::OvsError;
use super::bridge::{Bridge, Origin};
use super::database::{Database, rows, select_columns};
use super::process::Process;
use super::target::Target;
use super::vswitchd::Vswitchd;
use crate::finding::{Check, Finding};
use crate::sidecar::{self, Walk};
use crate::words::shell_word;

/// The reasons of a bridge's findings that explain a missing channel.
const CAUSES: [&str; 5] =
    ["foreign_dpid", "not_attached", "ignored_target", "daemon_forbidden", "interrupted"];

/// Where Open vSwitch is, and how the user's commands must name it.
pub struct Location<'a> {
    /// The Unix socket of ovsdb-server.
    pub database: &'a Path,
    /// Whether the user named it, so that no command would find it unaided.
    pub is_named: bool,
}

/// One look at a switch's Open vSwitch.
struct Examination<'a> {
    location: &'a Location<'a>,
    vswitchd: Vswitchd,
    /// The option that names the sidecar's state.
    state_option: &'a str,
    facts: &'a Facts,
    listeners: &'a [Listener],
    peers: &'a [Peer],
    bridges: Vec<Bridge>,
    /// The `external_ids` of the Open_vSwitch row, which is where OVN keeps its settings.
    ids: Value,
    ovn_controller: Option<Process>,
    chassis: Option<String>,
}

/// Adds the findings about Open vSwitch, if the walk has reached a switch's sidecar.
pub(crate) fn examine(walk: &mut Walk, location: &Location<'_>) {
    let Some(facts @ Facts { side: Side::Switch { listeners, controllers, .. }, .. }) = &walk.facts
    else {
        return;
    };
    let database = Database(location.database);
    let examined = || {
        let root = database.transact(vec![select_columns("Open_vSwitch", &["external_ids"])])?;
        let ids = root.iter().flat_map(rows).next().map(|row| row["external_ids"].clone());
        let ids = ids.unwrap_or_default();
        let vswitchd = Vswitchd::beside(location.database);
        let ovn_controller = ovn::controller(&vswitchd);
        let examination = Examination {
            location,
            vswitchd,
            state_option: &walk.state_option,
            facts,
            listeners,
            peers: controllers,
            bridges: Bridge::read_all(&database)?,
            chassis: ovn::chassis(ovn_controller.as_ref(), &ids),
            ovn_controller,
            ids,
        };
        Ok([examination.bridges(), examination.database(&database)?, examination.southbound()]
            .concat())
    };
    let found = examined().unwrap_or_else(|error| vec![unexamined(&error, location)]);
    // The sidecar knows only that a channel is missing. The bridge shows what to do about it.
    let cause = found.iter().find(|it| it.reason.is_some_and(|reason| CAUSES.contains(&reason)));
    for finding in walk.findings.iter_mut().filter(|it| it.check == Check::Channels) {
        if let (Some("no_bridge" | "foreign_dpid"), Some(cause)) = (finding.reason, cause) {
            finding.cure.clone_from(&cause.cure);
        }
    }
    walk.findings.extend(found);
}

/// The bridges that would lose a controller with the sidecar whose state is in `state`.
pub fn attached(database: &Path, state: &Path) -> Result<Vec<String>, OvsError> {
    let run_dir = Vswitchd::beside(database).run_dir;
    let listeners = match sidecar::ask(state, Request::Look) {
        Ok(Some(Facts { side: Side::Switch { listeners, .. }, .. })) => listeners,
        _ => Vec::new(),
    };
    let listeners: Vec<_> =
        listeners.iter().map(|it| Target::parse(&it.target, &run_dir)).collect();
    let mut bridges = Bridge::read_all(&Database(database))?;
    bridges.retain(|bridge| {
        bridge.controllers().any(|row| {
            row.origin != Origin::Untouched
                || listeners.contains(&Target::parse(&row.target, &run_dir))
        })
    });
    Ok(bridges.into_iter().map(|bridge| bridge.name).collect())
}

/// A sidecar may serve a switch of another make, and its own user may not read the database.
fn unexamined(error: &OvsError, location: &Location<'_>) -> Finding {
    let why = error.explain().about("no bridge was checked");
    let finding = Check::Bridge.explained("not_checked", why, "see the log of ovsdb-server");
    match error {
        OvsError::Database { source, .. }
            if !location.is_named
                && matches!(source.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) =>
        {
            finding.as_warning()
        }
        _ => finding,
    }
}

impl Examination<'_> {
    fn target(&self, text: &str) -> Target {
        Target::parse(text, &self.vswitchd.run_dir)
    }

    fn vsctl(&self, arguments: std::fmt::Arguments<'_>) -> String {
        format!("`ovs-vsctl{} {arguments}`", self.database_option())
    }

    fn attach(&self, bridge: &Bridge) -> String {
        let end_of_options = if bridge.name.starts_with('-') { " --" } else { "" };
        let (state, database) = (self.state_option, self.database_option());
        format!("`anchor ovs attach{state}{database}{end_of_options} {}`", shell_word(&bridge.name))
    }

    fn database_option(&self) -> String {
        if !self.location.is_named {
            return String::new();
        }
        let socket = self.location.database;
        let socket = std::path::absolute(socket).unwrap_or_else(|_| socket.into());
        format!(" --db={}", shell_word(&format!("unix:{}", socket.display())))
    }
}

/// A row's UUID, as `ovs-vsctl` takes it.
fn uuid_word(uuid: &Value) -> std::borrow::Cow<'_, str> {
    shell_word(uuid[1].as_str().unwrap_or_default())
}
