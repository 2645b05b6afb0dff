//! A bridge and its Controller rows. What `detach` must undo is kept in the rows' `external_ids`.

use std::collections::HashSet;
use std::fmt;

use anchor_protocol::Dpid;
use serde_json::{Value, json};

use super::OvsError;
use super::database::{Database, is_row, members, rows, select, select_columns, strings};
use crate::words::joined;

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
/// A socket that nobody has. As a controller, it keeps the tables from being flushed or written.
const PLACEHOLDER: &str = "unix:anchor-is-attaching";
/// A standalone bridge flushes its tables after three probe intervals with no connection.
const PLACEHOLDER_PROBE_MS: u32 = 20 * 24 * 3600 * 1000;

/// A bridge's settings, as they were when the database was read.
pub struct Bridge {
    uuid: Value,
    pub name: String,
    /// Unknown until ovs-vswitchd has made the bridge.
    pub dpid: Option<Dpid>,
    pub dpid_is_fixed: bool,
    /// An `other_config:datapath-id` that Open vSwitch does not accept.
    pub ignored_dpid: Option<String>,
    pub is_secure: bool,
    /// The column as it stands, which may be empty.
    pub fail_mode: Value,
    pub in_band_disabled: bool,
    /// Whether this Open vSwitch has keys for `ssl:` targets.
    pub has_tls: bool,
    /// The OpenFlow versions that it allows, newest first.
    pub versions: Vec<Version>,
    /// The columns that decide which flows it accepts.
    pub table_settings: Value,
    /// The interfaces by which this host itself sends into the bridge.
    pub internal_ports: Vec<String>,
    /// Sorted by target.
    pub rows: Vec<Row>,
}

/// An OpenFlow version, by the digit after "1.".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u8);

/// A row of the Controller table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub uuid: Value,
    pub target: String,
    pub origin: Origin,
    /// Whether it is a primary controller that the bridge dials, and so one that `attach` moves.
    pub is_controller: bool,
    pub is_out_of_band: bool,
    /// Whether its last dial got as far as the network.
    pub has_dialled: bool,
}

/// What `attach` has done to a row, and so what `detach` must undo.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Untouched,
    Moved { from: String },
    Added,
    InBand,
}

/// A change to a bridge or its Controller rows. The strings are targets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Move(Row, String),
    Restore(Row, String),
    Add(String),
    AddInBand(String),
    AddPlaceholder,
    Remove(Row),
    /// Open vSwitch flushes the tables if the bridge has no controller at that moment.
    SetFailMode(Value),
    FixDpid(Dpid),
}

impl Bridge {
    pub fn read(database: &Database<'_>, name: &str) -> Result<Self, OvsError> {
        let results = Self::select(database)?;
        let bridges = results.first().map_or(&[][..], rows);
        let Some(bridge) = bridges.iter().find(|bridge| bridge["name"] == name) else {
            let names = bridges.iter().filter_map(|bridge| bridge["name"].as_str());
            let others = Some(joined(names.take(16))).filter(|names| !names.is_empty());
            return Err(OvsError::NoBridge(name.into(), others.unwrap_or_else(|| "none".into())));
        };
        Self::parse(bridge, &results)
    }

    /// Every bridge, by name.
    pub fn read_all(database: &Database<'_>) -> Result<Vec<Self>, OvsError> {
        let results = Self::select(database)?;
        let bridges = results.iter().take(1).flat_map(rows).map(|it| Self::parse(it, &results));
        let mut bridges = bridges.collect::<Result<Vec<_>, _>>()?;
        bridges.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(bridges)
    }

    fn select(database: &Database<'_>) -> Result<Vec<Value>, OvsError> {
        let tables = ["Bridge", "Controller", "SSL"].map(|table| select(table, json!([])));
        let ports = [
            select_columns("Port", &["_uuid", "interfaces"]),
            select_columns("Interface", &["_uuid", "name", "type"]),
        ];
        database.transact(tables.into_iter().chain(ports).collect())
    }

