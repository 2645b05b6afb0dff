//! Finds the header of an inventory, and with it the separator and the columns.

use anchor_protocol::Kind;

use super::column::{Column, fold};
use super::error::{Cause, Excerpt};
use super::options::Options;
use super::records::{Record, Records};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines of titles and notes may stand above the header.
pub(super) const MAX_PREAMBLE: usize = 100;

/// Which cell of a row holds each column.
pub(super) struct Header {
    pub line: usize,
    /// As written, without the empty ones at the end.
    titles: Vec<String>,
    folded: Vec<String>,
    positions: [Option<usize>; Column::ALL.len()],
}

impl Header {
    /// The header and the records below it: the first line to title both names and kinds.
    pub(super) fn find<'a>(text: &'a str, options: &Options) -> Option<(Self, Records<'a>)> {
        let first_with = |is_header: &dyn Fn(&Self) -> bool| {
            candidates(text).find_map(|(Record { line, cells }, records)| {
                let header = Self::new(line, cells, options);
                (header.has(Column::Name) && is_header(&header)).then_some((header, records))
            })
        };
        if !options.is_export() {
            return first_with(&|header| header.has(Column::Kind));
        }
        // A title above the header may be the word `Device`, so a second column is looked for first.
        let others = [Column::Kind, Column::Dpid, Column::Address];
        first_with(&|header| others.iter().any(|&column| header.has(column)))
            .or_else(|| first_with(&|header| header.width() > 1))
    }

    fn new(line: usize, mut titles: Vec<String>, options: &Options) -> Self {
        while titles.pop_if(|title| title.is_empty()).is_some() {}
        let folded = titles.iter().map(|title| fold(title)).collect();
        let mut header = Self { line, titles, folded, positions: Default::default() };
        header.positions = Column::ALL.map(|column| match options.title(column) {
            Some(title) => header.position_of(title),
            None if column == Column::Kind && options.kind.is_some() => header.position_of("kind"),
            None => column.titles().iter().find_map(|title| header.position_of(title)),
        });
        header
    }

    /// Refuses titles that leave in doubt which column is meant. Ignoring a misspelt `group`, for
    /// one, would put every device into the default group.
    pub(super) fn check(&self, options: &Options) -> Result<(), Cause> {
        for column in Column::ALL {
            let given = options.title(column);
            if let Some(title) = given.filter(|title| !title.is_empty() && !self.has(column)) {
                return Err(Cause::NoSuchTitle(Excerpt::of(title)));
            }
            let is_settled = given.is_some()
                || match column {
                    Column::Kind => options.kind.is_some(),
                    Column::Group => options.group.is_some(),
                    Column::Address | Column::Priority => options.kind == Some(Kind::Switch),
                    _ => false,
                };
            let doubt = self.unused().find_map(|at| match self.position(column) {
                Some(used) if self.folded[used] == self.folded[at] => Some(Cause::Twice(column)),
                None if !is_settled && column.resembles(&self.folded[at]) => {
                    Some(Cause::Misspelt { found: Excerpt::of(&self.titles[at]), column })
                }
                _ => None,
            });
            doubt.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn has(&self, column: Column) -> bool {
        self.position(column).is_some()
    }

    pub(super) fn position_of(&self, title: &str) -> Option<usize> {
        let title = fold(title);
        self.folded.iter().position(|found| !found.is_empty() && *found == title)
    }

    /// The column's title in the file, if that is not its proper one.
    pub(super) fn other_title(&self, column: Column) -> Option<Excerpt> {
        let at = self.position(column).filter(|&at| self.folded[at] != column.titles()[0])?;
        Some(Excerpt::of(&self.titles[at]))
    }

    pub(super) fn position(&self, column: Column) -> Option<usize> {
        self.positions[column as usize]
    }

    pub(super) fn width(&self) -> usize {
        self.titles.len()
    }

    pub(super) fn uses(&self, position: usize) -> bool {
        self.positions.contains(&Some(position))
    }

    /// Whether a row repeats the header, as happens where files were joined.
    pub(super) fn is_repeated_in(&self, cells: &[String]) -> bool {
        cells.len() >= self.width() && cells.iter().zip(&self.folded).all(|(a, b)| fold(a) == *b)
    }

    pub(super) fn ignored(&self) -> Vec<Excerpt> {
        let titled = self.unused().filter(|&at| !self.titles[at].is_empty());
        titled.map(|at| Excerpt::of(&self.titles[at])).collect()
    }

    fn unused(&self) -> impl Iterator<Item = usize> {
        (0..self.width()).filter(|&at| !self.uses(at))
    }
}

/// Each line that could be the header, with each separator, and the records below it.
pub(super) fn candidates(text: &str) -> impl Iterator<Item = (Record, Records<'_>)> {
    let starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1));
    starts.zip(1..=MAX_PREAMBLE + 1).flat_map(|(start, line)| {
        let rest = &text[start..];
        SEPARATORS.into_iter().filter_map(move |separator| {
            let mut records = Records::new(rest, line, separator);
            Some((records.next()?.ok()?, records))
        })
    })
}
