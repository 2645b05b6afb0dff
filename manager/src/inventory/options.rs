//! What the operator says about an inventory that another program wrote.

use std::str::FromStr;

use anchor_protocol::{BadName, Kind, Name};

use super::column::Column;
use super::error::Excerpt;

/// How to read a datapath ID that is bare digits, such as `10`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DpidFormat {
    Hex,
    Decimal,
}

/// How to read an inventory. The default reads one that was written for us.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub dpid_format: Option<DpidFormat>,
    /// For rows that give none. Columns titled `type` or `role` then mean something else.
    pub kind: Option<Kind>,
    /// For rows that give none.
    pub group: Option<Name>,
    /// For a controller's address that has none.
    pub port: Option<u16>,
    pub columns: Vec<Mapping>,
    /// A row is taken if it meets one condition on each column that has any.
    pub conditions: Vec<Condition>,
    /// Whether to make a valid name of one such as `Core Switch 1`.
    pub fix_names: bool,
}

impl Options {
    /// The title that the operator gave for `column`. An empty one says that there is none.
    pub(super) fn title(&self, column: Column) -> Option<&str> {
        let mapping = self.columns.iter().rfind(|mapping| mapping.column == column);
        mapping.map(|mapping| mapping.title.as_str())
    }

    /// Whether the operator had to say where the kinds are, as for NetBox's export.
    pub(super) fn is_export(&self) -> bool {
        self.kind.is_some() || self.title(Column::Kind).is_some()
    }

    pub(super) fn default_group(&self) -> Name {
        self.group.clone().unwrap_or_else(Name::default_group)
    }

    /// Reads a name, and adds it to `renamed` if it had to be fixed.
    pub(super) fn name(&self, text: &str, renamed: &mut Vec<Renamed>) -> Result<Name, BadName> {
        let error = match text.parse() {
            Err(error) if self.fix_names => error,
            read => return read,
        };
        // Letters outside ASCII stay, and are refused: without them, two sites could become one group.
        let is_allowed = |c: char| c.is_alphanumeric() || "._".contains(c);
        let words: Vec<_> = text.split(|c| !is_allowed(c)).filter(|it| !it.is_empty()).collect();
        let name: Name =
            words.join("-").trim_start_matches(['.', '_', '-']).parse().or(Err(error))?;
        renamed.push(Renamed { from: Excerpt::of(text), to: name.clone() });
        Ok(name)
    }
}

/// A name that [`Options::fix_names`] changed.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Renamed {
    pub from: Excerpt,
    pub to: Name,
}

impl std::fmt::Display for Renamed {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} to {}", self.from, self.to)
    }
}

/// `COLUMN=TITLE`: which of the file's columns holds one of ours.
#[derive(Clone, Debug)]
pub struct Mapping {
    column: Column,
    title: String,
}

/// `TITLE=VALUE`: what a row must have in a column.
#[derive(Clone, Debug)]
pub struct Condition {
    pub(super) title: String,
    pub(super) value: String,
}

/// Text that is not a [`Mapping`] or a [`Condition`].
#[derive(Debug, thiserror::Error)]
pub enum BadOption {
    #[error(
        "write COLUMN=TITLE, as in group=Site; COLUMN is name, kind, dpid, address, group or \
         priority"
    )]
    Mapping,
    #[error("write TITLE=VALUE, as in Status=Active")]
    Condition,
}

impl FromStr for Mapping {
    type Err = BadOption;

    fn from_str(text: &str) -> Result<Self, BadOption> {
        let (column, title) = text.split_once('=').ok_or(BadOption::Mapping)?;
        let column = Column::titled(column).ok_or(BadOption::Mapping)?;
        Ok(Self { column, title: title.trim().into() })
    }
}

impl FromStr for Condition {
    type Err = BadOption;

    fn from_str(text: &str) -> Result<Self, BadOption> {
        let parts = text.split_once('=').filter(|(title, _)| !title.trim().is_empty());
        let (title, value) = parts.ok_or(BadOption::Condition)?;
        Ok(Self { title: title.trim().into(), value: value.trim().into() })
    }
}