    fn parse(bridge: &Value, results: &[Value]) -> Result<Self, OvsError> {
        let [_, controllers, tls_keys, ports, interfaces] =
            std::array::from_fn(|place| results.get(place).map_or(&[][..], rows));
        let own = referenced(controllers, [&bridge["controller"]]);
        let mut rows = own.map(Row::parse).collect::<Result<Vec<_>, _>>()?;
        rows.sort_by(|a, b| a.target.cmp(&b.target));
        let settings = strings(&bridge["other_config"]);
        let configured_dpid = settings.get("datapath-id").copied();
        let ports = referenced(ports, [&bridge["ports"]]);
        let internal_ports = referenced(interfaces, ports.map(|port| &port["interfaces"]))
            .filter(|interface| interface["type"] == "internal" || interface["type"] == "tap")
            .filter_map(|interface| interface["name"].as_str().map(String::from));
        Ok(Self {
            uuid: bridge["_uuid"].clone(),
            name: bridge["name"].as_str().unwrap_or_default().into(),
            dpid: bridge["datapath_id"].as_str().and_then(|digits| digits.parse().ok()),
            dpid_is_fixed: configured_dpid.is_some_and(is_valid_dpid)
                || settings.get("hwaddr").is_some_and(|address| is_valid_hwaddr(address)),
            ignored_dpid: configured_dpid.filter(|text| !is_valid_dpid(text)).map(String::from),
            is_secure: bridge["fail_mode"] == "secure",
            fail_mode: bridge["fail_mode"].clone(),
            in_band_disabled: settings
                .get("disable-in-band")
                .is_some_and(|value| value.eq_ignore_ascii_case("true")),
            has_tls: !tls_keys.is_empty(),
            versions: Version::allowed_by(members(&bridge["protocols"])),
            table_settings: ["datapath_type", "protocols", "flow_tables"]
                .into_iter()
                .map(|column| (column, bridge[column].clone()))
                .collect(),
            internal_ports: internal_ports.collect(),
            rows,
        })
    }

    pub fn controllers(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| row.is_controller)
    }

    /// The targets that [`Self::controllers`] would have once `edits` were made.
    pub fn controller_targets_after<'a>(&'a self, edits: &'a [Edit]) -> Vec<&'a str> {
        let is_edited = |row: &Row| {
            edits.iter().any(|edit| {
                matches!(edit, Edit::Move(it, _) | Edit::Restore(it, _) | Edit::Remove(it) if it == row)
            })
        };
        let kept = self.controllers().filter(|row| !is_edited(row)).map(|row| row.target.as_str());
        let new = edits.iter().filter_map(|edit| match edit {
            Edit::Move(_, target) | Edit::Restore(_, target) | Edit::Add(target) => Some(&**target),
            Edit::AddPlaceholder => Some(PLACEHOLDER),
            Edit::AddInBand(_) | Edit::Remove(_) | Edit::SetFailMode(_) | Edit::FixDpid(_) => None,
        });
        kept.chain(new).collect()
    }

    pub fn is_secure_after(&self, edits: &[Edit]) -> bool {
        edits.iter().fold(self.is_secure, |is_secure, edit| match edit {
            Edit::SetFailMode(mode) => mode == "secure",
            _ => is_secure,
        })
    }

    /// Open vSwitch uses one row for each target (its `vswitchd/bridge.c`), so a service row can
    /// hide a controller.
    pub fn has_service_row(&self, target: &str) -> bool {
        self.rows.iter().any(|row| !row.is_controller && row.target == target)
    }

    /// A name for this bridge's scratch bridge, within Linux's 15 bytes for an interface.
    pub fn scratch_name(&self) -> String {
        format!("anchor-{:.8}", self.uuid[1].as_str().unwrap_or_default())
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
        let mutate_list =
            |verb, uuid| mutate("Bridge", &self.uuid, json!(["controller", verb, uuid]));
        let mark = |row: &Row, verb, marks| {
            mutate("Controller", &row.uuid, json!(["external_ids", verb, marks]))
        };
        let set_target = |row: &Row, target| json!({"op": "update", "table": "Controller", "where": is_row(&row.uuid), "row": {"target": target}});
        let insert = |row| {
            vec![
                json!({"op": "insert", "table": "Controller", "uuid-name": new_row, "row": row}),
                mutate_list("insert", json!(["named-uuid", new_row])),
            ]
        };
        match edit {
            Edit::Move(row, target) if row.origin == Origin::Untouched => {
                vec![set_target(row, target), mark(row, "insert", marks(RESTORE_KEY, &row.target))]
            }
            Edit::Move(row, target) => vec![set_target(row, target)],
            Edit::Restore(row, target) => {
                vec![
                    set_target(row, target),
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
            Edit::AddPlaceholder => insert(json!({
                "target": PLACEHOLDER,
                "connection_mode": "out-of-band",
                "inactivity_probe": PLACEHOLDER_PROBE_MS,
                "external_ids": marks(ADDED_KEY, FOR_SIDECAR),
            })),
            Edit::Remove(row) => vec![mutate_list("delete", row.uuid.clone())],
            Edit::SetFailMode(mode) => vec![
                json!({"op": "update", "table": "Bridge", "where": is_row(&self.uuid), "row": {"fail_mode": mode}}),
            ],
            Edit::FixDpid(Dpid(id)) => [
                json!(["other_config", "delete", "datapath-id"]),
                json!(["other_config", "insert", ["map", [["datapath-id", format!("{id:016x}")]]]]),
            ]
            .map(|mutation| mutate("Bridge", &self.uuid, mutation))
            .into(),
        }
    }
}

impl Edit {
    pub fn concerns_placeholder(&self) -> bool {
        match self {
            Self::Remove(row) => row.is_placeholder(),
            other => *other == Self::AddPlaceholder,
        }
    }
}

impl Version {
    pub const V1_0: Self = Self(0);
    pub const V1_2: Self = Self(2);
    pub const V1_3: Self = Self(3);
    pub const V1_4: Self = Self(4);

    /// Reads a name such as `OpenFlow13`.
    pub fn parse(name: &str) -> Option<Self> {
        Self::newest_first().find(|version| version.to_string() == name)
    }

    fn newest_first() -> impl Iterator<Item = Self> {
        (0..=5).rev().map(Self)
    }

    /// An empty `protocols` column allows them all.
    fn allowed_by(protocols: &[Value]) -> Vec<Self> {
        let is_listed = |version: &Self| protocols.contains(&version.to_string().into());
        Self::newest_first().filter(|version| protocols.is_empty() || is_listed(version)).collect()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "OpenFlow1{}", self.0)
    }
}

