//! The anchor's SQLite file, below the records that it holds, and a manager's state in parts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::LazyLock;

use anchor_authority::records::{Records, SECRET_PREFIX};
use anchor_crypto::{Label, digest};
use anchor_daemon::store::{Store, StoreError};
use anchor_manager::{Location, STATE_FILE};
use anchor_system::files::Format;

use super::files::CHECKSUM_LEN;
use super::input::{part, parts};
use super::network::site::stored;
use super::samples::Samples;

const DATABASE: &[u8] = include_bytes!("../../anchor/src/store/fixtures/sqlite-1.bin");
/// The lengths of a key slot's name and value.
const LENGTHS_LEN: usize = 3;

static RECORDS: LazyLock<Records> = LazyLock::new(|| load(DATABASE).expect("a sound fixture"));

/// Where the body of the first key slot is: the bytes that its checksum is right for.
static SLOT: LazyLock<std::ops::Range<usize>> = LazyLock::new(|| {
    let prefix = SECRET_PREFIX.as_bytes();
    let name = DATABASE.windows(prefix.len()).position(|bytes| bytes == prefix);
    let start = name.expect("a key") - LENGTHS_LEN;
    let checksum = &DATABASE[start - CHECKSUM_LEN..start];
    let is_end = |&end: &usize| digest(Label::RecordChecksum, &[&DATABASE[start..end]]) == checksum;
    start..(start..=DATABASE.len()).find(is_end).expect("a slot")
});

/// A manager's directory in three files: each one's name, and its bytes up to the checksum.
static MANAGER: LazyLock<[(&str, Vec<u8>); 3]> = LazyLock::new(|| {
    let state = include_bytes!("../../tests/fixtures/2/amended/main/manager.state");
    let history = include_bytes!("../../tests/fixtures/2/amended/main/history.b5b9ce03fbbc8c7e");
    // The fixture's own devices are more than a fuzzer's input holds.
    let roster = &stored().manager.state.db.roster;
    let devices =
        Format { magic: b"ANCRDEVS", ..STATE_FILE }.to_bytes(&(&roster.devices, &roster.revoked));
    let body = |file: &[u8]| file[..file.len() - CHECKSUM_LEN].to_vec();
    [
        ("manager.state", body(state)),
        ("history.b5b9ce03fbbc8c7e", body(history)),
        ("devices.3ed9027f90e5457f", body(&devices)),
    ]
});

fn write_private(path: &Path, bytes: &[u8]) {
    fs::write(path, bytes).expect("room for a file");
    fs::set_permissions(path, fs::Permissions::from_mode(0o600)).expect("our own file");
}

fn load(database: &[u8]) -> Result<Records, StoreError> {
    let folder = tempfile::tempdir().expect("a temporary folder");
    write_private(&folder.path().join("anchor.db"), database);
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime");
    runtime.block_on(async { Store::open(folder.path()).await?.lead(|_| ()).await })
}

/// Each part is an offset and the bytes to write there. Damage must never pass for a record.
pub fn sqlite(input: &[u8]) {
    let mut database = DATABASE.to_vec();
    for (high, body) in parts(input) {
        let Some((&low, bytes)) = body.split_first() else { continue };
        let offset = (high << 8 | usize::from(low)) % database.len();
        database[offset..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
    }
    for (name, value) in load(&database).unwrap_or_default() {
        assert_eq!(RECORDS.get(&name).map(|it| &it[..]), Some(&value[..]), "{name:?}");
    }
}

/// SQLite has its header at the start of a page, and fills it from the end.
pub fn sqlite_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let pages = (0..DATABASE.len().min(1 << 16)).step_by(4096);
    let unchanged = |at: usize| part(at >> 8, &[&[at as u8], &DATABASE[at..at + 128]].concat());
    pages.flat_map(|page| [page, page + 4096 - 128]).map(unchanged).collect()
}

/// The input is the start of a key slot, and gets the checksum that no fuzzer could find.
pub fn key_slot(input: &[u8]) {
    let mut database = DATABASE.to_vec();
    database[SLOT.clone()].iter_mut().zip(input).for_each(|(old, new)| *old = *new);
    let checksum = digest(Label::RecordChecksum, &[&database[SLOT.clone()]]);
    database[SLOT.start - CHECKSUM_LEN..SLOT.start].copy_from_slice(&checksum);
    match load(&database) {
        Ok(records) => assert!(records.len().abs_diff(RECORDS.len()) <= 1),
        Err(error) => assert!(matches!(error, StoreError::Damaged { .. }), "{error}"),
    }
}

pub fn key_slot_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    vec![DATABASE[SLOT.start..][..16].to_vec(), vec![0; LENGTHS_LEN]]
}

/// Each part replaces one of a manager's files, and gets its checksum.
pub fn manager_parts(input: &[u8]) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut files = MANAGER.clone();
    for (selector, body) in parts(input) {
        files[selector % MANAGER.len()].1 = body.to_vec();
    }
    for (name, body) in &files {
        let checksum = digest(Label::FileChecksum, &[body]);
        write_private(&folder.path().join(name), &[&body[..], &checksum].concat());
    }
    match (Location { dir: folder.path().into(), recovery_key: None }).read_state() {
        Ok(state) => assert!(state.is_some(), "a state was taken for none"),
        Err(error) => assert!(files != *MANAGER, "{error}"),
    }
}

pub fn manager_part_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    MANAGER.iter().enumerate().map(|(at, (_, body))| part(at, body)).collect()
}
