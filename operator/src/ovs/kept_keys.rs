//! Whether ovs-vswitchd holds TLS keys that its database does not name. It keeps them after
//! `del-ssl`, and has no command that tells, so this goes by the traces that they leave.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use super::bridge::{Bridge, Origin};
use super::vswitchd::Vswitchd;

/// A switch's database is compacted at some 10 MB.
const MAX_DATABASE: u64 = 1 << 28;

/// An in-band row shows keys only at its next dial, which can be a day away. The database's file
/// shows them at once, but only until it is compacted, and not if they came from the command line.
pub(super) fn are_held(vswitchd: &Vswitchd, bridge: &Bridge) -> bool {
    bridge.rows.iter().any(|row| row.origin == Origin::InBand && row.has_dialled)
        || were_in_database(vswitchd).unwrap_or(false)
}

fn were_in_database(vswitchd: &Vswitchd) -> Option<bool> {
    let started = vswitchd.process("ovs-vswitchd")?.started;
    let open_files = fs::read_dir(vswitchd.process("ovsdb-server")?.folder.join("fd")).ok()?;
    let mut changes = open_files.flatten().filter_map(|file| last_tls_change(&file.path()));
    Some(changes.any(|milliseconds| UNIX_EPOCH + Duration::from_millis(milliseconds) > started))
}

/// When the table SSL last changed, if `file` is a database. Each transaction is a line of JSON.
fn last_tls_change(file: &Path) -> Option<u64> {
    // Reading one of the server's pipes would wait for ever.
    file.is_file().then_some(())?;
    let reader = BufReader::new(File::open(file).ok()?.take(MAX_DATABASE));
    let mut lines = reader.lines().map_while(Result::ok);
    lines.next().filter(|header| header.starts_with("OVSDB JSON "))?;
    let records = lines.filter(|line| line.contains("\"SSL\""));
    let records = records.filter_map(|line| serde_json::from_str::<Value>(&line).ok());
    let changes = records.filter(|record| record["SSL"].is_object());
    changes.filter_map(|record| record["_date"].as_u64()).max()
}
