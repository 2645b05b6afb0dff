//! A snapshot on disk. It exists from just before a flush until the tables are back.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anchor_system::files::{self, FileError};

use super::flow::Flow;
use super::snapshot::{Entry, Kind, Snapshot};
use crate::ovs::bridge::{Bridge, Version};
use crate::ovs::{Context, OvsError};

const HEADING: &str = "anchor-tables 1";
const KIND_NAMES: [(Kind, &str); 4] = [
    (Kind::TlvMapping, "tlv"),
    (Kind::Meter, "meter"),
    (Kind::Group, "group"),
    (Kind::Flow, "flow"),
];

/// Where a snapshot is saved, in Open vSwitch's run directory.
pub(super) struct Backup {
    path: PathBuf,
    /// Release 0.1.0 kept only flows at `path`, and each other kind in a file of its own.
    other_files: Vec<(Kind, PathBuf)>,
}

impl Backup {
    /// One file: a heading, and then a line of `KIND VERSION,... TEXT` for each entry.
    pub(super) fn current(context: &Context<'_>) -> Self {
        let path = context.vswitchd.bridge_file(context.bridge_name, "anchor-tables");
        Self { path, other_files: Vec::new() }
    }

    /// Three files of ovs-ofctl's output. These are read, but no longer written.
    pub(super) fn release_0_1_0(context: &Context<'_>) -> Self {
        let file = |suffix| context.vswitchd.bridge_file(context.bridge_name, suffix);
        let other_files =
            vec![(Kind::Meter, file("anchor-meters")), (Kind::Group, file("anchor-groups"))];
        Self { path: file("anchor-flows"), other_files }
    }

    pub(super) fn write(&self, snapshot: &Snapshot) -> Result<(), OvsError> {
        let mut contents = format!("{HEADING}\n");
        for (kind, name) in KIND_NAMES {
            for entry in snapshot.0.iter().filter(|entry| entry.kind == kind) {
                let versions: Vec<_> = entry.versions.iter().map(Version::to_string).collect();
                contents.extend([name, " ", &versions.join(","), " ", &entry.text, "\n"]);
            }
        }
        Ok(files::replace(&self.path, contents.as_bytes())?)
    }

    /// `None` if there is no backup.
    pub(super) fn read(&self, bridge: &Bridge) -> Result<Option<Snapshot>, OvsError> {
        let Some(contents) = read_if_present(&self.path)? else { return Ok(None) };
        if self.other_files.is_empty() {
            let mut lines = numbered_lines(&contents);
            if lines.next().is_none_or(|(_, line)| line != HEADING) {
                return Err(bad_line(&self.path, 1));
            }
            let parse =
                |(number, line)| parse_entry(line).ok_or_else(|| bad_line(&self.path, number));
            return Ok(Some(Snapshot(lines.map(parse).collect::<Result<_, _>>()?)));
        }

        let versions: Vec<_> = bridge.versions.iter().copied().take(1).collect();
        let mut entries = Vec::new();
        let mut add = |kind, path: &Path, contents: &str| {
            numbered_lines(contents).try_for_each(|(number, line)| {
                let entry = checked_entry(kind, versions.clone(), line);
                entries.push(entry.ok_or_else(|| bad_line(path, number))?);
                Ok::<_, OvsError>(())
            })
        };
        add(Kind::Flow, &self.path, &contents)?;
        for (kind, path) in &self.other_files {
            add(*kind, path, &read_if_present(path)?.unwrap_or_default())?;
        }
        Ok(Some(Snapshot(entries)))
    }

    pub(super) fn remove(&self) -> Result<(), OvsError> {
        for path in self.other_files.iter().map(|(_, path)| path).chain([&self.path]) {
            match fs::remove_file(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed.map_err(FileError::io("remove", path))?,
            }
        }
        Ok(())
    }

    pub(super) fn not_restored(&self, cause: OvsError) -> OvsError {
        OvsError::NotRestored { cause: Box::new(cause), backup: self.path.clone() }
    }
}

fn read_if_present(path: &Path) -> Result<Option<String>, FileError> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(FileError::io("read", path)),
    }
}

/// Tolerates what an editor may add, as the cure for a line that will not load is to edit it.
fn numbered_lines(contents: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = contents.trim_start_matches('\u{feff}').lines().map(str::trim);
    (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

pub fn parse_entry(line: &str) -> Option<Entry> {
    let (name, rest) = line.split_once(' ')?;
    let (versions, text) = rest.split_once(' ')?;
    let (kind, _) = KIND_NAMES.into_iter().find(|&(_, known)| known == name)?;
    checked_entry(kind, versions.split(',').map(Version::parse).collect::<Option<_>>()?, text)
}

fn checked_entry(kind: Kind, versions: Vec<Version>, text: &str) -> Option<Entry> {
    let is_valid = !versions.is_empty() && (kind != Kind::Flow || Flow::parse(text).is_some());
    is_valid.then(|| Entry { kind, versions, text: text.into() })
}

fn bad_line(path: &Path, line: usize) -> OvsError {
    OvsError::BadBackup { path: path.into(), line }
}
