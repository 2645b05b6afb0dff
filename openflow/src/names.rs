//! The names of versions and message types, as the specifications give them.

const VERSION_NAMES: [&str; 6] = ["1.0", "1.1", "1.2", "1.3", "1.4", "1.5"];

/// A type's name, and its number in 1.0, 1.1, 1.2, 1.3, 1.4 and 1.5.
type Row = (&'static str, [u8; VERSION_NAMES.len()]);

/// The version has no such type.
const NO: u8 = u8::MAX;

/// The first row stands for everything that the others do not list.
const TYPES: &[Row] = &[
    ("unknown", [NO; 6]),
    ("hello", [0; 6]),
    ("error", [1; 6]),
    ("echo_request", [2; 6]),
    ("echo_reply", [3; 6]),
    ("vendor", [4, NO, NO, NO, NO, NO]),
    ("experimenter", [NO, 4, 4, 4, 4, 4]),
    ("features_request", [5; 6]),
    ("features_reply", [6; 6]),
    ("get_config_request", [7; 6]),
    ("get_config_reply", [8; 6]),
    ("set_config", [9; 6]),
    ("packet_in", [10; 6]),
    ("flow_removed", [11; 6]),
    ("port_status", [12; 6]),
    ("packet_out", [13; 6]),
    ("flow_mod", [14; 6]),
    ("group_mod", [NO, 15, 15, 15, 15, 15]),
    ("port_mod", [15, 16, 16, 16, 16, 16]),
    ("table_mod", [NO, 17, 17, 17, 17, 17]),
    ("stats_request", [16, 18, 18, NO, NO, NO]),
    ("stats_reply", [17, 19, 19, NO, NO, NO]),
    ("multipart_request", [NO, NO, NO, 18, 18, 18]),
    ("multipart_reply", [NO, NO, NO, 19, 19, 19]),
    ("barrier_request", [18, 20, 20, 20, 20, 20]),
    ("barrier_reply", [19, 21, 21, 21, 21, 21]),
    ("queue_get_config_request", [20, 22, 22, 22, NO, NO]),
    ("queue_get_config_reply", [21, 23, 23, 23, NO, NO]),
    ("role_request", [NO, NO, 24, 24, 24, 24]),
    ("role_reply", [NO, NO, 25, 25, 25, 25]),
    ("get_async_request", [NO, NO, NO, 26, 26, 26]),
    ("get_async_reply", [NO, NO, NO, 27, 27, 27]),
    ("set_async", [NO, NO, NO, 28, 28, 28]),
    ("meter_mod", [NO, NO, NO, 29, 29, 29]),
    ("role_status", [NO, NO, NO, NO, 30, 30]),
    ("table_status", [NO, NO, NO, NO, 31, 31]),
    ("requestforward", [NO, NO, NO, NO, 32, 32]),
    ("bundle_control", [NO, NO, NO, NO, 33, 33]),
    ("bundle_add_message", [NO, NO, NO, NO, 34, 34]),
    ("controller_status", [NO, NO, NO, NO, NO, 35]),
];

/// Every name that [`type_name`] returns, once each: a bounded set of metric labels.
pub const TYPE_NAMES: &[&str] = &{
    let mut names = [""; TYPES.len()];
    let mut row = 0;
    while row < TYPES.len() {
        names[row] = TYPES[row].0;
        row += 1;
    }
    names
};

/// The row of `TYPES` for each version and type number.
static ROWS: [[u8; 256]; VERSION_NAMES.len()] = {
    let mut rows = [[0; 256]; VERSION_NAMES.len()];
    let mut row = 0;
    while row < TYPES.len() {
        let mut version = 0;
        while version < VERSION_NAMES.len() {
            let kind = TYPES[row].1[version];
            if kind != NO {
                assert!(rows[version][kind as usize] == 0, "two types share a number");
                rows[version][kind as usize] = row as u8;
            }
            version += 1;
        }
        row += 1;
    }
    rows
};

/// Where a message type's name is in [`TYPE_NAMES`].
#[inline]
pub fn type_index(version: u8, kind: u8) -> usize {
    ROWS.get(column(version)).map_or(0, |rows| rows[usize::from(kind)].into())
}

/// A message type's name, such as `packet_in`, or else `unknown`.
pub fn type_name(version: u8, kind: u8) -> &'static str {
    TYPE_NAMES[type_index(version, kind)]
}

/// The name of a header's version byte: `1.3` for 4.
pub fn version_name(version: u8) -> Option<&'static str> {
    VERSION_NAMES.get(column(version)).copied()
}

/// Wire versions count from 1.
#[inline]
fn column(version: u8) -> usize {
    version.wrapping_sub(1).into()
}
