//! Open vSwitch flushes a bridge's flows, groups and meters when the bridge gains its first primary
//! controller or loses its last (`connmgr_set_controllers` in its `ofproto/connmgr.c`). This
//! carries them across:
//!
//! 1. Take a snapshot, and prove on a scratch bridge that it loads. If not, change nothing.
//! 2. Save it in a file.
//! 3. Make the change that flushes, load the snapshot, and delete the file.
//!
//! A placeholder controller stands in for the real ones meanwhile, so that none of them writes to
//! the tables. After a crash, the next command finds the file and loads what the bridge lacks.

use super::backup::Backup;
use super::bridge::{Bridge, Edit};
use super::flow::Flow;
use super::ofctl::Ofctl;
use super::signals::uninterrupted;
use super::snapshot::Snapshot;
use super::{Context, Event, OvsError, rehearsal};

/// Makes `edits`, and keeps the bridge's tables whatever they are.
pub(super) fn edit_controllers(
    context: &Context<'_>,
    bridge: &Bridge,
    edits: &[Edit],
) -> Result<(), OvsError> {
    match (has_controller(context, bridge, &[])?, has_controller(context, bridge, edits)?) {
        (false, true) => add_first_controller(context, bridge, edits),
        (true, false) => remove_last_controller(context, bridge, edits),
        _ => context.edit(bridge, edits),
    }
}

/// Clears up after a command that was killed or that failed.
pub(super) fn recover(context: &Context<'_>, bridge: &Bridge) -> Result<(), OvsError> {
    rehearsal::remove_scratch_bridge(context, bridge)?;
    for backup in [Backup::current(context), Backup::release_0_1_0(context)] {
        if let Some(snapshot) = backup.read(bridge)? {
            uninterrupted(|| {
                // The flush may be in the database, and still to come in ovs-vswitchd.
                context.database.change(Vec::new())?;
                let count = restore(context, bridge, &snapshot, &backup)?;
                context.report(Event::RecoveredFlows(count));
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// Whether the bridge is sure to have a primary controller after `edits`. A passive one does not
/// count, as its port may be taken. To expect a flush that does not come is harmless.
fn has_controller(
    context: &Context<'_>,
    bridge: &Bridge,
    edits: &[Edit],
) -> Result<bool, OvsError> {
    for target in bridge.controller_targets_after(edits) {
        if !bridge.has_service_row(target) && context.vswitchd.would_dial(&bridge.name, target)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn add_first_controller(
    context: &Context<'_>,
    bridge: &Bridge,
    edits: &[Edit],
) -> Result<(), OvsError> {
    // It would keep every packet from the new controller.
    let is_obsolete = |flow: &Flow| !bridge.is_secure && flow.is_standalone_default();
    let proven = rehearsal::proven_snapshot(context, bridge, &is_obsolete, None)?;
    let snapshot = rehearsal::proven_snapshot(context, bridge, &is_obsolete, Some(&proven))?;
    uninterrupted(|| {
        flush_and_restore(context, bridge, &snapshot, &[Edit::AddPlaceholder])?;
        let held = context.read_bridge()?;
        if !held.rows.iter().filter(|row| !row.is_placeholder()).eq(&bridge.rows) {
            return Err(OvsError::Raced);
        }
        context.edit(&held, &[edits, &remove_placeholders(&held)].concat())
    })
}

fn remove_last_controller(
    context: &Context<'_>,
    bridge: &Bridge,
    edits: &[Edit],
) -> Result<(), OvsError> {
    // It would displace the flow that makes a standalone bridge a learning switch.
    let is_secure = bridge.is_secure_after(edits);
    let is_obsolete = |flow: &Flow| !is_secure && flow.is_table_miss_to_controller();
    let proven = rehearsal::proven_snapshot(context, bridge, &is_obsolete, None)?;
    context.edit(bridge, &[edits, &[Edit::AddPlaceholder]].concat())?;
    let held = context.read_bridge()?;
    let snapshot = rehearsal::proven_snapshot(context, &held, &is_obsolete, Some(&proven))
        .map_err(|cause| OvsError::LeftOnPlaceholder(Box::new(cause)))?;
    uninterrupted(|| flush_and_restore(context, &held, &snapshot, &remove_placeholders(&held)))
}

fn remove_placeholders(bridge: &Bridge) -> Vec<Edit> {
    bridge.rows.iter().filter(|row| row.is_placeholder()).cloned().map(Edit::Remove).collect()
}

fn flush_and_restore(
    context: &Context<'_>,
    bridge: &Bridge,
    snapshot: &Snapshot,
    edits: &[Edit],
) -> Result<(), OvsError> {
    let backup = Backup::current(context);
    backup.write(snapshot)?;
    match context.edit(bridge, edits) {
        Ok(()) => {}
        Err(unchanged @ (OvsError::Raced | OvsError::Rejected(_))) => {
            backup.remove()?;
            return Err(unchanged);
        }
        Err(cause) => return Err(backup.not_restored(cause)),
    }
    restore(context, bridge, snapshot, &backup)?;
    if let count @ 1.. = snapshot.flow_count() {
        context.report(Event::KeptFlows(count));
    }
    Ok(())
}

/// Loads what the bridge lacks, and only then deletes the backup. Returns how many flows it loaded.
fn restore(
    context: &Context<'_>,
    bridge: &Bridge,
    snapshot: &Snapshot,
    backup: &Backup,
) -> Result<usize, OvsError> {
    let ofctl = Ofctl::new(&context.vswitchd, &bridge.name, &bridge.versions);
    let load = || {
        let missing = snapshot.missing_from(&ofctl)?;
        missing.load(&ofctl)?;
        Ok(missing.flow_count())
    };
    let count = load().map_err(|cause| backup.not_restored(cause))?;
    backup.remove()?;
    Ok(count)
}
