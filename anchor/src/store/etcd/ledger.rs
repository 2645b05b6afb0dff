//! The leader's reads and writes: loading, commits, and the snapshots that step the cluster key.

use std::sync::Arc;
use std::time::SystemTime;

use anchor_authority::records::{META, Records};
use anchor_crypto::{Prg, SecretBytes, system_key};
use etcd_client::{Compare, CompareOp, DeleteOptions, GetOptions, Txn, TxnOp};
use tokio::sync::Mutex;

use super::candidacy::Candidacy;
use super::cluster::ranges;
use super::format::{self, HEAD, Head, Kind, PIECE_LEN, Segment, epoch_start};
use super::timing::Size;
use crate::store::common::{Batch, StoreError, blocking};

/// A page of a range aims at this size, and holds at most this many pieces.
const PAGE_BYTES: u64 = 2 << 20;
const PAGE_PIECES: u64 = 500;

/// A log longer than these, and than its snapshot, would slow the next failover.
const LONG_LOG_BYTES: u64 = 8 << 20;
const LONG_LOG_PIECES: u64 = 10_000;

/// The stored state, as the leader changes it. Writes take turns, since each replaces the head.
pub(super) struct Ledger {
    pub candidacy: Arc<Candidacy>,
    current: Mutex<CurrentHead>,
}

/// The head as it stands in etcd.
struct CurrentHead {
    head: Head,
    sealed: Vec<u8>,
}

impl Ledger {
    pub(super) fn new(candidacy: Arc<Candidacy>, head: Head, sealed: Vec<u8>) -> Self {
        Self { candidacy, current: Mutex::new(CurrentHead { head, sealed }) }
    }

    pub(super) async fn head(&self) -> Head {
        self.current.lock().await.head.clone()
    }

    /// Must run to its end: a write that is abandoned could take effect later.
    pub(super) async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let stream = format::encode(batch.iter().map(|(name, value)| (name, value.as_deref())));
        let keyspace = &self.candidacy.keyspace;
        let mut prg = prg()?;
        let mut current = self.current.lock().await;
        let mut head = current.head.clone();
        if let Some(Some(meta)) = batch.get(META) {
            head.format = format::of_records(meta);
        }
        let repeats = keyspace.cluster.repeats();
        let key = keyspace.key(head.log.epoch)?;
        let mut pieces = stream.chunks(PIECE_LEN);
        let Some(last) = pieces.next_back() else { return self.candidacy.fence().await };
        let write = async {
            for piece in pieces {
                let put = keyspace.put(head.log.seal_next(&key, piece, &mut prg));
                // Tied to the head, so that a late copy cannot overwrite what a later commit wrote.
                write_fenced(&self.candidacy, vec![self.head_unchanged(&current)], vec![put])
                    .await?;
            }
            let put = keyspace.put(head.log.seal_next(&key, last, &mut prg));
            self.advance(&mut current, head, vec![put]).await
        };
        write.await.map_err(|error| self.write_failed(error, repeats))
    }

    /// Starts a new epoch, and rewrites every record under it. Commits carry on meanwhile, and a
    /// crash at any point leaves a head whose segments are all there.
    pub(super) async fn step(&self) -> Result<(), StoreError> {
        let keyspace = &self.candidacy.keyspace;
        let (earlier, epoch) = self.close_log().await?;
        let snapshot =
            write_snapshot(&self.candidacy, epoch, read(&self.candidacy, &earlier).await?).await?;
        let older = DeleteOptions::new().with_range(keyspace.path(&epoch_start(epoch)));
        let delete = TxnOp::delete(keyspace.path(&epoch_start(0)), Some(older));
        let mut current = self.current.lock().await;
        let head = Head { snapshot, closed: Vec::new(), stepped_at: now(), ..current.head.clone() };
        let repeats = keyspace.cluster.repeats();
        let switched = self.advance(&mut current, head, vec![delete]).await;
        switched.map_err(|error| self.write_failed(error, repeats))
    }

    /// Sends later commits to a new epoch. Returns it, and the segments that came before.
    pub(super) async fn close_log(&self) -> Result<(Vec<Segment>, u32), StoreError> {
        let keyspace = &self.candidacy.keyspace;
        let mut current = self.current.lock().await;
        let mut head = current.head.clone();
        let repeats = keyspace.cluster.repeats();
        let earlier = head.segments();
        let epoch =
            head.log.epoch.checked_add(1).ok_or_else(|| keyspace.damaged("no epoch is left"))?;
        let log = std::mem::replace(&mut head.log, Segment::empty(Kind::Log, epoch));
        head.closed.extend((log.pieces > 0).then_some(log));
        let closed = self.advance(&mut current, head, Vec::new()).await;
        closed.map(|()| (earlier, epoch)).map_err(|error| self.write_failed(error, repeats))
    }

    /// Replaces the head, together with `writes`.
    async fn advance(
        &self,
        current: &mut CurrentHead,
        head: Head,
        mut writes: Vec<TxnOp>,
    ) -> Result<(), StoreError> {
        let candidacy = &self.candidacy;
        let keyspace = &candidacy.keyspace;
        let sealed = head.seal(&keyspace.key(head.log.epoch)?, &mut prg()?);
        writes.push(keyspace.put((HEAD.into(), sealed.clone())));
        let txn = Txn::new()
            .when([candidacy.key_exists(), self.head_unchanged(current)])
            .and_then(writes);
        let refusal = match candidacy.retry(Size::Large, txn).await {
            Ok(response) if response.succeeded() => None,
            Ok(_) => Some(StoreError::Deposed),
            Err(error) => Some(error),
        };
        if let Some(refusal) = refusal {
            // It may have taken effect all the same: through an earlier copy whose answer was
            // lost, or as the write that filled etcd.
            let ours = Compare::value(keyspace.path(HEAD), CompareOp::Equal, sealed.clone());
            if !candidacy.retry(Size::Small, keyspace.check(ours)).await?.succeeded() {
                return Err(refusal);
            }
        }
        keyspace.remember(&head);
        *current = CurrentHead { head, sealed };
        Ok(())
    }

    fn head_unchanged(&self, current: &CurrentHead) -> Compare {
        Compare::value(self.candidacy.keyspace.path(HEAD), CompareOp::Equal, current.sealed.clone())
    }

    /// A failed write ends the candidacy, unless etcd is full and no copy of it can still be under way.
    fn write_failed(&self, error: StoreError, repeats_before: u64) -> StoreError {
        match error {
            StoreError::EtcdFull if self.candidacy.keyspace.cluster.repeats() == repeats_before => {
                error
            }
            _ => self.candidacy.end(error),
        }
    }
}

