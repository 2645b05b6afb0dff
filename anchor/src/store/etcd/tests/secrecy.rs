use std::collections::HashSet;

use super::*;
use crate::store::etcd::format::{DATA, HEAD, epoch_start};
use crate::store::suite::{keys_in_files, prg};

fn epoch_on_disk(dir: &Path) -> u32 {
    Replica::load(&dir.join(REPLICA_FILE)).unwrap().unwrap().key.epoch()
}

#[tokio::test]
async fn etcds_files_and_snapshots_hold_no_key() {
    let mut prg = prg();
    let keys: Vec<[u8; 32]> = (0..200).map(|_| prg.bytes()).collect();
    let record = |(i, key): (usize, &[u8; 32])| (format!("key/{i}"), key.to_vec());
    let deployment = Deployment::new(&keys[..100].iter().enumerate().map(record).collect()).await;
    let (store, _) = suite::lead(deployment.path()).await;
    store.commit(puts(&keys[100..].iter().enumerate().map(record).collect())).await.unwrap();
    ledger_of(&store).step().await.unwrap();

    // Shows that the search finds what is stored bare.
    let control: [u8; 32] = prg.bytes();
    let mut etcd = deployment.etcd.client().await;
    etcd.put("control", control, None).await.unwrap();
    let mut stream = etcd.snapshot().await.unwrap();
    let mut snapshot = Vec::new();
    while let Some(part) = stream.message().await.unwrap() {
        snapshot.extend(part.blob());
    }
    std::fs::create_dir(deployment.etcd.path("backup")).unwrap();
    std::fs::write(deployment.etcd.path("backup/snapshot"), snapshot).unwrap();

    let cluster_key = replica(&[], 1).key;
    let cluster_keys = [0, 1].map(|epoch| *cluster_key.key_at(epoch).unwrap().expose());
    let sought = keys.into_iter().chain(cluster_keys).chain([control]).collect();
    for dir in ["backup", "data"] {
        assert_eq!(keys_in_files(&deployment.etcd.path(dir), &sought), HashSet::from([control]));
    }
}

#[tokio::test]
async fn after_a_step_no_replica_can_open_what_etcd_held_before() {
    let deployment = Deployment::new(&import(2)).await;
    let url = [deployment.etcd.url()];
    let [standby, sleeper] = ["standby", "sleeper"].map(|name| deployment.another(name, &url));
    let backup = [deployment.stored(HEAD).await, deployment.stored(DATA).await].concat();
    let eager = Replica { step_every: 1, ..replica(&url, 1) };
    eager.save(&deployment.path().join(REPLICA_FILE)).unwrap();

    let (leader, _) = suite::lead(deployment.path()).await;
    let (_, standing) = stand_by(&standby).await;
    let mut expected = import(2);
    // Commits go on throughout.
    eventually(async || {
        let name = format!("key/new{}", expected.len());
        leader.commit(vec![put(&name, b"1")]).await.unwrap();
        expected.insert(name, b"1".into());
        epoch_on_disk(deployment.path()) >= 2 && epoch_on_disk(&standby) >= 2
    })
    .await;
    assert!(deployment.stored(&epoch_start(0)).await.is_empty());
    drop(leader);
    assert!(standing.await.unwrap().1 == expected);
    assert_eq!(epoch_on_disk(&sleeper), 0);
    assert!(read(&sleeper).await.unwrap() == expected);

    let mut etcd = deployment.etcd.client().await;
    for stored in backup {
        etcd.put(stored.key(), stored.value(), None).await.unwrap();
    }
    for dir in [deployment.path(), &standby, &sleeper] {
        assert!(matches!(read(dir).await, Err(StoreError::RolledBack(_))));
    }
    assert!(read(&deployment.another("old-copy", &url)).await.unwrap() == import(2));
}

#[tokio::test]
async fn a_step_that_was_interrupted_loses_nothing_and_is_finished_by_the_next_leader() {
    let deployment = Deployment::new(&import(2)).await;
    let keyspace = Arc::new(Keyspace::new(replica(&[deployment.etcd.url()], 1)));
    let candidacy = Candidacy::begin(&keyspace).await.unwrap();
    let view = keyspace.view().await.unwrap();
    let ledger = Ledger::new(candidacy, keyspace.open_head(&view).unwrap(), view.head.unwrap());
    let mut expected = import(2);
    for name in ["a", "b"] {
        ledger.commit(Batch::from([(name.into(), Some(b"1"[..].into()))])).await.unwrap();
        expected.insert(name.into(), b"1".into());
        let (_, epoch) = ledger.close_log().await.unwrap();
        let draft =
            keyspace.put((format!("{}snapshot/{:016x}", epoch_start(epoch), 0), vec![0; 99]));
        ledger::write_fenced(&ledger.candidacy, Vec::new(), vec![draft]).await.unwrap();
    }
    ledger.candidacy.resign().await;

    let (store, records) = suite::lead(deployment.path()).await;
    assert!(records == expected);
    eventually(async || epoch_on_disk(deployment.path()) == 3).await;
    assert_eq!(deployment.stored(DATA).await.len(), 1);
    assert!(plain(store.lead(|_| ()).await.unwrap()) == expected);
}
