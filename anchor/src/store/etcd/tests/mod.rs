//! The back end against one real etcd. Clusters of three are in `tests/network/replicas/test_replicas.py`.

mod failures;
mod formats;
mod secrecy;
mod server;

use std::path::PathBuf;
use std::time::Duration;

use anchor_crypto::{Key, Ratchet};
use etcd_client::{DeleteOptions, GetOptions, KeyValue};

use self::server::Server;
use super::access::{Access, EtcdOptions};
use super::error::ReplicaError;
use super::*;
use crate::store::suite::{self, Plain, import, plain, put, puts, suite};
use crate::store::{Backend, Store};

const PREFIX: &str = "/anchor";

struct Deployment {
    etcd: Server,
    first: PathBuf,
}

impl Deployment {
    async fn new(records: &Plain) -> Self {
        Self::on(Server::start("http", &[]), records).await
    }

    async fn on(etcd: Server, records: &Plain) -> Self {
        let first = etcd.path("first");
        migrate(&first, records, replica(&[etcd.url()], 1)).await.unwrap();
        Self { etcd, first }
    }

    fn path(&self) -> &Path {
        &self.first
    }

    /// The state directory of another replica, which has the key of epoch 0.
    fn another(&self, name: &str, endpoints: &[String]) -> PathBuf {
        let dir = self.etcd.path(name);
        std::fs::create_dir(&dir).unwrap();
        let address = format!("{name}:6650").parse().unwrap();
        Replica { address, ..replica(endpoints, 1) }.save(&dir.join(REPLICA_FILE)).unwrap();
        dir
    }

    async fn stored(&self, below: &str) -> Vec<KeyValue> {
        let mut kv = self.etcd.client().await.kv_client().max_decoding_message_size(64 << 20);
        let all = Some(GetOptions::new().with_prefix());
        kv.get(format!("{PREFIX}/{below}"), all).await.unwrap().take_kvs()
    }

    async fn delete(&self, below: &str) {
        let all = Some(DeleteOptions::new().with_prefix());
        self.etcd.client().await.delete(format!("{PREFIX}/{below}"), all).await.unwrap();
    }
}

fn replica(endpoints: &[String], key: u8) -> Replica {
    let options = EtcdOptions { endpoints: endpoints.to_vec(), ..EtcdOptions::default() };
    Replica {
        address: "first:6650".parse().unwrap(),
        access: Access::read(&options).unwrap(),
        prefix: PREFIX.into(),
        key: Ratchet::new(&Key::from_bytes(&[key; 32])),
        step_every: 3600,
    }
}

async fn migrate(dir: &Path, records: &Plain, replica: Replica) -> Result<(), ReplicaError> {
    std::fs::create_dir_all(dir).unwrap();
    let records = records.iter().map(|(name, value)| (name.clone(), value[..].into())).collect();
    migration::migrate(dir, records, replica).await
}

fn ledger_of(store: &Store) -> Arc<Ledger> {
    let Backend::Etcd(etcd) = &store.0 else { panic!("not on etcd") };
    etcd.ledger().unwrap()
}

async fn read(dir: &Path) -> Result<Plain, StoreError> {
    Store::open(dir).await?.lead(|_| ()).await.map(plain)
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never came true");
}

/// Starts a replica, and returns once it has said why it waits.
async fn stand_by(dir: &Path) -> (String, tokio::task::JoinHandle<(Store, Plain)>) {
    let store = Store::open(dir).await.unwrap();
    let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
    let leading = tokio::spawn(async move {
        let records = store.lead(|why| drop(tell.send(why.to_owned()))).await;
        (store, plain(records.unwrap()))
    });
    (told.recv().await.unwrap(), leading)
}

suite!(Deployment::new(&Plain::new()).await);

#[tokio::test]
async fn a_standby_takes_over_with_everything_that_was_committed() {
    let deployment = Deployment::new(&Plain::new()).await;
    let (leader, _) = suite::lead(deployment.path()).await;
    let (why, standby) = stand_by(&deployment.another("second", &[deployment.etcd.url()])).await;
    assert_eq!(why, "standing by; first:6650 serves");
    // More pieces than a page holds.
    let records: Plain = (0..600).map(|i| (format!("key/{i}"), vec![7])).collect();
    for change in puts(&records) {
        leader.commit(vec![change]).await.unwrap();
    }
    let mut etcd = deployment.etcd.client().await;
    let now = etcd.get("x", None).await.unwrap().header().unwrap().revision();
    etcd.compact(now, None).await.unwrap();
    assert!(!standby.is_finished());
    drop(leader);
    assert!(standby.await.unwrap().1 == records);
}

#[tokio::test]
async fn a_migration_replaces_only_what_its_own_earlier_try_wrote() {
    let deployment = Deployment::new(&import(2)).await;
    let dir = deployment.path();
    let other = deployment.etcd.path("other");
    let with_key = |key| replica(&[deployment.etcd.url()], key);
    let refusal = migrate(&other, &import(3), with_key(2)).await;
    assert!(matches!(refusal, Err(ReplicaError::Occupied(_))));
    with_key(3).save(&other.join("replica.unfinished")).unwrap();
    let refusal = migrate(&other, &import(3), with_key(2)).await;
    assert!(matches!(refusal, Err(ReplicaError::Occupied(_))));
    assert!(read(dir).await.unwrap() == import(2));

    // As if it had been killed before the rename.
    std::fs::rename(dir.join(REPLICA_FILE), dir.join("replica.unfinished")).unwrap();
    Store::create(dir, puts(&import(4))).unwrap();
    assert!(read(dir).await.unwrap() == import(4));
    migrate(dir, &import(4), with_key(4)).await.unwrap();
    assert!(read(dir).await.unwrap() == import(4));
    let files = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(files.collect::<Vec<_>>(), [REPLICA_FILE]);
}
