//! A bridge and its Controller rows. What `detach` must undo is kept in the rows' `external_ids`.

use anchor_protocol::Dpid;
use serde_json::{Value, json};

use super::OvsError;
use super::database::{Database, is_row, members, rows, select, strings};
use crate::doctor::joined;

const FORMAT_KEY: &str = "anchor-format";
const FORMAT: &str = "1";
/// On a row that was there before: its target then.
const RESTORE_KEY: &str = "anchor-restore";
/// On a row that was not: what it is for.
const ADDED_KEY: &str = "anchor-added";
const FOR_SIDECAR: &str = "sidecar";
const FOR_IN_BAND: &str = "in-band";
/// An in-band row can never connect, and each try is logged.
const IN_BAND_BACKOFF_MS: u32 = 24 * 3600 * 1000;

pub struct Bridge {
    uuid: Value,
    /// Unknown until ovs-vswitchd has made the bridge.
    pub dpid: Option<Dpid>,
    pub dpid_is_fixed: bool,
    pub is_secure: bool,
    pub in_band_disabled: bool,
    /// Whether this Open vSwitch has keys for `ssl:` targets.
    pub has_tls: bool,
    /// By target.
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub uuid: Value,
    pub target: String,
    pub origin: Origin,
    /// Whether it is dialled as a controller, unlike a passive or a service connection.
    pub is_primary: bool,
    pub is_out_of_band: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Untouched,
    Moved { from: String },
    Added,
    InBand,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Move(Row, String),
    Restore(Row, String),
    Add(String),
    AddInBand(String),
    Remove(Row),
}

impl Bridge {
    pub fn read(database: &Database<'_>, name: &str) -> Result<Self, OvsError> {
        let tables = ["Bridge", "Controller", "SSL"].map(|table| select(table, json!([])));
        let results = database.transact(tables.into())?;
        let table = |place: usize| results.get(place).map_or(&[][..], rows);
        let Some(bridge) = table(0).iter().find(|bridge| bridge["name"] == name) else {
            let names = table(0).iter().filter_map(|bridge| bridge["name"].as_str());
            let others = Some(joined(names.take(16))).filter(|names| !names.is_empty());
            return Err(OvsError::NoBridge(name.into(), others.unwrap_or_else(|| "none".into())));
        };
        let own =
            table(1).iter().filter(|row| members(&bridge["controller"]).contains(&row["_uuid"]));
        let mut rows = own.map(Row::parse).collect::<Result<Vec<_>, _>>()?;
        rows.sort_by(|a, b| a.target.cmp(&b.target));
        let settings = strings(&bridge["other_config"]);
        Ok(Self {
            uuid: bridge["_uuid"].clone(),
            dpid: bridge["datapath_id"].as_str().and_then(|digits| digits.parse().ok()),
            dpid_is_fixed: ["datapath-id", "hwaddr"].iter().any(|key| settings.contains_key(key)),
            is_secure: bridge["fail_mode"] == "secure",
            in_band_disabled: settings.get("disable-in-band") == Some(&"true"),
            has_tls: !table(2).is_empty(),
            rows,
        })
    }

    pub fn controllers(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| row.is_primary)
    }

    /// Makes all of `edits`, or none if the bridge's rows are no longer those that were read.
    pub fn edit(&self, database: &Database<'_>, edits: &[Edit]) -> Result<(), OvsError> {
        if edits.is_empty() {
            return Ok(());
        }
        let uuids: Vec<_> = self.rows.iter().map(|row| &row.uuid).collect();
        let mut operations =
            vec![expect("Bridge", &self.uuid, "controller", json!(["set", uuids]))];
        let targets = self.rows.iter();
        operations.extend(
            targets.map(|row| expect("Controller", &row.uuid, "target", json!(row.target))),
        );
        for (place, edit) in edits.iter().enumerate() {
            operations.extend(self.operations(edit, &format!("row{place}")));
        }
        database.change(operations)
    }

    fn operations(&self, edit: &Edit, new_row: &str) -> Vec<Value> {
        let marks = |key, value: &str| json!(["map", [[FORMAT_KEY, FORMAT], [key, value]]]);
        let list = |verb, uuid| mutate("Bridge", &self.uuid, json!(["controller", verb, uuid]));
        let mark = |row: &Row, verb, marks| {
            mutate("Controller", &row.uuid, json!(["external_ids", verb, marks]))
        };
        let aim = |row: &Row, target| json!({"op": "update", "table": "Controller", "where": is_row(&row.uuid), "row": {"target": target}});
        let insert = |row| {
            vec![
                json!({"op": "insert", "table": "Controller", "uuid-name": new_row, "row": row}),
                list("insert", json!(["named-uuid", new_row])),
            ]
        };
        match edit {
            Edit::Move(row, target) if row.origin == Origin::Untouched => {
                vec![aim(row, target), mark(row, "insert", marks(RESTORE_KEY, &row.target))]
            }
            Edit::Move(row, target) => vec![aim(row, target)],
            Edit::Restore(row, target) => {
                vec![
                    aim(row, target),
                    mark(row, "delete", json!(["set", [FORMAT_KEY, RESTORE_KEY]])),
                ]
            }
            Edit::Add(target) => insert(json!({
                "target": target,
                "connection_mode": "out-of-band",
                "external_ids": marks(ADDED_KEY, FOR_SIDECAR),
            })),
            Edit::AddInBand(target) => insert(json!({
                "target": target,
                "type": "service",
                "connection_mode": "in-band",
                "max_backoff": IN_BAND_BACKOFF_MS,
                "external_ids": marks(ADDED_KEY, FOR_IN_BAND),
            })),
            Edit::Remove(row) => vec![list("delete", row.uuid.clone())],
        }
    }
}

impl Row {
    fn parse(row: &Value) -> Result<Self, OvsError> {
        let (target, marks) = (row["target"].as_str().unwrap_or(""), strings(&row["external_ids"]));
        let mark = |key| marks.get(key).copied();
        let origin = match (mark(FORMAT_KEY), mark(RESTORE_KEY), mark(ADDED_KEY)) {
            (None, None, None) => Origin::Untouched,
            (Some(FORMAT), Some(from), None) => Origin::Moved { from: from.into() },
            (Some(FORMAT), None, Some(FOR_SIDECAR)) => Origin::Added,
            (Some(FORMAT), None, Some(FOR_IN_BAND)) => Origin::InBand,
            _ => return Err(OvsError::UnknownMarks(target.into())),
        };
        let is_active = ["tcp:", "ssl:", "unix:"].iter().any(|scheme| target.starts_with(scheme));
        Ok(Self {
            uuid: row["_uuid"].clone(),
            target: target.into(),
            origin,
            is_primary: is_active && row["type"] != "service",
            is_out_of_band: row["connection_mode"] == "out-of-band",
        })
    }
}

fn expect(table: &str, uuid: &Value, column: &str, value: Value) -> Value {
    json!({
        "op": "wait", "timeout": 0, "table": table, "where": is_row(uuid),
        "columns": [column], "until": "==", "rows": [{column: value}],
    })
}

fn mutate(table: &str, uuid: &Value, mutation: Value) -> Value {
    json!({"op": "mutate", "table": table, "where": is_row(uuid), "mutations": [mutation]})
}
