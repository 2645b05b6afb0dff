//! The table that holds keys.
//!
//! When SQLite rebalances a b-tree it can leave copies of rows in the unused part of a page, which
//! `secure_delete` does not reach. So these rows have one size, are only ever appended, and are
//! overwritten in place through blob I/O, which also keeps them out of SQLite's unwiped buffers.

use std::collections::{BTreeSet, HashMap};

use anchor_authority::records::Records;
use anchor_crypto::{Label, SecretBytes, digest};
use rusqlite::{Connection, MAIN_DB};

use super::Fault;
use crate::store::common::{MAX_SECRET_NAME, MAX_SECRET_VALUE};

/// A slot is a checksum, two lengths, the name, the value and padding. A free one has no name.
const HEADER_LEN: usize = 32 + 1 + 2;
const SLOT_LEN: usize = HEADER_LEN + MAX_SECRET_NAME + MAX_SECRET_VALUE;

/// Which row holds which key, and which rows are free.
#[derive(Default)]
pub(super) struct Slots {
    used: HashMap<String, i64>,
    free: BTreeSet<i64>,
}

/// The names that a transaction gave a slot (`true`) or took one from.
pub(super) type Moves<'a> = Vec<(&'a str, i64, bool)>;

impl Slots {
    pub(super) fn load(db: &Connection, records: &mut Records) -> Result<Self, Fault> {
        let mut slots = Self::default();
        let mut slot = SecretBytes::zeroed(SLOT_LEN);
        for id in db.prepare("SELECT id FROM slots")?.query_map([], |row| row.get(0))? {
            let id = id?;
            db.blob_open(MAIN_DB, c"slots", c"slot", id, true)?.read_at_exact(&mut slot, 0)?;
            match decode(&slot).ok_or_else(|| Fault::Damaged(format!("key slot {id} is wrong")))? {
                ("", _) => drop(slots.free.insert(id)),
                (name, value) => {
                    slots.used.insert(name.into(), id);
                    records.insert(name.into(), value.into());
                }
            }
        }
        Ok(slots)
    }

    /// Writes inside the caller's transaction. If that commits, pass the result to `apply`.
    pub(super) fn write<'a>(
        &self,
        db: &Connection,
        changes: impl Iterator<Item = (&'a str, Option<&'a [u8]>)>,
    ) -> rusqlite::Result<Moves<'a>> {
        let mut free = self.free.iter().copied();
        let mut moves = Moves::new();
        for (name, value) in changes {
            let (id, slot) = match (self.used.get(name), value) {
                (None, None) => continue,
                (Some(&id), Some(value)) => (id, encode(name, value)),
                (Some(&id), None) => {
                    moves.push((name, id, false));
                    (id, encode("", &[]))
                }
                (None, Some(value)) => {
                    let id = free.next().map_or_else(|| append(db), Ok)?;
                    moves.push((name, id, true));
                    (id, encode(name, value))
                }
            };
            let mut blob = db.blob_open(MAIN_DB, c"slots", c"slot", id, false)?;
            blob.write_at(&slot, 0)?;
            blob.close()?;
        }
        Ok(moves)
    }

    pub(super) fn apply(&mut self, moves: Moves<'_>) {
        for (name, id, taken) in moves {
            if taken {
                self.free.remove(&id);
                self.used.insert(name.into(), id);
            } else {
                self.used.remove(name);
                self.free.insert(id);
            }
        }
    }
}

fn append(db: &Connection) -> rusqlite::Result<i64> {
    db.prepare("INSERT INTO slots (slot) VALUES (zeroblob(?))")?.insert([SLOT_LEN as i64])
}

fn encode(name: &str, value: &[u8]) -> SecretBytes {
    let mut slot = SecretBytes::zeroed(SLOT_LEN);
    let (checksum, body) = slot.split_at_mut(32);
    body[0] = name.len() as u8;
    body[1..3].copy_from_slice(&(value.len() as u16).to_be_bytes());
    body[3..][..name.len()].copy_from_slice(name.as_bytes());
    body[3 + name.len()..][..value.len()].copy_from_slice(value);
    checksum.copy_from_slice(&digest(Label::RecordChecksum, &[body]));
    slot
}

fn decode(slot: &[u8]) -> Option<(&str, &[u8])> {
    let (checksum, body) = slot.split_first_chunk()?;
    if *checksum != digest(Label::RecordChecksum, &[body]) {
        return None;
    }
    let (&[name_len, high, low], rest) = body.split_first_chunk()?;
    let (name, rest) = rest.split_at_checked(name_len.into())?;
    Some((str::from_utf8(name).ok()?, rest.get(..u16::from_be_bytes([high, low]).into())?))
}
