//! The hosts that `anchor protect` works on, and an inventory of them.

use std::collections::HashMap;
use std::str::FromStr;

use anchor_protocol::{Address, BadAddress, BadName, Kind, Name};
use anchor_system::text::{self, TextError};

use super::column::fold;
use super::header;
use super::records::{Record, trim};
use super::row::{is_blank, is_comment, whole};
use super::{Cause, Excerpt, MAX_BYTES};

const NAME: &str = "name";
const SSH: &str = "ssh";
const KIND: &str = "kind";
const BRIDGE: &str = "bridge";
const ADDRESS: &str = "address";
const GROUP: &str = "group";
const PRIORITY: &str = "priority";
const COLUMNS: [&str; 7] = [NAME, SSH, KIND, BRIDGE, ADDRESS, GROUP, PRIORITY];

/// A device, its host, and the settings that the user has given it.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub name: Name,
    /// `None` for this host.
    pub ssh: Option<Destination>,
    pub wanted: Wanted,
}

/// A device's settings. What is `None` or empty is left to the roster, the host, or a default.
#[derive(Clone, Debug, PartialEq)]
pub enum Wanted {
    Switch { group: Option<Name>, bridges: Vec<String> },
    Controller { address: Address, groups: Vec<Name>, priority: Option<u16> },
}

/// A host for ssh. No part of it can be an option, or syntax to the shell of a `ProxyCommand`.
#[derive(Clone, Debug, PartialEq)]
pub struct Destination(String);

/// Text that is not a [`Destination`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "{0} is not a host for ssh: write HOST, USER@HOST or ssh://USER@HOST:PORT, and put anything else in ~/.ssh/config"
)]
pub struct BadDestination(Excerpt);

/// The hosts of a CSV file.
#[derive(Debug, PartialEq)]
pub struct Hosts {
    /// At least one; no two share a name.
    pub targets: Vec<Target>,
    pub ignored_columns: Vec<Excerpt>,
}

/// Why a file is not a usable list of hosts.
#[derive(Debug, thiserror::Error)]
pub enum HostsError {
    #[error("it is larger than {} MiB; split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(
        "it has no header row with the columns `name` and `ssh`; start it with the line name,ssh"
    )]
    NoHeader,
    #[error("it has no hosts below its header")]
    Empty,
    #[error("line {0}: {1}")]
    Line(usize, Fault),
}

