//! Moves a SQLite state into etcd.
//!
//! The SQLite file stays the truth until one rename gives the replica's file its name. So a
//! migration that fails or is killed can be run again, or forgotten.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use anchor_authority::records::Records;
use anchor_system::files::{self, FileError, Owner};
use etcd_client::{DeleteOptions, GetOptions, Txn, TxnOp};
use tokio::time::{Instant, sleep};

use super::candidacy::Candidacy;
use super::cluster::ranges;
use super::error::ReplicaError;
use super::format::{DATA, HEAD};
use super::keyspace::Keyspace;
use super::ledger;
use super::replica::Replica;
use super::timing::{POLL_INTERVAL, Size};
use crate::store::common::{REPLICA_FILE, SQLITE_FILE, UNFINISHED_FILE};
use crate::store::sqlite;

/// The caller holds the lock on `dir`, whose SQLite file has `records`.
pub(super) async fn migrate(
    dir: &Path,
    records: Records,
    replica: Replica,
) -> Result<(), ReplicaError> {
    let unfinished = dir.join(UNFINISHED_FILE);
    let keyspace = Arc::new(Keyspace::new(replica.clone()));
    let earlier = Replica::load(&unfinished)?;
    let earlier =
        earlier.map(|earlier| Keyspace::new(Replica { key: earlier.key, ..replica.clone() }));
    check_vacant(&keyspace, earlier.as_ref()).await?;

    let candidacy = Candidacy::begin(&keyspace).await?;
    let written = async {
        wait_for_turn(&candidacy).await?;
        check_vacant(&keyspace, earlier.as_ref()).await?;
        let pieces = TxnOp::delete(keyspace.path(DATA), Some(DeleteOptions::new().with_prefix()));
        ledger::write_fenced(
            &candidacy,
            Vec::new(),
            vec![pieces, TxnOp::delete(keyspace.path(HEAD), None)],
        )
        .await?;
        replica.save_for(Owner::of(&dir.join(SQLITE_FILE)), &unfinished)?;
        ledger::create(&candidacy, &records).await?;
        // The only other copy is about to be erased.
        let stored =
            ledger::read(&candidacy, &keyspace.open_head(&keyspace.view().await?)?.segments())
                .await?;
        if !stored.iter().map(|(n, v)| (n, &**v)).eq(records.iter().map(|(n, v)| (n, &**v))) {
            return Err(keyspace.damaged("it does not read back as written").into());
        }
        Ok::<_, ReplicaError>(())
    };
    let written = written.await;
    candidacy.resign().await;
    written?;

    fs::rename(&unfinished, dir.join(REPLICA_FILE))
        .and_then(|()| File::open(dir)?.sync_all())
        .map_err(FileError::io("rename", &unfinished))?;
    erase_database(dir)
}

/// Erases the SQLite file, which holds keys that the replicas will step past.
pub(super) fn erase_database(dir: &Path) -> Result<(), ReplicaError> {
    for path in [sqlite::JOURNAL, SQLITE_FILE].map(|name| dir.join(name)) {
        if path.exists() {
            files::erase(&path).map_err(FileError::io("erase", &path))?;
        }
    }
    Ok(())
}

/// Only what an `earlier` try of ours wrote may be replaced.
async fn check_vacant(keyspace: &Keyspace, earlier: Option<&Keyspace>) -> Result<(), ReplicaError> {
    let view = keyspace.view().await?;
    let vacant = match (earlier, &view.head) {
        (Some(earlier), Some(_)) => earlier.open_head(&view).is_ok(),
        (None, Some(_)) => false,
        (Some(_), None) => true,
        (None, None) => {
            let any = GetOptions::new().with_prefix().with_keys_only().with_limit(1);
            let get = Txn::new().and_then([TxnOp::get(keyspace.path(DATA), Some(any))]);
            ranges(&keyspace.cluster.txn(Size::Large, get).await?).flatten().next().is_none()
        }
    };
    if vacant { Ok(()) } else { Err(ReplicaError::Occupied(keyspace.prefix.clone())) }
}

/// An earlier try that was killed keeps its place until its lease runs out.
async fn wait_for_turn(candidacy: &Candidacy) -> Result<(), ReplicaError> {
    let deadline = Instant::now() + 2 * candidacy.max_silence;
    while !candidacy.is_leader(&candidacy.keyspace.view().await?) {
        if Instant::now() > deadline {
            return Err(ReplicaError::Occupied(candidacy.keyspace.prefix.clone()));
        }
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