pub(super) fn step_is_due(head: &Head, every: u64) -> bool {
    let interrupted = head.log.epoch > head.snapshot.epoch;
    // A clock that was set back must not put the step off.
    let old = head.log.pieces > 0 && now().abs_diff(head.stepped_at) >= every;
    let long = head.log.pieces > LONG_LOG_PIECES
        || head.log.bytes > LONG_LOG_BYTES.max(head.snapshot.bytes);
    interrupted || old || long
}

/// Writes a deployment's first snapshot and head.
pub(super) async fn create(candidacy: &Candidacy, records: &Records) -> Result<(), StoreError> {
    let snapshot = write_snapshot(candidacy, 0, records.clone()).await?;
    let log = Segment::empty(Kind::Log, 0);
    let format = records.get(META).and_then(|meta| format::of_records(meta));
    let head = Head { snapshot, closed: Vec::new(), log, stepped_at: now(), format };
    let sealed = head.seal(&candidacy.keyspace.key(0)?, &mut prg()?);
    write_fenced(candidacy, Vec::new(), vec![candidacy.keyspace.put((HEAD.into(), sealed))]).await
}

/// Loads the records of `segments`. A piece that the head lists never changes, so pages need no
/// common revision, and compaction cannot disturb a read.
pub(super) async fn read(
    candidacy: &Candidacy,
    segments: &[Segment],
) -> Result<Records, StoreError> {
    let keyspace = &candidacy.keyspace;
    let mut records = Records::new();
    for segment in segments {
        let key = keyspace.key(segment.epoch)?;
        let mut seen = Segment::empty(segment.kind, segment.epoch);
        let mut stream = SecretBytes::default();
        let per_page = (PAGE_BYTES * segment.pieces / segment.bytes.max(1)).clamp(1, PAGE_PIECES);
        while seen.pieces < segment.pieces {
            let end = segment.pieces.min(seen.pieces + per_page);
            let range = GetOptions::new().with_range(keyspace.path(&segment.name(end)));
            let get = TxnOp::get(keyspace.path(&segment.name(seen.pieces)), Some(range));
            // Under another leader, a missing piece would be no damage.
            let page = candidacy
                .retry(Size::Large, Txn::new().when([candidacy.key_exists()]).and_then([get]))
                .await?;
            if !page.succeeded() {
                return Err(candidacy.end(StoreError::Deposed));
            }
            let pieces = ranges(&page).flatten();
            pieces.map_while(|piece| seen.open_next(&key, piece.value())).for_each(|plain| {
                stream.extend(&plain);
            });
            if seen.pieces != end {
                return Err(
                    keyspace.damaged(format!("{} is missing or changed", seen.name(seen.pieces)))
                );
            }
        }
        let wrong =
            || keyspace.damaged(format!("the pieces from {} on are not the head's", seen.name(0)));
        if seen != *segment {
            return Err(wrong());
        }
        let played =
            blocking(move || format::replay(&stream, &mut records).map(|()| records)).await;
        records = played.ok_or_else(wrong)?;
    }
    Ok(records)
}

async fn write_snapshot(
    candidacy: &Candidacy,
    epoch: u32,
    records: Records,
) -> Result<Segment, StoreError> {
    let encode = move || format::encode(records.iter().map(|(name, value)| (name, Some(&**value))));
    let stream = blocking(encode).await;
    let key = candidacy.keyspace.key(epoch)?;
    let mut prg = prg()?;
    let mut snapshot = Segment::empty(Kind::Snapshot, epoch);
    for piece in stream.chunks(PIECE_LEN) {
        let put = candidacy.keyspace.put(snapshot.seal_next(&key, piece, &mut prg));
        write_fenced(candidacy, Vec::new(), vec![put]).await?;
    }
    Ok(snapshot)
}

/// A write that is safe to repeat, made only while the candidacy lasts.
pub(super) async fn write_fenced(
    candidacy: &Candidacy,
    mut conditions: Vec<Compare>,
    writes: Vec<TxnOp>,
) -> Result<(), StoreError> {
    conditions.push(candidacy.key_exists());
    let response =
        candidacy.retry(Size::Large, Txn::new().when(conditions).and_then(writes)).await?;
    if response.succeeded() { Ok(()) } else { Err(candidacy.end(StoreError::Deposed)) }
}

/// Fresh for each write, so that no restored disk or memory repeats a nonce.
pub(super) fn prg() -> Result<Prg, StoreError> {
    Ok(Prg::from_seed(&system_key()?))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
