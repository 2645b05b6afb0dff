//! Reads the configuration file, and checks all of it against the commands' options.

use std::any::TypeId;
use std::error::Error;
use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anchor_system::{files, text};
use clap::{Arg, ArgAction, Args, Command};
use toml::de::{DeTable, DeValue};

use super::error::{Cause, ConfigError};
use super::interface;
use super::options::{Anchors, Global, Serve};
use super::sidecars::{Controller, Switch};

/// The daemons. Each has a table in the file, in which all its options are keys.
pub const SECTIONS: [&str; 3] = ["serve", "sidecar.switch", "sidecar.controller"];
/// The keys above the first table, which hold for every command that has the option.
pub(super) const SHARED: [&str; 6] =
    ["anchor", "interface", "log-format", "log-level", "manager", "manager-key"];

const MAX_BYTES: usize = 1 << 20;

/// A configuration file whose keys and values have all been checked.
#[derive(Debug, Default)]
pub struct File {
    pub path: Option<PathBuf>,
    pub settings: Vec<Setting>,
}

/// One key of the file.
#[derive(Debug, PartialEq)]
pub struct Setting {
    /// One of [`SECTIONS`], or empty for the top of the file.
    pub section: String,
    pub key: String,
    /// As they would be written on the command line.
    pub values: Vec<String>,
}

/// What is wrong, and at which bytes of the text.
type Fault = (Range<usize>, Cause);

impl File {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::File::open(path)
            .and_then(|file| files::read_secret(file, MAX_BYTES))
            .map_err(|error| ConfigError::Read(path.into(), error))?;
        Self::parse(path, &bytes)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = text::decode(bytes).map_err(|error| ConfigError::Text(path.into(), error))?;
        // Pasting from a web page brings no-break spaces, which TOML does not know.
        let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ");
        let mut file = Self { path: Some(path.into()), settings: Vec::new() };
        let taken = match DeTable::parse(&text) {
            Ok(table) => file.take_table(table.get_ref(), ""),
            Err(error) => Err(syntax_fault(&error, &text)),
        };
        taken.map_err(|(span, cause)| {
            let line = 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
            ConfigError::Line { path: path.into(), line, cause }
        })?;
        file.settings.sort_by(|a, b| (&a.section, &a.key).cmp(&(&b.section, &b.key)));
        Ok(file)
    }

    pub fn get(&self, section: &str, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.section == section && setting.key == key)
    }

    fn take_table(&mut self, table: &DeTable, section: &str) -> Result<(), Fault> {
        let options = options_in(section);
        for (written, value) in table {
            let at = |cause| (written.span(), cause);
            if holds_token(written.get_ref().as_ref().as_ref()) {
                return Err(at(Cause::Token));
            }
            let key = written.get_ref().trim().to_lowercase().replace('_', "-");
            if let DeValue::Table(inner) = value.get_ref() {
                let name = [section, &key].join(".");
                let name = name.trim_start_matches('.');
                if name != "sidecar" && !SECTIONS.contains(&name) {
                    return Err(at(unknown(name, &SECTIONS)));
                }
                self.take_table(inner, name)?;
                continue;
            }
            let Some(option) = options.iter().find(|option| option.get_long() == Some(&key)) else {
                return Err(at(stray_key(key, &options)));
            };
            if self.get(section, &key).is_some() {
                return Err(at(Cause::Twice(key)));
            }
            let values = values_for(option, &key, value.get_ref()).map_err(at)?;
            self.settings.push(Setting { section: section.into(), key, values });
        }
        Ok(())
    }
}

/// A token given in place of its file's name would be repeated in the error about that file.
pub(super) fn holds_token(word: &OsStr) -> bool {
    let word = word.to_string_lossy().to_ascii_lowercase();
    let is_long = |rest: &str| rest.bytes().take_while(u8::is_ascii_alphanumeric).count() > 63;
    ["anchor1-", "anchor-replica1-"].iter().any(|prefix| word.split(prefix).skip(1).any(is_long))
}

