//! Turns the cells of one row into a device.

use std::net::{IpAddr, SocketAddr};

use anchor_protocol::roster::{DEFAULT_PRIORITY, Role};
use anchor_protocol::{Address, BadDpid, Dpid, DpidSet, Kind, Name};
use anchor_system::text::is_undecoded;

use super::column::Column;
use super::error::{Cause, Excerpt};
use super::header::Header;
use super::options::{DpidFormat, Options, Renamed};
use super::records::trim;

/// What people and database exports put in a cell that does not apply.
const PLACEHOLDERS: [&str; 6] = ["", "-", "\u{2013}", "\u{2014}", "n/a", "\\N"];
/// What NetBox exports for a device without a name.
const UNNAMED: &str = "Unnamed device";

/// One row's cells, looked up by column.
pub(super) struct Cells<'a> {
    pub header: &'a Header,
    pub cells: &'a [String],
    pub options: &'a Options,
}

impl Cells<'_> {
    /// Empty rows, comments and repeated headers.
    pub(super) fn is_filler(&self) -> bool {
        let Some((first, rest)) = self.cells.split_first() else { return true };
        let alone = rest.iter().all(String::is_empty);
        // In a column that is not ours, `#17` is a ticket.
        let is_comment = is_comment(first) && (alone || self.header.uses(0));
        (alone && first.is_empty()) || is_comment || self.header.is_repeated_in(self.cells)
    }

    pub(super) fn device(&self, renamed: &mut Vec<Renamed>) -> Result<(Name, Role), Cause> {
        if let Some(extra) = self.cells.iter().skip(self.header.width()).find(|c| !c.is_empty()) {
            return Err(Cause::BeyondHeader(Excerpt::of(extra)));
        }
        let kind = self.kind()?;
        let name = self.name(renamed)?;
        let groups = self.groups(renamed)?;
        let role = match kind {
            Kind::Switch => self.switch(groups)?,
            Kind::Controller => self.controller(groups)?,
        };
        Ok((name, role))
    }

    fn kind(&self) -> Result<Kind, Cause> {
        match self.optional(Column::Kind)? {
            None => self.options.kind.ok_or(Cause::Missing(Column::Kind)),
            Some(cell) if cell.eq_ignore_ascii_case("switch") => Ok(Kind::Switch),
            Some(cell) if cell.eq_ignore_ascii_case("controller") => Ok(Kind::Controller),
            Some(cell) => Err(Cause::Kind(Excerpt::of(cell))),
        }
    }

    fn name(&self, renamed: &mut Vec<Renamed>) -> Result<Name, Cause> {
        match self.required(Column::Name)? {
            UNNAMED => Err(Cause::Missing(Column::Name)),
            cell => self.options.name(cell, renamed).map_err(|bad| Cause::Name(Column::Name, bad)),
        }
    }

    fn switch(&self, groups: Vec<Name>) -> Result<Role, Cause> {
        self.absent(Kind::Switch, Column::Address)?;
        self.absent(Kind::Switch, Column::Priority)?;
        let dpids = dpids(self.required(Column::Dpid)?, self.options.dpid_format)?;
        match <[Name; 1]>::try_from(groups) {
            Ok([group]) => Ok(Role::Switch { group, dpids }),
            Err(_) => Err(Cause::SeveralGroups(Excerpt::of(self.text(Column::Group)))),
        }
    }

    fn controller(&self, groups: Vec<Name>) -> Result<Role, Cause> {
        self.absent(Kind::Controller, Column::Dpid)?;
        let address = address(self.required(Column::Address)?, self.options.port)?;
        let priority = match self.optional(Column::Priority)? {
            Some(cell) => whole(cell).parse().map_err(|_| Cause::Priority(Excerpt::of(cell)))?,
            None => DEFAULT_PRIORITY,
        };
        Ok(Role::Controller { groups, address, priority })
    }

    fn groups(&self, renamed: &mut Vec<Renamed>) -> Result<Vec<Name>, Cause> {
        let Some(cell) = self.optional(Column::Group)? else {
            return Ok(vec![self.options.default_group()]);
        };
        // Not split at spaces: `data centre` is a mistyped group, not two.
        let names = cell.split([',', ';', '\n']).map(|name| self.options.name(trim(name), renamed));
        let mut groups = names
            .collect::<Result<Vec<_>, _>>()
            .map_err(|error| Cause::Name(Column::Group, error))?;
        groups.sort_by_cached_key(Name::folded);
        groups.dedup_by(|a, b| a.matches(b));
        Ok(groups)
    }

    pub(super) fn text(&self, column: Column) -> &str {
        let cell = self.header.position(column).and_then(|at| self.cells.get(at));
        cell.map_or("", |cell| unprotected(cell))
    }

    fn optional(&self, column: Column) -> Result<Option<&str>, Cause> {
        let cell = self.text(column);
        if is_undecoded(cell) {
            return Err(Cause::CodePage { column, found: Excerpt::of(cell) });
        }
        Ok((!is_blank(cell)).then_some(cell))
    }

    fn required(&self, column: Column) -> Result<&str, Cause> {
        self.optional(column)?.ok_or(Cause::Missing(column))
    }

    /// Another program's column, such as NetBox's `IP Address`, is filled in for every kind.
    fn absent(&self, kind: Kind, column: Column) -> Result<(), Cause> {
        match self.optional(column)?.filter(|_| self.options.title(column).is_none()) {
            Some(cell) => Err(Cause::Misplaced { kind, column, found: Excerpt::of(cell) }),
            None => Ok(()),
        }
    }
}

