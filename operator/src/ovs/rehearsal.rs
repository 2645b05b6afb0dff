//! Proving that a snapshot loads, on a scratch bridge that has no ports and carries no traffic.

use serde_json::json;

use super::flow::Flow;
use super::ofctl::Ofctl;
use super::snapshot::Snapshot;
use crate::ovs::bridge::Bridge;
use crate::ovs::database::{rows, select};
use crate::ovs::signals::uninterrupted;
use crate::ovs::{Context, OvsError};

/// In a scratch bridge's `external_ids`, with the name of the bridge that it stands in for.
const SCRATCH_KEY: &str = "anchor-scratch-for";

/// Takes a snapshot and rehearses it. The tables can change during a long rehearsal, so callers
/// follow with a second, which is quick because it skips the flows that are already `proven`.
pub(super) fn proven_snapshot(
    context: &Context<'_>,
    bridge: &Bridge,
    is_obsolete: &dyn Fn(&Flow) -> bool,
    proven: Option<&Snapshot>,
) -> Result<Snapshot, OvsError> {
    let prove = || {
        let ofctl = Ofctl::new(&context.vswitchd, &bridge.name, &bridge.versions);
        let snapshot = Snapshot::take(&ofctl, is_obsolete)?;
        match proven {
            None => rehearse(context, bridge, &snapshot)?,
            Some(proven) if proven.0 == snapshot.0 => {}
            Some(proven) => rehearse(context, bridge, &snapshot.without_flows_of(proven))?,
        }
        Ok(snapshot)
    };
    prove().map_err(|error| match error {
        OvsError::Interrupted => error,
        cause => OvsError::CannotKeepTables(Box::new(cause)),
    })
}

fn rehearse(context: &Context<'_>, bridge: &Bridge, snapshot: &Snapshot) -> Result<(), OvsError> {
    if snapshot.0.is_empty() {
        return Ok(());
    }
    let name = bridge.scratch_name();
    let ofctl = Ofctl::new(&context.vswitchd, &name, &bridge.versions);
    let load_and_compare = || {
        add_scratch_bridge(context, bridge, &name)?;
        snapshot.load(&ofctl)?;
        match snapshot.first_difference(&ofctl)? {
            Some(entry) => Err(OvsError::NotCarried(entry.text.clone())),
            None => Ok(()),
        }
    };
    uninterrupted(|| load_and_compare().and(remove_scratch_bridge(context, bridge)))
}

fn add_scratch_bridge(context: &Context<'_>, bridge: &Bridge, name: &str) -> Result<(), OvsError> {
    let mut row = bridge.table_settings.clone();
    row["name"] = name.into();
    row["fail_mode"] = "secure".into();
    row["external_ids"] = json!(["map", [[SCRATCH_KEY, bridge.name]]]);
    context.database.change(vec![
        json!({"op": "insert", "table": "Bridge", "uuid-name": "scratch", "row": row}),
        json!({"op": "mutate", "table": "Open_vSwitch", "where": [],
               "mutations": [["bridges", "insert", ["named-uuid", "scratch"]]]}),
    ])
}

/// Does nothing if `bridge` has no scratch bridge.
pub(super) fn remove_scratch_bridge(
    context: &Context<'_>,
    bridge: &Bridge,
) -> Result<(), OvsError> {
    let is_scratch = json!([["external_ids", "includes", ["map", [[SCRATCH_KEY, bridge.name]]]]]);
    let found = context.database.transact(vec![select("Bridge", is_scratch)])?;
    found.iter().flat_map(rows).try_for_each(|row| {
        context.database.change(vec![json!({"op": "mutate", "table": "Open_vSwitch", "where": [],
                                            "mutations": [["bridges", "delete", row["_uuid"]]]})])
    })
}
