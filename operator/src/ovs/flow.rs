//! One flow, as Open vSwitch prints it.

use std::fmt;

/// Flows above this priority, and in this table, are Open vSwitch's own, and it remakes them
/// (`rule_is_hidden` and `TBL_INTERNAL` in its `ofproto/`).
const MAX_PRIORITY: u32 = 65_535;
const INTERNAL_TABLE: &str = "254";
const STATISTICS: [&str; 3] = ["duration", "n_packets", "n_bytes"];
const ATTRIBUTES: [&str; 9] = [
    "cookie",
    "idle_timeout",
    "hard_timeout",
    "importance",
    "send_flow_rem",
    "check_overlap",
    "reset_counts",
    "no_packet_counts",
    "no_byte_counts",
];

/// What tells a flow from every other in its bridge.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    table: String,
    /// The priority and the match.
    rule: String,
}

/// A line of `ovs-ofctl dump-flows` or of `ovs-appctl bridge/dump-flows`.
#[derive(Clone, Debug)]
pub struct Flow {
    pub key: FlowKey,
    /// The cookie, timeouts and flags, which only ovs-ofctl prints.
    pub attributes: Vec<String>,
    pub actions: String,
}

impl Flow {
    pub fn parse(line: &str) -> Option<Self> {
        let (head, actions) = line.split_once("actions=")?;
        let mut key = FlowKey { table: "0".into(), rule: String::new() };
        let mut attributes = Vec::new();
        for word in head.split_whitespace().map(|word| word.trim_end_matches(',')) {
            match word.split_once('=').unwrap_or((word, "")) {
                ("table" | "table_id", table) => key.table = table.into(),
                (name, _) if STATISTICS.contains(&name) => {}
                (name, _) if ATTRIBUTES.contains(&name) => attributes.push(word.into()),
                _ => key.rule.push_str(word),
            }
        }
        Some(Self { key, attributes, actions: actions.trim().into() })
    }

    pub fn has(&self, attribute: &str) -> bool {
        self.attributes.iter().any(|word| word.starts_with(attribute))
    }

    pub fn can_expire(&self) -> bool {
        self.has("idle_timeout") || self.has("hard_timeout")
    }

    pub fn is_hidden(&self) -> bool {
        let priority = self.key.rule.strip_prefix("priority=").and_then(|it| it.split(',').next());
        self.key.table == INTERNAL_TABLE
            || priority.and_then(|digits| digits.parse::<u32>().ok()) > Some(MAX_PRIORITY)
    }

    /// Whether this is the flow that Open vSwitch gives a standalone bridge with no controller
    /// (`connmgr_flushed` in its `ofproto/connmgr.c`).
    pub fn is_standalone_default(&self) -> bool {
        self.is_first_table_miss() && self.actions == "NORMAL" && !self.has("cookie")
    }

    pub fn is_table_miss_to_controller(&self) -> bool {
        self.is_first_table_miss()
            && self.actions.starts_with("CONTROLLER")
            && !self.actions.contains(',')
    }

    fn is_first_table_miss(&self) -> bool {
        self.key.table == "0" && self.key.rule == "priority=0"
    }
}

/// As `ovs-ofctl add-flows` reads it.
impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "table={}", self.key.table)?;
        let mut words = self.attributes.iter().chain([&self.key.rule]).filter(|it| !it.is_empty());
        words.try_for_each(|word| write!(f, " {word}"))?;
        write!(f, " actions={}", self.actions)
    }
}
