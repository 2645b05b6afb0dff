//! Reads the switches under `dps:` in Faucet's configuration, and in the files that it includes.
//!
//! As in Faucet, a file's own entries come first, then its `include`s, then its `include-optional`s,
//! and a later entry replaces an earlier one of the same name.
//!
//! Faucet discards a faulty optional file whole, with what it includes, and runs. So such a file is
//! held to Faucet's own rules. A fault elsewhere stops Faucet, and there we check only what we read.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anchor_protocol::roster::Role;
use anchor_protocol::{Dpid, DpidSet};
use anchor_system::text;

use super::error::{Cause, Discarded, Excerpt, InventoryError, Place, Problem, Problems};
use super::options::{DpidFormat, Options};
use super::yaml::{Budget, Document, Entry, Fault, Node};
use super::{Draft, Files, MAX_BYTES, Row, row};

/// A file for each switch of a manager, and some more.
const MAX_INCLUDES: usize = 30_000;
const MAX_DEPTH: usize = 32;

const SECTIONS: [&str; 5] = ["acls", "dps", "meters", "routers", "vlans"];
/// Each key, and whether its files are optional.
const INCLUDES: [(&str, bool); 2] = [("include", false), ("include-optional", true)];

/// Whether `text` has one of the keys that we read, at its top level.
pub(super) fn resembles(text: &str) -> bool {
    let keys = ["dps:", "include:", "include-optional:"];
    text.lines().any(|line| keys.iter().any(|key| line.starts_with(key)))
}

