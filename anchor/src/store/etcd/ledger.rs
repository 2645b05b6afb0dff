//! The leader's reads and writes: loading, commits, and the snapshots that step the cluster key.

use std::sync::Arc;
use std::time::SystemTime;

use anchor_crypto::{Prg, SecretBytes, system_key};
use etcd_client::{Compare, CompareOp, DeleteOptions, GetOptions, Txn, TxnOp};
use tokio::sync::Mutex;

use super::cluster::{BRISK, BULK, ranges};
use super::format::{self, HEAD, Head, Kind, PIECE_LEN, Segment, epoch_start};
use super::term::Term;
use crate::store::{Batch, Records, StoreError, blocking};

/// A page of a range aims at this size, and holds at most this many pieces.
const PAGE_BYTES: u64 = 2 << 20;
const PAGE_PIECES: u64 = 500;

/// A log longer than these, and than its snapshot, would slow the next failover.
const LONG_LOG_BYTES: u64 = 8 << 20;
const LONG_LOG_PIECES: u64 = 10_000;

pub struct Ledger {
    pub term: Arc<Term>,
    tip: Mutex<Tip>,
}

/// The head as it stands in etcd.
struct Tip {
    head: Head,
    sealed: Vec<u8>,
}

impl Ledger {
    pub fn new(term: Arc<Term>, head: Head, sealed: Vec<u8>) -> Self {
        Self { term, tip: Mutex::new(Tip { head, sealed }) }
    }

    pub async fn head(&self) -> Head {
        self.tip.lock().await.head.clone()
    }

    /// Must run to its end: a write that is abandoned could take effect later.
    pub async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let stream = format::encode(batch.iter().map(|(name, value)| (name, value.as_deref())));
        let (site, mut prg) = (&self.term.site, prg()?);
        let mut tip = self.tip.lock().await;
        let (mut head, repeats) = (tip.head.clone(), site.cluster.repeats());
        let key = site.key(head.log.epoch)?;
        let mut pieces = stream.chunks(PIECE_LEN);
        let Some(last) = pieces.next_back() else { return self.term.fence().await };
        let write = async {
            for piece in pieces {
                let put = site.put(head.log.seal_next(&key, piece, &mut prg));
                // Tied to the head, so that a late copy cannot overwrite what a later commit wrote.
                stage(&self.term, vec![self.unmoved(&tip)], vec![put]).await?;
            }
            let put = site.put(head.log.seal_next(&key, last, &mut prg));
            self.advance(&mut tip, head, vec![put]).await
        };
        write.await.map_err(|error| self.give_up(error, repeats))
    }

    /// Starts a new epoch, and rewrites every record under it. Commits carry on meanwhile, and a
    /// crash at any point leaves a head whose segments are all there.
    pub async fn step(&self) -> Result<(), StoreError> {
        let site = &self.term.site;
        let (earlier, epoch) = self.close_log().await?;
        let snapshot = write_snapshot(&self.term, epoch, read(&self.term, &earlier).await?).await?;
        let older = DeleteOptions::new().with_range(site.path(&epoch_start(epoch)));
        let delete = TxnOp::delete(site.path(&epoch_start(0)), Some(older));
        let mut tip = self.tip.lock().await;
        let head = Head { snapshot, closed: Vec::new(), stepped_at: now(), ..tip.head.clone() };
        let repeats = site.cluster.repeats();
        let switched = self.advance(&mut tip, head, vec![delete]).await;
        switched.map_err(|error| self.give_up(error, repeats))
    }

    /// Sends later commits to a new epoch. Returns it, and the segments that came before.
    pub async fn close_log(&self) -> Result<(Vec<Segment>, u32), StoreError> {
        let site = &self.term.site;
        let mut tip = self.tip.lock().await;
        let (mut head, repeats) = (tip.head.clone(), site.cluster.repeats());
        let earlier = head.segments();
        let epoch =
            head.log.epoch.checked_add(1).ok_or_else(|| site.damaged("no epoch is left"))?;
        let log = std::mem::replace(&mut head.log, Segment::empty(Kind::Log, epoch));
        head.closed.extend((log.pieces > 0).then_some(log));
        let closed = self.advance(&mut tip, head, Vec::new()).await;
        closed.map(|()| (earlier, epoch)).map_err(|error| self.give_up(error, repeats))
    }

    /// Replaces the head, together with `writes`.
    async fn advance(
        &self,
        tip: &mut Tip,
        head: Head,
        mut writes: Vec<TxnOp>,
    ) -> Result<(), StoreError> {
        let (term, site) = (&self.term, &self.term.site);
        let sealed = head.seal(&site.key(head.log.epoch)?, &mut prg()?);
        writes.push(site.put((HEAD.into(), sealed.clone())));
        let txn = Txn::new().when([term.holds(), self.unmoved(tip)]).and_then(writes);
        let refusal = match term.insist(BULK, txn).await {
            Ok(response) if response.succeeded() => None,
            Ok(_) => Some(StoreError::Deposed),
            Err(error) => Some(error),
        };
        if let Some(refusal) = refusal {
            // It may have taken effect all the same: through an earlier copy whose answer was
            // lost, or as the write that filled etcd.
            let ours = Compare::value(site.path(HEAD), CompareOp::Equal, sealed.clone());
            if !term.insist(BRISK, site.check(ours)).await?.succeeded() {
                return Err(refusal);
            }
        }
        site.remember(&head);
        *tip = Tip { head, sealed };
        Ok(())
    }

    fn unmoved(&self, tip: &Tip) -> Compare {
        Compare::value(self.term.site.path(HEAD), CompareOp::Equal, tip.sealed.clone())
    }

    /// A failed write ends the term, unless etcd is full and no copy of it can still be under way.
    fn give_up(&self, error: StoreError, repeats_before: u64) -> StoreError {
        match error {
            StoreError::EtcdFull if self.term.site.cluster.repeats() == repeats_before => error,
            _ => self.term.end(error),
        }
    }
}