/// What is wrong with a line.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("two columns are titled `{0}`; rename one")]
    Twice(&'static str),
    #[error(
        "is the column {0} meant as `{1}`? Title it so; or, to have it ignored, add an empty `{1}` column"
    )]
    Misspelt(Excerpt, &'static str),
    #[error("the {0} is missing; fill it in, or delete the row")]
    Missing(&'static str),
    #[error("{0} is not a kind; write switch or controller")]
    Kind(Excerpt),
    #[error("a {0} has no {1}; empty the cell, or correct the column `kind`")]
    Misplaced(Kind, &'static str),
    #[error("the name {0} is also on line {1}")]
    NameTaken(Name, usize),
    #[error(transparent)]
    Name(#[from] BadName),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error(transparent)]
    Ssh(#[from] BadDestination),
    #[error(transparent)]
    Cell(#[from] Cause),
}

impl Wanted {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Switch { .. } => Kind::Switch,
            Self::Controller { .. } => Kind::Controller,
        }
    }
}

impl Destination {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Destination {
    type Err = BadDestination;

    fn from_str(text: &str) -> Result<Self, BadDestination> {
        let url = text.strip_prefix("ssh://");
        let marks: &[u8] = if url.is_some() { b"._-:[]" } else { b"._-:" };
        let is_plain = |part: &str| {
            !part.is_empty()
                && !part.trim_start_matches('[').starts_with('-')
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
        };
        // Only an IPv6 address has a colon here: ssh would take HOST:PORT for a name.
        let has_port = url.is_none() && text.matches(':').count() == 1;
        if text.len() > 512 || has_port || !url.unwrap_or(text).split('@').all(is_plain) {
            return Err(BadDestination(Excerpt::of(text)));
        }
        Ok(Self(text.into()))
    }
}

impl Hosts {
    pub fn parse(bytes: &[u8]) -> Result<Self, HostsError> {
        if bytes.len() > MAX_BYTES {
            return Err(HostsError::TooLarge);
        }
        let text = text::decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        let mut tables = header::candidates(&text).map(|(header, rows)| (Table::new(header), rows));
        let found = tables.find(|(table, _)| table.has(NAME) && table.has(SSH));
        let (table, records) = found.ok_or(HostsError::NoHeader)?;
        let ignored_columns =
            table.check().map_err(|it| HostsError::Line(table.header.line, it))?;

        let mut targets = Vec::new();
        let mut lines = HashMap::new();
        for record in records {
            let Record { line, cells } =
                record.map_err(|it| HostsError::Line(it.line, Cause::StrayQuote.into()))?;
            if table.is_filler(&cells) {
                continue;
            }
            let target = table.target(&cells).map_err(|fault| HostsError::Line(line, fault))?;
            if let Some(first) = lines.insert(target.name.folded(), line) {
                return Err(HostsError::Line(line, Fault::NameTaken(target.name, first)));
            }
            targets.push(target);
        }
        if targets.is_empty() {
            Err(HostsError::Empty)
        } else {
            Ok(Self { targets, ignored_columns })
        }
    }
}

/// A header, with the meaning of each of its titles.
struct Table {
    header: Record,
    columns: Vec<Option<&'static str>>,
}

impl Table {
    fn new(header: Record) -> Self {
        let column = |title: &String| {
            let title = fold(title);
            COLUMNS.into_iter().find(|&it| it == title || Some(it) == title.strip_suffix('s'))
        };
        Self { columns: header.cells.iter().map(column).collect(), header }
    }

    fn has(&self, column: &'static str) -> bool {
        self.columns.contains(&Some(column))
    }

    /// Returns the titles that are ignored. Ignoring a misspelt `bridge` would attach other bridges.
    fn check(&self) -> Result<Vec<Excerpt>, Fault> {
        let mut ignored = Vec::new();
        for (at, title) in self.header.cells.iter().enumerate().filter(|(_, it)| !it.is_empty()) {
            let folded = fold(title);
            let is_like = |it: &str| folded.contains(it) || strsim::osa_distance(&folded, it) <= 1;
            let meant = COLUMNS.into_iter().find(|&it| !self.has(it) && is_like(it));
            match (self.columns[at], meant) {
                (Some(column), _) if self.columns[..at].contains(&Some(column)) => {
                    return Err(Fault::Twice(column));
                }
                (Some(_), _) => {}
                (None, Some(column)) => return Err(Fault::Misspelt(Excerpt::of(title), column)),
                (None, None) => ignored.push(Excerpt::of(title)),
            }
        }
        Ok(ignored)
    }

    /// Empty rows, comments and repeated headers.
    fn is_filler(&self, cells: &[String]) -> bool {
        let is_alone = cells.iter().skip(1).all(String::is_empty);
        let is_ours = self.columns.first().is_some_and(Option::is_some);
        cells.first().is_none_or(|first| {
            (is_alone && first.is_empty()) || (is_comment(first) && (is_alone || is_ours))
        }) || cells == self.header.cells
    }

    fn target(&self, cells: &[String]) -> Result<Target, Fault> {
        if let Some(extra) = cells.iter().skip(self.columns.len()).find(|it| !it.is_empty()) {
            return Err(Cause::BeyondHeader(Excerpt::of(extra)).into());
        }
        let optional = |column| {
            let at = self.columns.iter().position(|&it| it == Some(column))?;
            cells.get(at).map(String::as_str).filter(|cell| !is_blank(cell))
        };
        let required = |column| optional(column).ok_or(Fault::Missing(column));
        let list = |column| {
            let items = optional(column).into_iter().flat_map(|it| it.split([',', ';', '\n']));
            items.map(trim).filter(|item| !item.is_empty())
        };
        let absent =
            |kind, column| optional(column).map_or(Ok(()), |_| Err(Fault::Misplaced(kind, column)));
        let mut groups = list(GROUP).map(str::parse).collect::<Result<Vec<Name>, _>>()?;
        let wanted = match optional(KIND).unwrap_or("switch") {
            kind if kind.eq_ignore_ascii_case("switch") => {
                absent(Kind::Switch, ADDRESS).and(absent(Kind::Switch, PRIORITY))?;
                if groups.len() > 1 {
                    return Err(Cause::SeveralGroups(Excerpt::of(required(GROUP)?)).into());
                }
                Wanted::Switch {
                    group: groups.pop(),
                    bridges: list(BRIDGE).map(String::from).collect(),
                }
            }
            kind if kind.eq_ignore_ascii_case("controller") => {
                absent(Kind::Controller, BRIDGE)?;
                let number = |it| whole(it).parse().map_err(|_| Cause::Priority(Excerpt::of(it)));
                let address =
                    required(ADDRESS)?.to_ascii_lowercase().parse::<Address>()?.dialable()?;
                Wanted::Controller {
                    address,
                    groups,
                    priority: optional(PRIORITY).map(number).transpose()?,
                }
            }
            other => return Err(Fault::Kind(Excerpt::of(other))),
        };
        Ok(Target { name: required(NAME)?.parse()?, ssh: Some(required(SSH)?.parse()?), wanted })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_file_reads_as_a_typed_one() {
        let typed = "name,ssh,kind,bridge,address,priority\n\
            c0,root@c0,controller,,c0:6654,5\ns1,ssh://me@[::1]:22,,\"br0,br1\"";
        let saved = "\u{feff}Our hosts;;\r\nRack;SSH;Name;Kind;Bridges;Address;Priority\r\n\
            #7; root@c0 ;c0;Controller;n/a;C0:6654;5,0\r\n;;\r\n# spare\r\n\
            8;ssh://me@[::1]:22;s1;switch;br0, br1;-;\r\n";
        let [typed, saved] = [typed, saved].map(|it| Hosts::parse(it.as_bytes()).unwrap());
        assert_eq!(typed.targets, saved.targets);
        assert_eq!(saved.ignored_columns, [Excerpt::of("Rack")]);
        let bridges = vec!["br0".into(), "br1".into()];
        assert_eq!(typed.targets[1].wanted, Wanted::Switch { group: None, bridges });
    }

    #[test]
    fn what_is_in_doubt_is_refused_with_its_line() {
        for (text, cause) in [
            ("name,host\ns1,a", "it has no header row"),
            ("name,ssh\n", "it has no hosts"),
            ("name,ssh,brigde\ns1,a,br0", "line 1: is the column \"brigde\" meant as `bridge`"),
            ("name,ssh,SSH\ns1,a,b", "line 1: two columns are titled `ssh`"),
            ("name,ssh\ns1,a\nS1,b", "line 3: the name S1 is also on line 2"),
            ("name,ssh\ns1,", "line 2: the ssh is missing"),
            ("name,ssh\ns1,-oProxyCommand=true", "line 2: \"-oProxyCommand=true\" is not a host"),
            ("name,ssh,bridge\ns1,a,br0,br1", "line 2: \"br1\" lies beyond"),
            ("name,ssh,address\nc0,a,a:6654", "line 2: a switch has no address"),
        ] {
            let error = Hosts::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with(cause), "{error}");
        }
    }
}
