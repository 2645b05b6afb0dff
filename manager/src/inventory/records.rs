//! Splits delimited text into records.
//!
//! General CSV readers let a stray quote swallow the rows below it, and take `a, "b,c"` for three
//! cells. Either would lose devices silently, so this one reports the first and accepts the second.

/// The cells of one row, trimmed and unquoted.
#[derive(Debug, PartialEq)]
pub(super) struct Record {
    /// The line on which the row starts, from 1.
    pub line: usize,
    pub cells: Vec<String>,
}

/// A quote that opens on this line and is not closed at the end of a cell.
#[derive(Debug, PartialEq)]
pub(super) struct StrayQuote {
    pub line: usize,
}

/// An iterator over the rows of CSV text.
#[derive(Clone)]
pub(super) struct Records<'a> {
    rest: &'a str,
    line: usize,
    separator: char,
}

impl<'a> Records<'a> {
    /// Lines in `text` end with `\n`, and the first has the number `line`.
    pub(super) fn new(text: &'a str, line: usize, separator: char) -> Self {
        Self { rest: text, line, separator }
    }

    fn record(&mut self) -> Result<Record, StrayQuote> {
        let line = self.line;
        let mut cells = vec![self.cell()?];
        while self.take(self.separator) {
            cells.push(self.cell()?);
        }
        self.take('\n');
        self.line += 1;
        Ok(Record { line, cells })
    }

    fn cell(&mut self) -> Result<String, StrayQuote> {
        self.skip_padding();
        if !self.take('"') {
            let end = self.rest.find([self.separator, '\n']).unwrap_or(self.rest.len());
            let cell;
            (cell, self.rest) = self.rest.split_at(end);
            return Ok(trim(cell).to_owned());
        }
        let mut cell = String::new();
        loop {
            let (part, rest) = self.rest.split_once('"').ok_or(StrayQuote { line: self.line })?;
            cell.push_str(part);
            self.rest = rest;
            if !self.take('"') {
                break;
            }
            cell.push('"');
        }
        self.skip_padding();
        if !self.rest.is_empty() && !self.rest.starts_with([self.separator, '\n']) {
            return Err(StrayQuote { line: self.line });
        }
        self.line += cell.matches('\n').count();
        Ok(trim(&cell).to_owned())
    }

    fn skip_padding(&mut self) {
        let ends = [self.separator, '\n'];
        self.rest = self.rest.trim_start_matches(|c| is_padding(c) && !ends.contains(&c));
    }

    fn take(&mut self, expected: char) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record, StrayQuote>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        // After a stray quote, nobody can tell where the rows are.
        Some(self.record().inspect_err(|_| self.rest = ""))
    }
}

pub(super) fn trim(cell: &str) -> &str {
    cell.trim_matches(is_padding)
}

/// Spaces of every kind, and the invisible marks that come along with pasted text.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || anchor_system::text::is_deceptive(character)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_hold_separators_quotes_and_line_breaks() {
        let records: Vec<_> = Records::new("a, \"b,\"\"c\n\" ,19\" rack\n\nd", 1, ',')
            .map(|record| record.map(|record| (record.line, record.cells.join("|"))).unwrap())
            .collect();
        assert_eq!(records, [(1, "a|b,\"c|19\" rack".into()), (3, "".into()), (4, "d".into())]);
    }

    #[test]
    fn a_stray_quote_is_reported_where_it_opens() {
        for text in ["a\nb,\"c\nd\n", "a\nb,\"c\nd,\"e\"\n"] {
            assert_eq!(Records::new(text, 1, ',').last(), Some(Err(StrayQuote { line: 2 })));
        }
    }
}
