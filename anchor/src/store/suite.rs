//! What every back end must do. Each test gets a state directory with no records in it.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use anchor_authority::records::SECRET_PREFIX;
use anchor_crypto::{Key, Prg};

use super::common::{MAX_SECRET_NAME, MAX_SECRET_VALUE};
use super::*;

/// Makes a test of each case, with `$state` giving something whose `path()` is the directory.
macro_rules! suite {
    ($(#[$attribute:meta])* $state:expr) => {
        crate::store::suite::suite!(@cases [$(#[$attribute])*] $state;
            random_commits_survive_reopening
            the_last_change_to_a_name_wins
            an_oversized_record_fails_the_whole_commit
            an_import_of_ten_thousand_devices_is_one_commit
        );
    };
    (@cases $attributes:tt $state:expr; $($case:ident)*) => {
        $(crate::store::suite::suite!(@case $attributes $state; $case);)*
    };
    (@case [$(#[$attribute:meta])*] $state:expr; $case:ident) => {
        #[tokio::test]
        $(#[$attribute])*
        async fn $case() {
            let state = $state;
            crate::store::suite::$case(state.path()).await;
        }
    };
}
pub(super) use suite;

pub(super) fn put(name: &str, value: &[u8]) -> Change {
    Change::Put(name.into(), value.into())
}

pub(super) fn prg() -> Prg {
    Prg::from_seed(&Key::from_bytes(&[7; 32]))
}

/// Records as ordinary bytes, which a test can compare and print.
pub(super) type Plain = BTreeMap<String, Vec<u8>>;

pub(super) fn plain(records: Records) -> Plain {
    records.into_iter().map(|(name, value)| (name, value.to_vec())).collect()
}

pub(super) async fn lead(dir: &Path) -> (Store, Plain) {
    let store = Store::open(dir).await.unwrap();
    let records = store.lead(|_| ()).await.unwrap();
    (store, plain(records))
}

/// Which of `keys` stand anywhere in the files below `dir`.
pub(super) fn keys_in_files(dir: &Path, keys: &HashSet<[u8; 32]>) -> HashSet<[u8; 32]> {
    let mut may_start = vec![false; 1 << 24];
    let start = |bytes: &[u8]| u32::from_be_bytes([0, bytes[0], bytes[1], bytes[2]]) as usize;
    keys.iter().for_each(|key| may_start[start(key)] = true);
    let mut found = HashSet::new();
    for path in std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(keys_in_files(&path, keys));
            continue;
        }
        let bytes = std::fs::read(path).unwrap();
        let candidates = bytes.windows(32).filter(|window| may_start[start(window)]);
        found.extend(candidates.filter_map(|window| keys.get(window)));
    }
    found
}

pub(super) async fn random_commits_survive_reopening(dir: &Path) {
    let mut model = Plain::new();
    let mut prg = prg();
    for _ in 0..4 {
        let (store, records) = lead(dir).await;
        assert_eq!(records, model);
        for _ in 0..10 {
            let mut changes = Vec::new();
            for _ in 0..prg.bytes::<1>()[0] {
                let [kind, id, len, fill] = prg.bytes();
                let name = format!("{}{id}", ["key/", "näme \0'/"][usize::from(kind & 1)]);
                if kind < 80 {
                    model.remove(&name);
                    changes.push(Change::Delete(name));
                } else {
                    changes.push(put(&name, &vec![fill; len.into()]));
                    model.insert(name, vec![fill; len.into()]);
                }
            }
            store.commit(changes).await.unwrap();
            store.fence().await.unwrap();
        }
    }
    assert_eq!(lead(dir).await.1, model);
}

pub(super) async fn the_last_change_to_a_name_wins(dir: &Path) {
    let (store, _) = lead(dir).await;
    for prefix in ["", SECRET_PREFIX] {
        let [a, b] = ["a", "b"].map(|name| format!("{prefix}{name}"));
        let delete = |name: &str| Change::Delete(name.into());
        let changes = vec![put(&a, b"1"), delete(&a), delete(&b), put(&b, b"2"), put(&b, b"")];
        store.commit(changes).await.unwrap();
    }
    store.commit(Vec::new()).await.unwrap();
    let expected = Plain::from([("b".into(), vec![]), ("key/b".into(), vec![])]);
    assert_eq!(plain(store.lead(|_| ()).await.unwrap()), expected);
}

pub(super) async fn an_oversized_record_fails_the_whole_commit(dir: &Path) {
    let (store, _) = lead(dir).await;
    let longest = format!("{SECRET_PREFIX:x<MAX_SECRET_NAME$}");
    for too_large in [put(&longest, &[1; MAX_SECRET_VALUE + 1]), put(&format!("{longest}x"), b"")] {
        let refusal = store.commit(vec![put("a", b"1"), too_large]).await;
        assert!(matches!(refusal, Err(StoreError::TooLarge { .. })));
    }
    store.commit(vec![put(&longest, &[1; MAX_SECRET_VALUE])]).await.unwrap();
    let expected = Plain::from([(longest, vec![1; MAX_SECRET_VALUE])]);
    assert_eq!(plain(store.lead(|_| ()).await.unwrap()), expected);
}

pub(super) fn import(devices: u32) -> Plain {
    let roster: Vec<u8> = (0..devices * 150).map(|i| (i % 251) as u8).collect();
    let mut records = Plain::from([("roster".into(), roster.clone()), ("copy".into(), roster)]);
    for device in 0..devices {
        records.insert(format!("key/{device}"), device.to_be_bytes().repeat(80));
        records.insert(format!("parcel/{device}"), device.to_be_bytes().repeat(50));
    }
    records
}

pub(super) fn puts(records: &Plain) -> Vec<Change> {
    records.iter().map(|(name, value)| put(name, value)).collect()
}

pub(super) async fn an_import_of_ten_thousand_devices_is_one_commit(dir: &Path) {
    let (store, _) = lead(dir).await;
    let mut expected = import(10_000);
    store.commit(puts(&expected)).await.unwrap();
    // A large value that shrinks must leave no tail.
    store.commit(vec![put("copy", b"short")]).await.unwrap();
    expected.insert("copy".into(), b"short".into());
    drop(store);
    assert!(lead(dir).await.1 == expected);
}

/// What each file in `fixtures/` holds.
pub(super) fn fixture_records() -> Plain {
    [("empty", ""), ("key/a", "first key"), ("key/b", "second key"), ("röster", "a roster")]
        .map(|(name, value)| (name.into(), value.into()))
        .into()
}
