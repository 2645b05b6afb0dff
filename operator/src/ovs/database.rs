//! Open vSwitch's database, over its Unix socket (RFC 7047). Names travel as JSON strings, so none
//! can become syntax, and each change is one transaction.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{OvsError, jsonrpc};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The socket of ovsdb-server. Each transaction has a connection of its own, so none is idle long
/// enough to be probed.
pub struct Database<'a>(pub &'a Path);

impl Database<'_> {
    /// Returns each operation's result.
    pub fn transact(&self, operations: Vec<Value>) -> Result<Vec<Value>, OvsError> {
        let params = [vec![json!("Open_vSwitch")], operations].concat();
        let reply = UnixStream::connect(self.0)
            .and_then(|socket| jsonrpc::call(socket, "transact", params))
            .map_err(|source| OvsError::Database { socket: self.0.into(), source })?;
        let Some(results) = reply["result"].as_array() else {
            return Err(OvsError::Rejected(reply["error"].to_string()));
        };
        match results.iter().find(|result| !result["error"].is_null()) {
            // This is how a `wait` reports that its condition does not hold.
            Some(failed) if failed["error"] == "timed out" => Err(OvsError::Raced),
            Some(failed) => Err(OvsError::Rejected(failed.to_string())),
            None => Ok(results.clone()),
        }
    }

    /// Makes a change, and waits until ovs-vswitchd has acted on it (`next_cfg` and `cur_cfg` in
    /// its `vswitchd/bridge.c`).
    pub fn change(&self, mut operations: Vec<Value>) -> Result<(), OvsError> {
        let progress = select("Open_vSwitch", json!([]));
        let counter =
            |results: Vec<Value>, column: &str| results.last()?["rows"][0][column].as_i64();
        operations.extend([
            json!({"op": "mutate", "table": "Open_vSwitch", "where": [], "mutations": [["next_cfg", "+=", 1]]}),
            progress.clone(),
        ]);
        let awaited = counter(self.transact(operations)?, "next_cfg");
        let deadline = Instant::now() + jsonrpc::TIMEOUT;
        while counter(self.transact(vec![progress.clone()])?, "cur_cfg") < awaited {
            if Instant::now() >= deadline {
                return Err(OvsError::NotApplied);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

pub(super) fn select(table: &str, conditions: Value) -> Value {
    json!({"op": "select", "table": table, "where": conditions})
}

/// Only some columns of every row, for a table whose rows are many and large.
pub(super) fn select_columns(table: &str, columns: &[&str]) -> Value {
    json!({"op": "select", "table": table, "where": [], "columns": columns})
}

/// The condition that picks one row.
pub(super) fn is_row(uuid: &Value) -> Value {
    json!([["_uuid", "==", uuid]])
}

pub(super) fn rows(result: &Value) -> &[Value] {
    result["rows"].as_array().map_or(&[], Vec::as_slice)
}

/// The members of an OVSDB set. A set of one is written as its member.
pub(super) fn members(set: &Value) -> &[Value] {
    match set[1].as_array() {
        Some(members) if set[0] == "set" => members,
        _ => std::slice::from_ref(set),
    }
}

/// The pairs of an OVSDB map from strings to strings.
pub(super) fn strings(map: &Value) -> BTreeMap<&str, &str> {
    let pairs = map[1].as_array().into_iter().flatten();
    pairs.filter_map(|pair| Some((pair[0].as_str()?, pair[1].as_str()?))).collect()
}
