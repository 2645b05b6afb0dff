//! What can be wrong with an inventory.

use std::fmt;
use std::path::PathBuf;

use anchor_authority::Conflict;
use anchor_protocol::roster::Role;
use anchor_protocol::{BadAddress, BadDpid, BadName, Dpid, Name};
use anchor_system::text::TextError;

use super::MAX_BYTES;
use super::header::Column;

/// One fault in every row should not scroll the first off the screen.
const MAX_SHOWN: usize = 20;

/// Why a file is not a usable inventory.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InventoryError {
    #[error("it is larger than {} MiB; split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(
        "it has no header row with the columns `name` and `kind`; start it with the line \
         name,kind,dpid,address,group"
    )]
    NoHeader,
    #[error("it has no devices below its header")]
    Empty,
    #[error(transparent)]
    Rows(#[from] Problems),
}

/// In the order of the file; never empty.
#[derive(Debug, PartialEq, thiserror::Error)]
pub struct Problems(pub Vec<Problem>);

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let [only] = &self.0[..] {
            return only.fmt(f);
        }
        write!(f, "{} rows need mending:", self.0.len())?;
        for problem in self.0.iter().take(MAX_SHOWN) {
            write!(f, "\n  {problem}")?;
        }
        match self.0.len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}

/// One wrong row, by its line in the file.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Problem {
    pub line: usize,
    pub cause: Cause,
}

/// What is wrong with a row.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("two columns are titled `{0}`; rename one")]
    Twice(Column),
    #[error(
        "is the column {found} meant as `{column}`? Title it so; or, to have it ignored, add an \
         empty `{column}` column"
    )]
    Misspelt { found: Excerpt, column: Column },
    #[error("a cell opens a quote that does not close at its end; write a quote in a cell twice")]
    StrayQuote,
    #[error("{0} lies beyond the last column; put quotes around a cell that holds a list")]
    BeyondHeader(Excerpt),
    #[error(
        "the {column} {found} has a character outside ASCII, in a legacy code page; retype it, or \
         save the file as UTF-8"
    )]
    CodePage { column: Column, found: Excerpt },
    #[error("the {0} is missing; fill it in, or delete the row")]
    Missing(Column),
    #[error("{0} is not a kind; write switch or controller")]
    Kind(Excerpt),
    #[error(
        "a {kind} has no {column}, but this one has {found}; empty the cell, or put quotes around \
         a list that spilled into it"
    )]
    Misplaced { kind: anchor_protocol::Kind, column: Column, found: Excerpt },
    #[error("{1} (in the column `{0}`)")]
    Name(Column, BadName),
    #[error("a switch is in one group, not {0}")]
    SeveralGroups(Excerpt),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("the priority {0} is not a whole number from 0 to 65535")]
    Priority(Excerpt),
    #[error(transparent)]
    Dpid(#[from] BadDpid),
    #[error(
        "the datapath ID {0} could be decimal or hexadecimal; write it with 0x, or say which with \
         --dpid-format"
    )]
    AmbiguousDpid(Excerpt),
    #[error("the datapath ID {0} is not a decimal number below 2^64, as --dpid-format says")]
    NotDecimal(Excerpt),
    #[error(
        "a spreadsheet has reformatted the datapath ID {0} as a number, and may have lost digits; \
         enter it again with 0x"
    )]
    ReformattedDpid(Excerpt),
    #[error("the name {name} is also on line {line}; names must differ by more than letter case")]
    NameTaken { name: Name, line: usize },
    #[error("the datapath ID {dpid} also belongs to {owner}, on line {line}")]
    DpidTaken { dpid: Dpid, owner: Name, line: usize },
    #[error(
        "{name} is already enrolled, as a {role}; correct the row, or change the device with \
         `anchor device set`"
    )]
    Differs { name: Name, role: Role },
    #[error("{0} exists, and is not for a device of this manager; move it away")]
    TokenInTheWay(PathBuf),
    #[error(transparent)]
    Conflict(Conflict),
}

/// The start of a cell, quoted and escaped for a terminal.
#[derive(Debug, PartialEq)]
pub struct Excerpt(String);

impl Excerpt {
    pub(super) fn of(cell: &str) -> Self {
        Self(cell.chars().take(80).collect())
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}
