//! Reads a table of devices: one written for us, or an export such as NetBox's.

use super::column::Column;
use super::error::{Cause, Excerpt, InventoryError, Place, Problem, Problems};
use super::header::Header;
use super::options::Options;
use super::records::{Record, StrayQuote};
use super::row::Cells;
use super::selection::{LeftOut, Selection};
use super::{Draft, Row};

pub(super) fn read(text: &str, options: &Options) -> Result<Draft, InventoryError> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (header, records) = Header::find(&text, options).ok_or(InventoryError::NoHeader)?;
    let at_header = |cause| Problems(vec![Problem { place: Place::line(header.line), cause }]);
    header.check(options).map_err(at_header)?;
    let selection = Selection::new(&header, options).map_err(at_header)?;

    let mut draft = Draft::default();
    draft.remarks.ignored_columns = header.ignored();
    for record in records {
        let Record { line, cells } = match record {
            Ok(record) => record,
            Err(StrayQuote { line }) => {
                draft.problems.push(Problem { place: Place::line(line), cause: Cause::StrayQuote });
                continue;
            }
        };
        let place = Place::line(line);
        let row = Cells { header: &header, cells: &cells, options };
        if row.is_filler() {
            continue;
        }
        match selection.leaves_out(&cells) {
            Some(LeftOut::Unwanted) => draft.remarks.unwanted += 1,
            Some(LeftOut::Retired) => {
                draft.remarks.retired.push(Excerpt::of(row.text(Column::Name)))
            }
            None => match row.device(&mut draft.remarks.renamed) {
                Ok((name, role)) => draft.rows.push(Row { place, name, role }),
                Err(cause) => draft.problems.push(Problem { place, cause }),
            },
        }
    }
    match common_cause(&header, &draft) {
        Some(cause) => Err(at_header(cause).into()),
        None => Ok(draft),
    }
}

/// When every row fails because of the header, saying so once is more use than a list of rows.
fn common_cause(header: &Header, draft: &Draft) -> Option<Cause> {
    let mut causes = draft.problems.iter().map(|problem| &problem.cause);
    if !draft.rows.is_empty() || draft.problems.len() < 2 {
        return None;
    }
    if causes.clone().any(|cause| matches!(cause, Cause::Kind(_))) {
        return header.other_title(Column::Kind).map(Cause::NotKinds);
    }
    causes.find_map(|cause| match *cause {
        Cause::Missing(column) if header.position(column).is_none() => {
            Some(Cause::NoColumn(column))
        }
        _ => None,
    })
}
