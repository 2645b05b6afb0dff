use std::collections::{HashMap, HashSet};
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;
use crate::store::suite::{Plain, import, keys_in_files, lead, plain, prg, put, puts, suite};
use crate::store::{Change, Store};

fn state(records: &Plain) -> TempDir {
    let dir = TempDir::new().unwrap();
    Store::create(dir.path(), puts(records)).unwrap();
    dir
}

suite!(state(&Plain::new()));

async fn read(dir: &Path) -> Result<Plain, StoreError> {
    Store::open(dir).await?.lead(|_| ()).await.map(plain)
}

#[tokio::test]
async fn superseded_keys_are_in_no_file() {
    let dir = state(&Plain::new());
    let (store, _) = lead(dir.path()).await;
    let mut prg = prg();
    let mut all = HashSet::new();
    let mut current = HashMap::new();
    for _ in 0..100 {
        let mut changes = Vec::new();
        for _ in 0..200 {
            let [kind, high, low, len] = prg.bytes();
            let name = format!("key/{}", u16::from_be_bytes([high, low]) % 4000);
            if kind < 64 {
                current.remove(&name);
                changes.push(Change::Delete(name));
            } else {
                let key: [u8; 32] = prg.bytes();
                changes.push(put(&name, &[&vec![0; len.into()][..], &key].concat()));
                changes.push(put(&format!("audit/{high}"), &vec![1; len.into()]));
                all.insert(key);
                current.insert(name, key);
            }
        }
        store.commit(changes).await.unwrap();
    }
    assert!(keys_in_files(dir.path(), &all) == current.into_values().collect());
}

#[tokio::test]
async fn a_changed_or_cut_file_gives_the_same_records_or_an_error_and_is_left_alone() {
    let records = import(12);
    let dir = state(&records);
    let path = dir.path().join(SQLITE_FILE);
    let whole = fs::read(&path).unwrap();
    let flips = (0..100).chain((100..whole.len()).step_by(37)).map(|at| {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x11;
        (bytes, false)
    });
    let cuts = (0..whole.len()).step_by(512).map(|len| (whole[..len].to_vec(), true));
    for (bytes, must_fail) in flips.chain(cuts) {
        fs::write(&path, &bytes).unwrap();
        match read(dir.path()).await {
            Ok(read) => assert!(read == records && !must_fail),
            Err(StoreError::Damaged { .. } | StoreError::Newer { .. }) => {}
            Err(other) => panic!("{other}"),
        }
        assert!(fs::read(&path).unwrap() == bytes);
    }
}

#[tokio::test]
async fn a_missing_newer_or_exposed_state_is_refused_by_name() {
    let dir = TempDir::new().unwrap();
    let dir = dir.path();
    let path = dir.join(SQLITE_FILE);
    assert!(matches!(read(dir).await, Err(StoreError::Missing(_))));
    Store::create(dir, Vec::new()).unwrap();
    assert!(matches!(Store::create(dir, Vec::new()), Err(StoreError::Exists(_))));
    Connection::open(&path).unwrap().pragma_update(None, "user_version", 2).unwrap();
    assert!(matches!(read(dir).await, Err(StoreError::Newer { format: 2, .. })));
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(matches!(read(dir).await, Err(StoreError::Exposed { mode: 0o644, .. })));
}

#[tokio::test]
async fn a_commit_that_finds_no_room_changes_nothing_and_works_once_there_is() {
    let before = import(3);
    let after = import(300);
    let dir = state(&before);
    let store = Sqlite::open(dir.path()).await.unwrap();
    store.load().await.unwrap();
    let limit = |pages: u32| store.with(move |d| d.db.pragma_update(None, "max_page_count", pages));
    let batch = || crate::store::common::batch(puts(&after)).unwrap();
    // Room for the ordinary records, so that the failure comes among the slots.
    limit(70).await.unwrap();
    assert!(matches!(store.commit(batch()).await, Err(StoreError::Full(_))));
    assert!(read(dir.path()).await.unwrap() == before);
    limit(1000).await.unwrap();
    store.commit(batch()).await.unwrap();
    assert!(read(dir.path()).await.unwrap() == after);
}

/// Every later release must open it. The fixture is never made again.
#[tokio::test]
async fn format_1_opens() {
    let dir = TempDir::new().unwrap();
    let fixture = include_bytes!("../../fixtures/sqlite-1.bin");
    anchor_system::files::replace(&dir.path().join(SQLITE_FILE), fixture).unwrap();
    assert_eq!(read(dir.path()).await.unwrap(), crate::store::suite::fixture_records());
}
