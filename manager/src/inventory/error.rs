//! What can be wrong with an inventory.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anchor_authority::Conflict;
use anchor_protocol::roster::Role;
use anchor_protocol::{BadAddress, BadDpid, BadName, Dpid, Name};
use anchor_system::text::TextError;

use super::MAX_BYTES;
use super::column::Column;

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
         name,kind,dpid,address,group or, for an export, give --kind and --column name=TITLE"
    )]
    NoHeader,
    #[error("it has no devices below its header")]
    Empty,
    #[error("all {0} of its devices are left out, by --where or by their status")]
    AllLeftOut(usize),
    #[error("it has no switches under `dps:`, nor do the files that it includes")]
    NoDatapaths,
    #[error("it has no switches, once a faulty file is left out; {0}")]
    OnlyDiscarded(Box<Discarded>),
    #[error("Faucet's file lists only switches, and has no columns for --column or --where")]
    NotATable,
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

/// Where a row starts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// Set if the row is in an included file.
    pub file: Option<Arc<Path>>,
    pub line: usize,
}

impl Place {
    pub fn line(line: usize) -> Self {
        Self { file: None, line }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        self.file.iter().try_for_each(|file| write!(f, " of {file:?}"))
    }
}

/// One wrong row.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct Problem {
    pub place: Place,
    pub cause: Cause,
}

/// An optional file that Faucet leaves out whole, with all that it includes.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("Faucet discards the optional file {file}, and so does this import: {problem}")]
pub struct Discarded {
    pub file: Excerpt,
    pub problem: Problem,
}

/// What is wrong with a row.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("two columns are titled `{0}`; rename one")]
    Twice(Column),
    #[error(
        "is the column {found} meant as `{column}`? Title it so; or, to have it ignored, give \
         --column {column}="
    )]
    Misspelt { found: Excerpt, column: Column },
    #[error("no column is titled {0}")]
    NoSuchTitle(Excerpt),
    #[error(
        "no column holds the {0}; add one (in NetBox, a custom field), or name it with --column \
         {0}=TITLE"
    )]
    NoColumn(Column),
    #[error(
        "the column {0} does not say switch or controller; give --kind, and choose the rows with \
         --where, as in --where Role=Leaf"
    )]
    NotKinds(Excerpt),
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
    #[error("{0} is not a kind; write switch or controller, or see --kind")]
    Kind(Excerpt),
    #[error(
        "a {kind} has no {column}, but this one has {found}; empty the cell, or put quotes around \
         a list that spilled into it"
    )]
    Misplaced { kind: anchor_protocol::Kind, column: Column, found: Excerpt },
    #[error("{1} (in the column `{0}`); rename it, or see --fix-names")]
    Name(Column, BadName),
    #[error("a switch is in one group, not {0}")]
    SeveralGroups(Excerpt),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("the address {0} has no port; give the sidecar's with --port")]
    NoPort(Excerpt),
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
    #[error("this is not valid YAML: {0}")]
    Yaml(Excerpt),
    #[error("Faucet expects {0} here")]
    Expected(&'static str),
    #[error("the key {0} is there twice; Faucet refuses that too")]
    KeyTwice(Excerpt),
    #[error("an alias stands inside the value that it names")]
    AliasInsideItself,
    #[error("a second YAML document starts here, and Faucet reads files of one; remove the ---")]
    SecondDocument,
    #[error("its aliases or includes come to more than any network needs; look for a repetition")]
    TooIntricate,
    #[error("cannot read the included file {file}: {why}")]
    Include { file: Excerpt, why: String },
    #[error("{0} includes itself, through this line")]
    IncludeLoop(Excerpt),
    #[error("{0} has been included already, and Faucet reads no file twice")]
    IncludedTwice(Excerpt),
    #[error("Faucet knows no key {0} at the top level")]
    UnknownKey(Excerpt),
    #[error("{0}; rename it, or see --fix-names")]
    DpName(BadName),
    #[error("{0} has no dp_id")]
    NoDpId(Excerpt),
    #[error("the dp_id {0} is longer than 64 bits")]
    DpIdTooLarge(Excerpt),
    #[error(
        "the dp_id {0} is decimal in YAML 1.2, octal in YAML 1.1, and hexadecimal to Open vSwitch; \
         write it with 0x, or give --dpid-format decimal to read it as Faucet does today"
    )]
    LeadingZero(Excerpt),
    #[error("the name {name} is also on {place}; names must differ by more than letter case")]
    NameTaken { name: Name, place: Place },
    #[error("the datapath ID {dpid} also belongs to {owner}, on {place}")]
    DpidTaken { dpid: Dpid, owner: Name, place: Place },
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
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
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