fn syntax_fault(error: &toml::de::Error, text: &str) -> Fault {
    let span = error.span().unwrap_or_default();
    let message = error.message().to_owned();
    let line_start = text.get(..span.start).and_then(|head| head.rfind('\n')).map_or(0, |n| n + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let is_bare = line.split_once('=').is_some_and(|(_, value)| !value.contains(['"', '\'']));
    (span, if is_bare { Cause::Quoting(message) } else { Cause::Syntax(message) })
}

/// The options that can be set in a section.
fn options_in(section: &str) -> Vec<Arg> {
    let path = |key| Arg::new(key).long(key).value_parser(clap::value_parser!(PathBuf));
    let command = Command::new("anchor");
    let command = match section {
        "" => Anchors::augment_args(command.args(["manager", "manager-key"].map(path))),
        "serve" => Serve::augment_args(command),
        "sidecar.switch" => Switch::augment_args(command),
        "sidecar.controller" => Controller::augment_args(command),
        _ => return Vec::new(),
    };
    let command = Global::augment_args(interface::add_to(command, section));
    command.get_arguments().filter(|option| option.get_id() != "config").cloned().collect()
}

fn stray_key(key: String, options: &[Arg]) -> Cause {
    let has_key = |section| options_in(section).iter().any(|o| o.get_long() == Some(&key));
    let homes: Vec<_> = SECTIONS.into_iter().filter(|&section| has_key(section)).collect();
    if has_key("") {
        Cause::Misplaced { key, home: "above the first table".into() }
    } else if !homes.is_empty() {
        Cause::Misplaced { key, home: format!("under [{}]", homes.join("] or [")) }
    } else if options.is_empty() {
        unknown(&key, &SECTIONS)
    } else {
        unknown(&key, &options.iter().filter_map(|option| option.get_long()).collect::<Vec<_>>())
    }
}

fn unknown(found: &str, known: &[&str]) -> Cause {
    let found: String = found.chars().take(40).collect();
    let likeness = |name: &str| match name.rsplit('.').next() {
        Some(last) if last == found => 1.0,
        _ => strsim::jaro_winkler(name, &found),
    };
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(&meant) if likeness(meant) > 0.8 => Cause::Misspelt { found, meant: meant.into() },
        _ => Cause::Unknown { found, known: known.join(", ") },
    }
}

fn values_for(option: &Arg, key: &str, value: &DeValue) -> Result<Vec<String>, Cause> {
    let repeats = matches!(option.get_action(), ArgAction::Append);
    let wrong = |wanted| Cause::Type { key: key.into(), wanted };
    let items = match value {
        DeValue::Array(_) if !repeats => return Err(wrong("one value, not a list")),
        DeValue::Array(items) if items.is_empty() => return Err(wrong("at least one value")),
        DeValue::Array(items) => items.iter().map(|item| item.get_ref()).collect(),
        single => vec![single],
    };
    let mut values = Vec::new();
    for item in items {
        let text = match item {
            DeValue::String(text) => text.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_err(|_| wrong("a smaller number"))?
                .to_string(),
            _ => return Err(wrong("text in quotes, a whole number, true or false")),
        };
        values.extend(text.split(|c| repeats && c == ',').map(|value| value.trim().to_owned()));
    }
    values.iter().try_for_each(|value| check(option, key, value))?;
    Ok(values)
}

/// Runs the option's own parser on `value`.
fn check(option: &Arg, key: &str, value: &str) -> Result<(), Cause> {
    let parser = option.get_value_parser();
    if holds_token(value.as_ref()) {
        return Err(Cause::Token);
    } else if text::is_undecoded(value) {
        return Err(Cause::CodePage(key.into()));
    } else if parser.type_id() == TypeId::of::<PathBuf>() && !value.starts_with('/') {
        return Err(Cause::Relative(key.into()));
    }
    let alone = Arg::new("value").value_parser(parser.clone()).ignore_case(true);
    let parsed = Command::new("anchor").arg(alone).try_get_matches_from(["anchor", "--", value]);
    parsed.map(drop).map_err(|error| {
        let choices = parser.possible_values().into_iter().flatten();
        let choices: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        let why = match error.source() {
            Some(source) => source.to_string(),
            None => format!("{value:?} is not one of {}", choices.join(", ")),
        };
        Cause::Value { key: key.into(), why }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_told_from_names() {
        assert!(holds_token(format!("--join=anchor-replica1-{}", "0f".repeat(32)).as_ref()));
        assert!(!holds_token("tokens/anchor1-east.token".as_ref()));
    }
}
