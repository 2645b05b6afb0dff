//! Reads the switches under `dps:` in Faucet's configuration, and in the files that it includes.
//!
//! As in Faucet, a file's own entries come first, then its `include`s, then its `include-optional`s,
//! and a later entry replaces an earlier one of the same name.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anchor_protocol::roster::Role;
use anchor_protocol::{Dpid, DpidSet};
use anchor_system::text;

use super::error::{Cause, Excerpt, InventoryError, Place, Problem, Problems};
use super::options::{DpidFormat, Options};
use super::yaml::{Budget, Document, Entry, Fault, Node};
use super::{Draft, Files, MAX_BYTES, Row, row};

/// A file for each switch of a manager, and some more.
const MAX_INCLUDES: usize = 30_000;
const MAX_DEPTH: usize = 32;

/// Whether `text` has one of the keys that we read, at its top level.
pub fn resembles(text: &str) -> bool {
    let keys = ["dps:", "include:", "include-optional:"];
    text.lines().any(|line| keys.iter().any(|key| line.starts_with(key)))
}

pub fn read(
    path: &Path,
    text: &str,
    files: &dyn Files,
    options: &Options,
) -> Result<Draft, InventoryError> {
    let is_for_tables = !options.columns.is_empty() || !options.conditions.is_empty();
    if is_for_tables || options.kind == Some(anchor_protocol::Kind::Controller) {
        return Err(InventoryError::NotATable);
    }
    let mut reader = Reader {
        files,
        options,
        open: vec![files.resolve(path).unwrap_or_else(|_| path.into())],
        includes: 0,
        bytes: text.len(),
        switches: Vec::new(),
        positions: HashMap::new(),
        draft: Draft::default(),
    };
    reader.read(text, None, &Budget::default()).map_err(|problem| Problems(vec![problem]))?;
    let Reader { switches, mut draft, .. } = reader;
    if switches.is_empty() {
        return Err(InventoryError::NoDatapaths);
    }
    for Switch { place, name, dpid } in switches {
        let device = dpid.and_then(|dpid| {
            let name = options.name(&name, &mut draft.remarks.renamed).map_err(Cause::DpName)?;
            let dpids = DpidSet::new([(dpid, dpid)])?;
            Ok((name, Role::Switch { group: options.default_group(), dpids }))
        });
        match device {
            Ok((name, role)) => draft.rows.push(Row { place, name, role }),
            Err(cause) => draft.problems.push(Problem { place, cause }),
        }
    }
    Ok(draft)
}

/// An entry of `dps`. Its faults count only if no later file replaces it.
struct Switch {
    place: Place,
    name: String,
    dpid: Result<Dpid, Cause>,
}

struct Reader<'a> {
    files: &'a dyn Files,
    options: &'a Options,
    /// The file being read, after those that led to it.
    open: Vec<PathBuf>,
    includes: usize,
    bytes: usize,
    switches: Vec<Switch>,
    /// Where each name is in `switches`.
    positions: HashMap<String, usize>,
    draft: Draft,
}

