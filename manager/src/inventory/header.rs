//! Finds the header of an inventory, and with it the separator and the columns.

use std::fmt;

use super::Problem;
use super::error::{Cause, Excerpt};
use super::records::Records;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines of titles and notes may stand above the header.
pub const MAX_PREAMBLE: usize = 100;

/// A column that an import reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Name,
    Kind,
    Dpid,
    Address,
    Group,
    Priority,
}

impl Column {
    const ALL: [Self; 6] =
        [Self::Name, Self::Kind, Self::Dpid, Self::Address, Self::Group, Self::Priority];

    /// The titles of this column, as [`fold`] gives them. An earlier one wins over a later one.
    fn titles(self) -> &'static [&'static str] {
        match self {
            Self::Name => &["name", "devicename", "device"],
            Self::Kind => &["kind", "type", "role"],
            Self::Dpid => &["dpid", "dpids", "datapathid", "datapathids"],
            Self::Address => &["address", "addresses"],
            Self::Group => &["group", "groups", "groupname"],
            Self::Priority => &["priority"],
        }
    }

    /// Whether a title that means nothing to us was probably meant as this column's.
    fn resembles(self, title: &str) -> bool {
        let proper = self.titles()[0];
        title.contains(proper) || strsim::osa_distance(title, proper) <= 1
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.titles()[0])
    }
}

/// Which cell of a row holds each column.
pub struct Header {
    line: usize,
    /// As written, without the empty ones at the end.
    titles: Vec<String>,
    folded: Vec<String>,
    positions: [Option<usize>; Column::ALL.len()],
}

impl Header {
    /// The header and the records below it: the first line to title both names and kinds.
    pub fn find(text: &str) -> Option<(Self, Records<'_>)> {
        let starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1));
        starts.zip(1..=MAX_PREAMBLE + 1).find_map(|(start, line)| {
            SEPARATORS.into_iter().find_map(|separator| {
                let mut records = Records::new(&text[start..], line, separator);
                let header = Self::new(line, records.next()?.ok()?.cells);
                let has = |column| header.position(column).is_some();
                (has(Column::Name) && has(Column::Kind)).then_some((header, records))
            })
        })
    }

    fn new(line: usize, mut titles: Vec<String>) -> Self {
        while titles.pop_if(|title| title.is_empty()).is_some() {}
        let folded: Vec<_> = titles.iter().map(|title| fold(title)).collect();
        let positions = Column::ALL.map(|column| {
            column.titles().iter().find_map(|title| folded.iter().position(|found| found == title))
        });
        Self { line, titles, folded, positions }
    }

    /// Refuses titles that leave in doubt which column is meant. Ignoring a misspelt `group`, for
    /// one, would put every device into the default group.
    pub fn check(&self) -> Result<(), Problem> {
        for column in Column::ALL {
            let doubt = self.unused().find_map(|at| match self.position(column) {
                Some(used) if self.folded[used] == self.folded[at] => Some(Cause::Twice(column)),
                None if column.resembles(&self.folded[at]) => {
                    Some(Cause::Misspelt { found: Excerpt::of(&self.titles[at]), column })
                }
                _ => None,
            });
            if let Some(cause) = doubt {
                return Err(Problem { line: self.line, cause });
            }
        }
        Ok(())
    }

    pub fn position(&self, column: Column) -> Option<usize> {
        self.positions[column as usize]
    }

    pub fn width(&self) -> usize {
        self.titles.len()
    }

    pub fn uses(&self, position: usize) -> bool {
        self.positions.contains(&Some(position))
    }

    /// Whether a row repeats the header, as happens where files were joined.
    pub fn is_repeated_in(&self, cells: &[String]) -> bool {
        cells.len() >= self.width() && cells.iter().zip(&self.folded).all(|(a, b)| fold(a) == *b)
    }

    pub fn ignored(&self) -> Vec<Excerpt> {
        let titled = self.unused().filter(|&at| !self.titles[at].is_empty());
        titled.map(|at| Excerpt::of(&self.titles[at])).collect()
    }

    fn unused(&self) -> impl Iterator<Item = usize> {
        (0..self.width()).filter(|&at| !self.uses(at))
    }
}

/// `Datapath ID`, `datapath_id` and `DATAPATH-ID*` are one title.
fn fold(title: &str) -> String {
    title.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