impl Row {
    pub fn is_placeholder(&self) -> bool {
        self.origin == Origin::Added && self.target == PLACEHOLDER
    }

    fn parse(row: &Value) -> Result<Self, OvsError> {
        let target = row["target"].as_str().unwrap_or("");
        let marks = strings(&row["external_ids"]);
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
            is_controller: is_active && row["type"] != "service",
            is_out_of_band: row["connection_mode"] == "out-of-band",
            has_dialled: has_dialled(&row["status"]),
        })
    }
}

/// The rows of `table` whose UUIDs are in any of `sets`.
fn referenced<'a>(
    table: &'a [Value],
    sets: impl IntoIterator<Item = &'a Value>,
) -> impl Iterator<Item = &'a Value> {
    let uuids: HashSet<_> =
        sets.into_iter().flat_map(members).map(|uuid| uuid[1].as_str()).collect();
    table.iter().filter(move |row| uuids.contains(&row["_uuid"][1].as_str()))
}

/// How a dial ends that got as far as the network. Without keys, none does.
const ERRORS_ON_THE_NETWORK: [&str; 5] = [
    "Connection refused",
    "Connection reset by peer",
    "Connection timed out",
    "End of file",
    "Protocol error",
];

/// Whether a Controller row's `status` shows that its last dial went out.
fn has_dialled(status: &Value) -> bool {
    let status = strings(status);
    matches!(status.get("state"), Some(&("CONNECTING" | "ACTIVE" | "IDLE")))
        || status.get("last_error").is_some_and(|error| ERRORS_ON_THE_NETWORK.contains(error))
}

/// Open vSwitch takes exactly 16 hex digits, or `0x` and up to 16, and never zero
/// (`dpid_from_string` in its `lib/packets.c`).
fn is_valid_dpid(text: &str) -> bool {
    let digits = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) if digits.len() <= 16 => digits,
        None if text.len() == 16 => text,
        _ => return false,
    };
    digits.bytes().all(|digit| digit.is_ascii_hexdigit()) && digits.bytes().any(|it| it != b'0')
}

/// Open vSwitch takes a unicast Ethernet address that is not zero (its `vswitchd/bridge.c`).
fn is_valid_hwaddr(text: &str) -> bool {
    let octets: Result<Vec<_>, _> = text.split(':').map(|it| u8::from_str_radix(it, 16)).collect();
    octets.is_ok_and(|octets| octets.len() == 6 && octets[0] & 1 == 0 && octets != [0; 6])
}

/// An operation that fails the transaction unless the row's column has this value.
fn expect(table: &str, uuid: &Value, column: &str, value: Value) -> Value {
    json!({
        "op": "wait", "timeout": 0, "table": table, "where": is_row(uuid),
        "columns": [column], "until": "==", "rows": [{column: value}],
    })
}

fn mutate(table: &str, uuid: &Value, mutation: Value) -> Value {
    json!({"op": "mutate", "table": table, "where": is_row(uuid), "mutations": [mutation]})
}