pub(super) fn read(
    path: &Path,
    text: &str,
    files: &dyn Files,
    options: &Options,
) -> Result<Draft, InventoryError> {
    let is_for_tables = !options.columns.is_empty() || !options.conditions.is_empty();
    if is_for_tables || options.kind == Some(anchor_protocol::Kind::Controller) {
        return Err(InventoryError::NotATable);
    }
    let own_path = files.resolve(path).unwrap_or_else(|_| path.into());
    let mut reader = Reader {
        files,
        options,
        open: Vec::new(),
        loaded: HashMap::new(),
        includes: 0,
        bytes: text.len(),
        switches: Vec::new(),
        draft: Draft::default(),
    };
    let source = Source { path: own_path, is_included: false, is_optional: false };
    reader
        .read(text, &source, &Budget::default())
        .map_err(|(Stop::Faulty(problem) | Stop::Refused(problem))| Problems(vec![problem]))?;
    let Reader { switches, mut draft, .. } = reader;
    if switches.is_empty() {
        return Err(match draft.remarks.discarded_files.into_iter().next() {
            Some(discarded) => InventoryError::OnlyDiscarded(discarded.into()),
            None => InventoryError::NoDatapaths,
        });
    }
    for Switch { place, name, dpid } in last_of_each_name(switches) {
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

/// Each takes the place of the first with its name.
fn last_of_each_name(switches: Vec<Switch>) -> Vec<Switch> {
    let mut kept = Vec::new();
    let mut positions = HashMap::new();
    for switch in switches {
        match *positions.entry(switch.name.clone()).or_insert(kept.len()) {
            position if position < kept.len() => kept[position] = switch,
            _ => kept.push(switch),
        }
    }
    kept
}

/// Why a file was not read to its end.
enum Stop {
    /// Faucet cannot load it either, and goes on if it is optional.
    Faulty(Problem),
    /// Faucet would stop, or we cannot tell what it would do.
    Refused(Problem),
}

impl Stop {
    /// For a fault that Faucet has too, unless it is one of our own bounds.
    fn faulty(problem: Problem) -> Self {
        match problem.cause {
            Cause::TooIntricate | Cause::AliasInsideItself => Self::Refused(problem),
            _ => Self::Faulty(problem),
        }
    }
}

/// A file, and how it was reached.
struct Source {
    path: PathBuf,
    is_included: bool,
    /// Whether it, or a file that led to it, is optional.
    is_optional: bool,
}

impl Source {
    fn place(&self, line: usize) -> Place {
        Place { file: self.is_included.then(|| Arc::from(&*self.path)), line }
    }

    fn problem(&self, (line, cause): Fault) -> Problem {
        Problem { place: self.place(line), cause }
    }
}

struct Reader<'a> {
    files: &'a dyn Files,
    options: &'a Options,
    /// The file being read, after those that led to it.
    open: Vec<PathBuf>,
    /// The files that Faucet counts as loaded, each with the count of `includes` when it came.
    loaded: HashMap<PathBuf, usize>,
    includes: usize,
    bytes: usize,
    switches: Vec<Switch>,
    draft: Draft,
}

impl Reader<'_> {
    fn read(&mut self, text: &str, source: &Source, budget: &Budget) -> Result<(), Stop> {
        let faulty = |fault| Stop::faulty(source.problem(fault));
        let refused = |fault| Stop::Refused(source.problem(fault));
        let document = Document::parse(text, budget).map_err(faulty)?;
        if source.is_optional {
            document.check_whole().map_err(faulty)?;
        }
        let top = match document.root().filter(|root| !root.is_empty_collection()) {
            Some(root) => document.entries(root).map_err(refused)?,
            None if source.is_optional => return Err(faulty((1, Cause::Expected("some keys")))),
            None => return Ok(()),
        };
        if source.is_optional {
            top.iter().try_for_each(check_top_level).map_err(faulty)?;
        }

        if let Some(dps) = value(&top, "dps").filter(|dps| !dps.is_empty_collection()) {
            for entry in document.entries(dps).map_err(refused)? {
                let dpid = self.dp_id(&document, &entry).map_err(refused)?;
                let (place, name) = (source.place(entry.line), entry.name.into());
                self.switches.push(Switch { place, name, dpid });
            }
        }
        let number = self.includes;
        self.loaded.entry(source.path.clone()).or_insert(number);
        self.open.push(source.path.clone());
        for (key, is_optional) in INCLUDES {
            let Some(list) = value(&top, key) else { continue };
            for item in document.items(list).map_err(faulty)? {
                self.include(item, is_optional, source, number, budget)?;
            }
        }
        self.open.pop();
        Ok(())
    }

    /// Reads the file that `item` names in `parent`, which was the include with that `number`.
    fn include(
        &mut self,
        item: &Node,
        is_optional: bool,
        parent: &Source,
        number: usize,
        budget: &Budget,
    ) -> Result<(), Stop> {
        let at_item = |cause| parent.problem((item.line, cause));
        let name = item.text().ok_or(Stop::Refused(at_item(Cause::Expected("a file's name"))))?;
        self.includes += 1;
        if self.includes > MAX_INCLUDES || self.open.len() > MAX_DEPTH {
            return Err(Stop::Refused(at_item(Cause::TooIntricate)));
        }
        let named = parent.path.with_file_name("").join(name);
        let resolved = self.files.resolve(&named);
        let path = resolved.as_ref().unwrap_or(&named).clone();
        if parent.is_optional && self.loaded.get(&path).is_some_and(|&earlier| earlier < number) {
            return Err(Stop::Faulty(at_item(Cause::IncludedTwice(Excerpt::of(name)))));
        }
        let source =
            Source { path, is_included: true, is_optional: is_optional || parent.is_optional };
        if !source.is_optional && self.open.contains(&source.path) {
            return Err(Stop::Refused(at_item(Cause::IncludeLoop(Excerpt::of(name)))));
        }

        let (own_number, switches, depth) = (self.includes, self.switches.len(), self.open.len());
        let is_absent = resolved.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::NotFound);
        let outcome = match resolved.and_then(|_| self.load(&source)) {
            _ if self.bytes > MAX_BYTES => Err(Stop::Refused(at_item(Cause::TooIntricate))),
            Ok(text) => self.read(&text, &source, budget),
            Err(error) => {
                use io::ErrorKind::{InvalidData, InvalidInput, NotADirectory, NotFound};
                let why = error.to_string();
                let problem = at_item(Cause::Include { file: Excerpt::of(name), why });
                Err(match error.kind() {
                    InvalidData | InvalidInput | NotADirectory | NotFound => Stop::Faulty(problem),
                    // Faucet's own user may well read it, and so have more switches than we found.
                    _ => Stop::Refused(problem),
                })
            }
        };
        let problem = match outcome {
            Err(Stop::Faulty(problem)) if is_optional => problem,
            outcome => return outcome,
        };
        self.switches.truncate(switches);
        self.open.truncate(depth);
        if self.includes > own_number {
            self.loaded.retain(|_, &mut number| number < own_number);
        }
        self.loaded.entry(source.path).or_insert(own_number);
        let (file, remarks) = (Excerpt::of(name), &mut self.draft.remarks);
        match is_absent {
            true => remarks.absent_files.push(file),
            false => remarks.discarded_files.push(Discarded { file, problem }),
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

    fn load(&mut self, source: &Source) -> io::Result<String> {
        let bytes = self.files.read(&source.path)?;
        self.bytes += bytes.len();
        let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
        if source.is_optional && str::from_utf8(&bytes).is_err() {
            return Err(invalid("it is not UTF-8".into()));
        }
        text::decode(&bytes).map_err(|error| invalid(error.to_string()))
    }
}

/// Faucet's rules for an entry at the top level of a file.
fn check_top_level(Entry { line, name, value }: &Entry) -> Result<(), Fault> {
    let cause = if SECTIONS.contains(name) {
        let is_sound = value.is_mapping() || value.is_empty_collection();
        (!is_sound).then_some(Cause::Expected("keys with values"))
    } else if INCLUDES.iter().any(|(key, _)| key == name) {
        (value.text().is_some() || value.is_mapping()).then_some(Cause::Expected("a list"))
    } else {
        (*name != "version").then(|| Cause::UnknownKey(Excerpt::of(name)))
    };
    cause.map_or(Ok(()), |cause| Err((*line, cause)))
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
