//! What stands in etcd: a snapshot of every record, a log of the commits since, and a head.
//!
//! Snapshot and log are streams of changes, cut into pieces that are sealed under the cluster key.
//! The head says which pieces count. So a commit of any size takes effect in the one small write
//! that replaces the head, and no piece can be dropped, moved or swapped for an older one unseen.

use anchor_authority::records::{AMENDED_FORMAT, Meta, Records};
use anchor_crypto::{Digest, Key, Label, Prg, SecretBytes, digest, secretbox};
use anchor_protocol::codec;
use minicbor::bytes::ByteSlice;
use minicbor::{Decode, Decoder, Encode};

pub(super) const FORMAT: u8 = 1;
/// The same layout, around records that release 0.1.0 cannot read. Its replicas look at the
/// head while they stand by, and so stop at once, and not when it is their turn to serve.
pub(super) const AMENDED: u8 = 2;

// No prefix holds an `@`, so no deployment's names lie among another's.
pub(super) const HEAD: &str = "@head";
pub(super) const DATA: &str = "@data/";
pub(super) const CANDIDATES: &str = "@election/";
pub(super) const INVITATIONS: &str = "@invitation/";

/// A sixth of the largest request that etcd takes by default, so that none keeps it busy for long.
pub(super) const PIECE_LEN: usize = 256 << 10;

/// The list of the pieces that make up the state. Replacing it is what commits a change.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Head {
    #[n(0)]
    pub snapshot: Segment,
    /// Logs that take no more commits, because a snapshot of them was begun. Oldest first.
    #[n(1)]
    pub closed: Vec<Segment>,
    #[n(2)]
    pub log: Segment,
    /// When the snapshot was made, in seconds since 1970.
    #[n(3)]
    pub stepped_at: u64,
    /// Absent for [`FORMAT`].
    #[n(4)]
    pub format: Option<u8>,
}

/// Whether a segment holds every record, or the changes since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Kind {
    #[n(0)]
    Snapshot,
    #[n(1)]
    Log,
}

/// A snapshot or a log: a run of numbered pieces, sealed under one epoch of the cluster key.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Segment {
    #[n(0)]
    pub kind: Kind,
    #[n(1)]
    pub epoch: u32,
    #[n(2)]
    pub pieces: u64,
    #[n(3)]
    pub bytes: u64,
    /// A hash chain over the pieces' random nonces.
    #[cbor(n(4), with = "minicbor::bytes")]
    chain: Digest,
}

/// Grows with every new head: the log's epoch, its pieces, and the snapshot's epoch.
pub(super) type Position = (u32, u64, u32);

impl Head {
    pub fn position(&self) -> Position {
        (self.log.epoch, self.log.pieces, self.snapshot.epoch)
    }

    /// Every segment, in the order in which they are played.
    pub fn segments(&self) -> Vec<Segment> {
        [&self.snapshot].into_iter().chain(&self.closed).chain([&self.log]).cloned().collect()
    }

    /// The format, the epoch, and a box under that epoch's `key`.
    pub fn seal(&self, key: &Key, prg: &mut Prg) -> Vec<u8> {
        let clear = [&[self.format.unwrap_or(FORMAT)][..], &self.log.epoch.to_be_bytes()].concat();
        let plain = codec::encode(self);
        [&clear[..], &secretbox::seal(key, Label::ClusterHead, &[&clear], &plain, prg)].concat()
    }

    /// The format and the epoch that `sealed` claims.
    pub fn peek(sealed: &[u8]) -> Option<(u8, u32)> {
        let (&format, rest) = sealed.split_first()?;
        Some((format, u32::from_be_bytes(*rest.first_chunk()?)))
    }

    pub fn open(key: &Key, sealed: &[u8]) -> Option<Self> {
        let (clear, sealed) = sealed.split_at_checked(5)?;
        codec::decode(&secretbox::open(key, Label::ClusterHead, &[clear], sealed).ok()?).ok()
    }
}

/// A head's `format`, for a state with this `meta` record.
pub(super) fn of_records(meta: &[u8]) -> Option<u8> {
    codec::decode(meta).is_ok_and(|meta: Meta| meta.format == AMENDED_FORMAT).then_some(AMENDED)
}

/// Sorts before every piece of `epoch`, and after those of earlier ones.
pub(super) fn epoch_start(epoch: u32) -> String {
    format!("{DATA}{epoch:08x}/")
}

impl Segment {
    pub fn empty(kind: Kind, epoch: u32) -> Self {
        Self { kind, epoch, pieces: 0, bytes: 0, chain: Digest::default() }
    }

    pub fn name(&self, piece: u64) -> String {
        let kind = match self.kind {
            Kind::Snapshot => "snapshot",
            Kind::Log => "log",
        };
        format!("{}{kind}/{piece:016x}", epoch_start(self.epoch))
    }

    /// Adds a piece, and returns the name and the value to store.
    pub fn seal_next(&mut self, key: &Key, plain: &[u8], prg: &mut Prg) -> (String, Vec<u8>) {
        let name = self.name(self.pieces);
        let sealed = secretbox::seal(key, Label::ClusterPiece, &[name.as_bytes()], plain, prg);
        self.count(plain, &sealed);
        (name, sealed)
    }

    /// Retraces `seal_next`. The pieces are the right ones if this ends equal to the head's copy.
    pub fn open_next(&mut self, key: &Key, sealed: &[u8]) -> Option<SecretBytes> {
        let name = self.name(self.pieces);
        let plain = secretbox::open(key, Label::ClusterPiece, &[name.as_bytes()], sealed).ok()?;
        self.count(&plain, sealed);
        Some(plain)
    }

    fn count(&mut self, plain: &[u8], sealed: &[u8]) {
        self.pieces += 1;
        self.bytes += plain.len() as u64;
        self.chain = digest(Label::ClusterChain, &[&self.chain, &sealed[..secretbox::NONCE_LEN]]);
    }
}

/// A CBOR sequence of pairs: a name, and its new value or null.
pub fn encode<'a>(changes: impl Iterator<Item = (&'a String, Option<&'a [u8]>)>) -> SecretBytes {
    let mut stream = SecretBytes::default();
    for (name, value) in changes {
        minicbor::encode((name, value.map(<&ByteSlice>::from)), &mut stream)
            .expect("a buffer takes every write");
    }
    stream
}

/// Applies what [`encode`] made to `records`. `None` if it is malformed.
pub fn replay(stream: &[u8], records: &mut Records) -> Option<()> {
    let mut decoder = Decoder::new(stream);
    while decoder.position() < stream.len() {
        match decoder.decode::<(&str, Option<&ByteSlice>)>().ok()? {
            (name, Some(value)) => records.insert(name.into(), value[..].into()),
            (name, None) => records.remove(name),
        };
    }
    Some(())
}