impl Reader<'_> {
    /// `file` is `None` for the one that the operator named.
    fn read(
        &mut self,
        text: &str,
        file: Option<Arc<Path>>,
        budget: &Budget,
    ) -> Result<(), Problem> {
        let place = |line| Place { file: file.clone(), line };
        let problem = |(line, cause)| Problem { place: place(line), cause };
        let document = Document::parse(text, budget).map_err(problem)?;
        let Some(root) = document.root() else { return Ok(()) };
        let top = document.entries(root).map_err(problem)?;

        if let Some(dps) = value(&top, "dps") {
            for entry in document.entries(dps).map_err(problem)? {
                let dpid = self.dp_id(&document, &entry).map_err(problem)?;
                self.keep(Switch { place: place(entry.line), name: entry.name.into(), dpid });
            }
        }
        for (key, is_optional) in [("include", false), ("include-optional", true)] {
            let Some(list) = value(&top, key) else { continue };
            for item in document.items(list).map_err(problem)? {
                let at_item = |cause| problem((item.line, cause));
                let name = item.text().ok_or_else(|| at_item(Cause::Expected("a file's name")))?;
                if let Some((path, text)) = self.load(name, is_optional).map_err(at_item)? {
                    self.open.push(path.clone());
                    self.read(&text, Some(path.into()), budget)?;
                    self.open.pop();
                }
            }
        }
        Ok(())
    }

    fn dp_id(&self, document: &Document, dp: &Entry) -> Result<Result<Dpid, Cause>, Fault> {
        let settings = document.entries(dp.value)?;
        Ok(match value(&settings, "dp_id").filter(|id| !id.is_null()) {
            Some(id) => dpid(id, self.options.dpid_format),
            None => Err(Cause::NoDpId(Excerpt::of(dp.name))),
        })
    }

    fn keep(&mut self, switch: Switch) {
        match self.positions.get(&switch.name) {
            Some(&position) => self.switches[position] = switch,
            None => {
                self.positions.insert(switch.name.clone(), self.switches.len());
                self.switches.push(switch);
            }
        }
    }

    /// Returns `None` for an optional file that does not exist. One that exists and cannot be read
    /// is a fault: Faucet's own user may well read it, and so have more switches than we found.
    fn load(&mut self, name: &str, is_optional: bool) -> Result<Option<(PathBuf, String)>, Cause> {
        self.includes += 1;
        if self.includes > MAX_INCLUDES || self.open.len() > MAX_DEPTH {
            return Err(Cause::TooIntricate);
        }
        let unreadable =
            |why: &dyn ToString| Cause::Include { file: Excerpt::of(name), why: why.to_string() };
        let folder = self.open.last().and_then(|file| file.parent()).unwrap_or(Path::new(""));
        let path = match self.files.resolve(&folder.join(name)) {
            Err(error) if is_optional && error.kind() == io::ErrorKind::NotFound => {
                self.draft.remarks.absent_files.push(Excerpt::of(name));
                return Ok(None);
            }
            resolved => resolved.map_err(|error| unreadable(&error))?,
        };
        if self.open.contains(&path) {
            return Err(Cause::IncludeLoop(Excerpt::of(name)));
        }
        let bytes = self.files.read(&path).map_err(|error| unreadable(&error))?;
        self.bytes += bytes.len();
        if self.bytes > MAX_BYTES {
            return Err(Cause::TooIntricate);
        }
        Ok(Some((path, text::decode(&bytes).map_err(|error| unreadable(&error))?)))
    }
}

fn value<'a>(entries: &[Entry<'a>], name: &str) -> Option<&'a Node<'a>> {
    entries.iter().find(|entry| entry.name == name).map(|entry| entry.value)
}

/// A YAML integer is read as Faucet reads it. Anything else is read as a table's cell would be.
fn dpid(id: &Node, format: Option<DpidFormat>) -> Result<Dpid, Cause> {
    let text = id.text().ok_or(Cause::Expected("a number as the dp_id"))?;
    let Some(plain) = id.plain() else { return row::dpid(text.trim(), format) };
    let number = plain.strip_prefix('+').unwrap_or(plain).replace('_', "");
    let (radix, digits) = match number.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        _ => (10, number.as_str()),
    };
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return row::dpid(text, format);
    }
    let id =
        u64::from_str_radix(digits, radix).map_err(|_| Cause::DpIdTooLarge(Excerpt::of(text)))?;
    // YAML 1.1 takes `010` for 8, YAML 1.2 for 10, and whoever pasted it may have meant 16.
    let is_doubtful = radix == 10 && digits.starts_with('0') && id > 7;
    if is_doubtful && format != Some(DpidFormat::Decimal) {
        return Err(Cause::LeadingZero(Excerpt::of(text)));
    }
    Ok(Dpid(id))
}