pub fn step_is_due(head: &Head, every: u64) -> bool {
    let interrupted = head.log.epoch > head.snapshot.epoch;
    // A clock that was set back must not put the step off.
    let old = head.log.pieces > 0 && now().abs_diff(head.stepped_at) >= every;
    let long = head.log.pieces > LONG_LOG_PIECES
        || head.log.bytes > LONG_LOG_BYTES.max(head.snapshot.bytes);
    interrupted || old || long
}

/// Writes a deployment's first snapshot and head.
pub async fn found(term: &Term, records: &Records) -> Result<(), StoreError> {
    let snapshot = write_snapshot(term, 0, records.clone()).await?;
    let log = Segment::empty(Kind::Log, 0);
    let head = Head { snapshot, closed: Vec::new(), log, stepped_at: now() };
    let sealed = head.seal(&term.site.key(0)?, &mut prg()?);
    stage(term, Vec::new(), vec![term.site.put((HEAD.into(), sealed))]).await
}

/// A piece that counts never changes, so pages need no common revision, and compaction cannot
/// disturb a read.
pub async fn read(term: &Term, segments: &[Segment]) -> Result<Records, StoreError> {
    let (site, mut records) = (&term.site, Records::new());
    for segment in segments {
        let key = site.key(segment.epoch)?;
        let mut seen = Segment::empty(segment.kind, segment.epoch);
        let mut stream = SecretBytes::default();
        let per_page = (PAGE_BYTES * segment.pieces / segment.bytes.max(1)).clamp(1, PAGE_PIECES);
        while seen.pieces < segment.pieces {
            let end = segment.pieces.min(seen.pieces + per_page);
            let range = GetOptions::new().with_range(site.path(&segment.name(end)));
            let get = TxnOp::get(site.path(&segment.name(seen.pieces)), Some(range));
            // Under another leader, a missing piece would be no damage.
            let page = term.insist(BULK, Txn::new().when([term.holds()]).and_then([get])).await?;
            if !page.succeeded() {
                return Err(term.end(StoreError::Deposed));
            }
            let pieces = ranges(&page).flatten();
            pieces.map_while(|piece| seen.open_next(&key, piece.value())).for_each(|plain| {
                stream.extend(&plain);
            });
            if seen.pieces != end {
                return Err(
                    site.damaged(format!("{} is missing or changed", seen.name(seen.pieces)))
                );
            }
        }
        let wrong =
            || site.damaged(format!("the pieces from {} on are not the head's", seen.name(0)));
        if seen != *segment {
            return Err(wrong());
        }
        let played = blocking(move || format::play(&stream, &mut records).map(|()| records)).await;
        records = played.ok_or_else(wrong)?;
    }
    Ok(records)
}

async fn write_snapshot(term: &Term, epoch: u32, records: Records) -> Result<Segment, StoreError> {
    let encode = move || format::encode(records.iter().map(|(name, value)| (name, Some(&**value))));
    let stream = blocking(encode).await;
    let (key, mut prg) = (term.site.key(epoch)?, prg()?);
    let mut snapshot = Segment::empty(Kind::Snapshot, epoch);
    for piece in stream.chunks(PIECE_LEN) {
        let put = term.site.put(snapshot.seal_next(&key, piece, &mut prg));
        stage(term, Vec::new(), vec![put]).await?;
    }
    Ok(snapshot)
}

/// A write that is safe to repeat, made only while the term lasts.
pub async fn stage(
    term: &Term,
    mut conditions: Vec<Compare>,
    writes: Vec<TxnOp>,
) -> Result<(), StoreError> {
    conditions.push(term.holds());
    let response = term.insist(BULK, Txn::new().when(conditions).and_then(writes)).await?;
    if response.succeeded() { Ok(()) } else { Err(term.end(StoreError::Deposed)) }
}

/// Fresh for each write, so that no restored disk or memory repeats a nonce.
pub fn prg() -> Result<Prg, StoreError> {
    Ok(Prg::from_seed(&system_key()?))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
