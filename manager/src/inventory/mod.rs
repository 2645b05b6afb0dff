//! Reads an inventory of devices as people really save one: a table in CSV, or Faucet's YAML.
//!
//! Whatever has one reading is accepted. Whatever has two is refused, with its line and the cause.

mod column;
mod csv;
mod error;
mod faucet;
mod header;
pub mod hosts;
mod options;
mod records;
mod row;
mod selection;
#[cfg(test)]
mod tests;
mod yaml;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anchor_protocol::roster::Role;
use anchor_protocol::{Dpid, Name};
use anchor_system::text;

pub(crate) use error::Cause;
pub use error::{Discarded, Excerpt, InventoryError, Place, Problem, Problems};
pub use options::{BadOption, Condition, DpidFormat, Mapping, Options, Renamed};

pub const MAX_BYTES: usize = 64 << 20;

/// One device of an inventory.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub place: Place,
    pub name: Name,
    pub role: Role,
}

/// A list of devices to enrol.
#[derive(Debug, PartialEq)]
pub struct Inventory {
    /// At least one; no two share a name or a datapath ID.
    pub rows: Vec<Row>,
    pub remarks: Remarks,
}

/// What was passed over or changed in reading, for the operator to check.
#[derive(Debug, Default, PartialEq)]
pub struct Remarks {
    pub ignored_columns: Vec<Excerpt>,
    /// How many rows did not meet the conditions.
    pub unwanted: usize,
    /// The names of devices whose status says that they are out of service.
    pub retired: Vec<Excerpt>,
    pub renamed: Vec<Renamed>,
    /// Optional includes that do not exist.
    pub absent_files: Vec<Excerpt>,
    pub discarded_files: Vec<Discarded>,
}

/// Where the files that an inventory includes come from.
pub trait Files {
    /// The one true name of an existing file.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf>;
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
}

/// This host's files.
pub struct Disk;

impl Files for Disk {
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        // Opening a pipe could wait for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        read_bounded(File::open(path)?)
    }
}

/// Reads one byte more than an inventory may have, so that a longer one is noticed.
pub fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Inventory {
    /// `bytes` are what `path` holds. Its name or its text says whether it is Faucet's.
    pub fn parse(
        path: &Path,
        bytes: &[u8],
        files: &dyn Files,
        options: &Options,
    ) -> Result<Self, InventoryError> {
        if bytes.len() > MAX_BYTES {
            return Err(InventoryError::TooLarge);
        }
        let text = text::decode(bytes)?;
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let as_faucet = || faucet::read(path, &text, files, options);
        let draft = match extension == "yaml" || extension == "yml" {
            true => as_faucet(),
            false => match csv::read(&text, options) {
                Err(InventoryError::NoHeader) if faucet::resembles(&text) => as_faucet(),
                table => table,
            },
        };
        draft?.finish()
    }
}

/// What a reader found, before the rows are checked against each other.
#[derive(Default)]
struct Draft {
    rows: Vec<Row>,
    problems: Vec<Problem>,
    remarks: Remarks,
}

impl Draft {
    fn finish(self) -> Result<Inventory, InventoryError> {
        let Self { rows, mut problems, mut remarks } = self;
        problems.extend(shared_names(&rows));
        problems.extend(shared_dpids(&rows));
        problems.sort_by(|a, b| a.place.cmp(&b.place));
        problems.dedup_by(|a, b| a.place == b.place);
        remarks.renamed.sort();
        remarks.renamed.dedup();

        match remarks.unwanted + remarks.retired.len() {
            _ if !problems.is_empty() => Err(Problems(problems).into()),
            _ if !rows.is_empty() => Ok(Inventory { rows, remarks }),
            0 => Err(InventoryError::Empty),
            left_out => Err(InventoryError::AllLeftOut(left_out)),
        }
    }
}

fn shared_names(rows: &[Row]) -> impl Iterator<Item = Problem> {
    let mut firsts = HashMap::new();
    rows.iter().filter_map(move |row| {
        let first = *firsts.entry(row.name.folded()).or_insert(row);
        let cause = || Cause::NameTaken { name: row.name.clone(), place: first.place.clone() };
        (!std::ptr::eq(first, row)).then(|| Problem { place: row.place.clone(), cause: cause() })
    })
}

fn shared_dpids(rows: &[Row]) -> Vec<Problem> {
    let mut ranges = Vec::new();
    for row in rows {
        let own = row.role.dpids().into_iter().flat_map(|set| set.ranges());
        ranges.extend(own.map(|&(first, last)| (first, last, row)));
    }
    ranges.sort_by_key(|&(first, ..)| first);

    let mut problems = Vec::new();
    let mut furthest: Option<(Dpid, &Row)> = None;
    for (dpid, last, row) in ranges {
        if let Some((_, other)) = furthest.filter(|&(end, _)| dpid <= end) {
            let (owner, later) = if other.place < row.place { (other, row) } else { (row, other) };
            let cause =
                Cause::DpidTaken { dpid, owner: owner.name.clone(), place: owner.place.clone() };
            problems.push(Problem { place: later.place.clone(), cause });
        }
        if furthest.is_none_or(|(end, _)| last > end) {
            furthest = Some((last, row));
        }
    }
    problems
}