pub(super) fn is_blank(cell: &str) -> bool {
    cell == "NULL" || PLACEHOLDERS.iter().any(|blank| blank.eq_ignore_ascii_case(cell))
}

/// `#REF!` and its like are a spreadsheet's errors, and no comments.
pub(super) fn is_comment(cell: &str) -> bool {
    let is_error = cell == "#N/A" || cell.ends_with(['!', '?']) && !cell.contains(' ');
    cell.starts_with('#') && !is_error
}

/// Undoes the ways of making a spreadsheet keep digits as text: `="0010"` and `'0010`.
fn unprotected(cell: &str) -> &str {
    let formula = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    formula.unwrap_or_else(|| cell.trim_matches('\''))
}

/// A column of numbers with gaps is often exported as `10.0`.
pub(super) fn whole(number: &str) -> &str {
    match number.split_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole,
        _ => number,
    }
}

/// NetBox gives an IP address with the length of its prefix, and no port.
fn address(cell: &str, port: Option<u16>) -> Result<Address, Cause> {
    let prefixed = cell.split_once('/').filter(|(_, length)| length.parse::<u8>().is_ok());
    let address = match (prefixed.map_or(cell, |(ip, _)| ip).parse::<IpAddr>(), port) {
        (Ok(ip), Some(port)) => SocketAddr::new(ip, port).into(),
        (Ok(_), None) => return Err(Cause::NoPort(Excerpt::of(cell))),
        (_, Some(port)) if !cell.contains(':') => {
            format!("{cell}:{port}").to_ascii_lowercase().parse()?
        }
        _ => cell.to_ascii_lowercase().parse::<Address>()?,
    };
    Ok(address.dialable()?)
}

fn dpids(cell: &str, format: Option<DpidFormat>) -> Result<DpidSet, Cause> {
    // As a list, `1,000` and `1,2E+15` would be read as other IDs than were meant.
    if is_formatted_number(cell) {
        return Err(Cause::ReformattedDpid(Excerpt::of(cell)));
    }
    let joined = cell.split("..").map(str::trim).collect::<Vec<_>>().join("..");
    let items = joined.split(|c: char| c.is_whitespace() || ",;".contains(c));
    let ranges = items.filter(|item| !item.is_empty()).map(|item| {
        let (first, last) = item.split_once("..").unwrap_or((item, item));
        Ok((dpid(first, format)?, dpid(last, format)?))
    });
    Ok(DpidSet::new(ranges.collect::<Result<Vec<_>, Cause>>()?)?)
}

/// Digits with an exponent, a decimal mark or thousands separators.
fn is_formatted_number(cell: &str) -> bool {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let parts: Vec<_> = cell.split([',', '.', ' ', '\u{a0}', '\u{202f}', '\'']).collect();
    let has_exponent = cell.contains("E+") || cell.contains("e+");
    let is_grouped = parts.len() > 1 && parts[1..].iter().all(|part| part.len() == 3);
    let has_fraction = parts.len() == 2 && (cell.contains('.') || whole(cell) != cell);
    has_exponent || (is_grouped || has_fraction) && parts.iter().all(|part| is_digits(part))
}

pub(super) fn dpid(text: &str, format: Option<DpidFormat>) -> Result<Dpid, Cause> {
    let bare = text.trim_matches(['"', '\'']);
    let is_unmarked = !bare.is_empty() && bare.bytes().all(|b| b.is_ascii_hexdigit());
    // Nobody pads a decimal number to Open vSwitch's 16 digits.
    let is_padded = bare.len() == 16 && bare.starts_with('0');
    match format {
        Some(DpidFormat::Hex) if is_unmarked => Ok(format!("0x{bare}").parse()?),
        Some(DpidFormat::Decimal) if is_unmarked && !is_padded => {
            bare.parse().map(Dpid).map_err(|_| Cause::NotDecimal(Excerpt::of(bare)))
        }
        _ => text.parse().map_err(|error| match error {
            BadDpid::Ambiguous(_) => Cause::AmbiguousDpid(Excerpt::of(bare)),
            other => other.into(),
        }),
    }
}
