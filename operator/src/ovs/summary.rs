//! This host's bridges in brief, for a manager that plans to attach them.

use std::path::Path;

use anchor_protocol::Dpid;
use minicbor::{Decode, Encode};

use super::OvsError;
use super::bridge::{Bridge, Origin};
use super::database::{Database, rows, select_columns};

/// What `attach` would find on a bridge.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Summary {
    #[n(0)]
    pub name: String,
    /// Unknown until ovs-vswitchd has made the bridge.
    #[n(1)]
    pub dpid: Option<Dpid>,
    #[n(2)]
    pub dpid_is_fixed: bool,
    #[n(3)]
    pub is_secure: bool,
    /// The targets of its primary controllers.
    #[n(4)]
    pub controllers: Vec<String>,
    /// Whether it has a controller, and `attach` has set each of them.
    #[n(5)]
    pub is_attached: bool,
}

/// Every bridge, by name. `database` is the Unix socket of ovsdb-server.
pub fn summaries(database: &Path) -> Result<Vec<Summary>, OvsError> {
    let database = Database(database);
    let results = database.transact(vec![select_columns("Bridge", &["name"])])?;
    let mut names: Vec<_> =
        results.iter().flat_map(rows).filter_map(|row| row["name"].as_str()).collect();
    names.sort_unstable();
    names.into_iter().map(|name| Bridge::read(&database, name).map(Summary::of)).collect()
}

impl Summary {
    fn of(bridge: Bridge) -> Self {
        let controllers: Vec<_> = bridge.controllers().map(|row| row.target.clone()).collect();
        let is_moved = bridge
            .controllers()
            .all(|row| row.origin != Origin::Untouched && !row.is_placeholder());
        Self {
            dpid: bridge.dpid,
            dpid_is_fixed: bridge.dpid_is_fixed,
            is_secure: bridge.is_secure,
            is_attached: is_moved && !controllers.is_empty(),
            controllers,
            name: bridge.name,
        }
    }
}
