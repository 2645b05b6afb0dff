//! Reads a CSV inventory of devices, as spreadsheets and people really save one.
//!
//! Whatever has one reading is accepted. Whatever has two is refused, with its line and the cause.

mod error;
mod header;
mod records;
mod row;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use anchor_protocol::roster::Role;
use anchor_protocol::{Dpid, Name};
use anchor_system::text;

pub(crate) use error::Cause;
pub use error::{Excerpt, InventoryError, Problem, Problems};
use header::Header;
use records::{Record, StrayQuote};
use row::Cells;

pub const MAX_BYTES: usize = 64 << 20;

/// How to read a datapath ID that is bare digits, such as `10`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DpidFormat {
    Hex,
    Decimal,
}

/// One device of an inventory.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub line: usize,
    pub name: Name,
    pub role: Role,
}

/// A list of devices to enrol, read from a CSV file.
#[derive(Debug, PartialEq)]
pub struct Inventory {
    /// At least one; no two share a name or a datapath ID.
    pub rows: Vec<Row>,
    pub ignored_columns: Vec<Excerpt>,
}

impl Inventory {
    pub fn parse(bytes: &[u8], format: Option<DpidFormat>) -> Result<Self, InventoryError> {
        if bytes.len() > MAX_BYTES {
            return Err(InventoryError::TooLarge);
        }
        let text = text::decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        let (header, records) = Header::find(&text).ok_or(InventoryError::NoHeader)?;
        header.check().map_err(|problem| Problems(vec![problem]))?;

        let mut rows = Vec::new();
        let mut problems = Vec::new();
        for record in records {
            match record {
                Err(StrayQuote { line }) => {
                    problems.push(Problem { line, cause: Cause::StrayQuote })
                }
                Ok(Record { line, cells }) => {
                    let cells = Cells { header: &header, cells: &cells };
                    if cells.is_filler() {
                        continue;
                    }
                    match cells.device(format) {
                        Ok((name, role)) => rows.push(Row { line, name, role }),
                        Err(cause) => problems.push(Problem { line, cause }),
                    }
                }
            }
        }
        problems.extend(shared_names(&rows));
        problems.extend(shared_dpids(&rows));
        problems.sort_by_key(|problem| problem.line);
        problems.dedup_by_key(|problem| problem.line);

        if !problems.is_empty() {
            Err(Problems(problems).into())
        } else if rows.is_empty() {
            Err(InventoryError::Empty)
        } else {
            Ok(Self { rows, ignored_columns: header.ignored() })
        }
    }
}

fn shared_names(rows: &[Row]) -> impl Iterator<Item = Problem> {
    let mut first_lines = HashMap::new();
    rows.iter().filter_map(move |row| {
        let line = *first_lines.entry(row.name.folded()).or_insert(row.line);
        let cause = || Cause::NameTaken { name: row.name.clone(), line };
        (line != row.line).then(|| Problem { line: row.line, cause: cause() })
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
            let (owner, later) = if other.line < row.line { (other, row) } else { (row, other) };
            let cause = Cause::DpidTaken { dpid, owner: owner.name.clone(), line: owner.line };
            problems.push(Problem { line: later.line, cause });
        }
        if furthest.is_none_or(|(end, _)| last > end) {
            furthest = Some((last, row));
        }
    }
    problems
}
