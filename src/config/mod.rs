//! Settings: an option, else its `ANCHOR_` variable, else the configuration file.
//!
//! The file's keys are the options themselves, and its values become their defaults. So all three
//! go through one parser, and cannot differ in meaning.

mod file;
pub mod interface;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anchor_protocol::Kind;
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser};

pub use self::file::{File, Setting};
use crate::cli::arguments::ANCHOR_STATE;
use crate::cli::config_error::ConfigError;
use crate::cli::{help, output};

pub const DEFAULT_FILE: &str = "/etc/anchor/anchor.toml";

/// The daemons. Each has a table in the file, in which all its options are keys.
pub const SECTIONS: [&str; 3] = ["serve", "sidecar.switch", "sidecar.controller"];
/// The keys above the first table, which hold for every command that has the option.
const SHARED: [&str; 6] =
    ["anchor", "interface", "log-format", "log-level", "manager", "manager-key"];

static LOADED: OnceLock<File> = OnceLock::new();

/// The whole command line, with its variables and examples.
pub fn definition<Cli: Parser>() -> Command {
    fn complete(command: Command, path: &str) -> Command {
        let command = command.mut_args(|argument| match argument.get_long() {
            Some(key) if SHARED.contains(&key) || SECTIONS.contains(&path) => as_setting(argument),
            _ => argument,
        });
        help::illustrate(interface::add_to(command, path), path).mut_subcommands(|inner| {
            let path = [path, inner.get_name()].join(".");
            complete(inner, path.trim_start_matches('.'))
        })
    }
    complete(Cli::command(), "")
}

fn variable_of(key: &str) -> String {
    format!("ANCHOR_{}", key.to_uppercase().replace('-', "_"))
}

fn as_setting(argument: Arg) -> Arg {
    let variable = variable_of(argument.get_long().unwrap_or_default());
    let argument = argument.env(variable).hide_env_values(true);
    match argument.get_action() {
        ArgAction::Append => argument.value_delimiter(','),
        ArgAction::Set => argument.ignore_case(true),
        _ => argument,
    }
}

/// Reads this process's settings. Exits for `--help`, and for a bad command line.
pub fn parse<Cli: Parser>() -> Result<Cli, ConfigError> {
    let words: Vec<OsString> = std::env::args_os().collect();
    let variables =
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ANCHOR_"));
    if words.iter().cloned().chain(variables.map(|(_, value)| value)).any(|w| holds_token(&w)) {
        return Err(ConfigError::Token);
    }
    // A first pass without the file, so that `--help` works however broken that is.
    let first =
        definition::<Cli>().try_get_matches_from(&words).unwrap_or_else(|error| exit(error));
    let file = match first.get_one::<PathBuf>("config") {
        Some(path) => File::read(path, definition::<Cli>())?,
        None if Path::new(DEFAULT_FILE).symlink_metadata().is_ok() => {
            File::read(Path::new(DEFAULT_FILE), definition::<Cli>())?
        }
        None => File::default(),
    };
    let file = LOADED.get_or_init(|| file);
    let nested = std::iter::successors(Some(&first), |outer| Some(outer.subcommand()?.1));
    interface::note(nested.last().unwrap_or(&first));
    // Unchecked, since a manager must record a revocation even while its interface is away.
    anchor_system::net::interface::choose(interface::of(""));
    Ok(parse_with(file, &path_of(&first), &words).unwrap_or_else(|error| exit(error)))
}

/// The file that [`parse`] read; empty if there was none.
pub fn loaded() -> &'static File {
    LOADED.get_or_init(File::default)
}

/// Where a sidecar's state is unless `--state` says otherwise.
pub fn sidecar_state(kind: Kind) -> PathBuf {
    let configured = loaded().get(&format!("sidecar.{kind}"), "state");
    configured.map_or_else(|| format!("/var/lib/anchor/{kind}"), |s| s.values.concat()).into()
}

/// Where the anchor's state is unless `--state` says otherwise.
pub fn anchor_state() -> PathBuf {
    loaded().get("serve", "state").map_or_else(|| ANCHOR_STATE.into(), |s| s.values.concat()).into()
}

/// Parses `words`, which run the command at `path`, over the file's settings for that command.
fn parse_with<Cli: Parser>(
    file: &File,
    path: &[&str],
    words: &[OsString],
) -> Result<Cli, clap::Error> {
    fn apply(command: Command, file: &File, section: &str) -> Command {
        let command = command.mut_args(|argument| {
            let key = argument.get_long().unwrap_or_default();
            // `init`, `recover` and the like work on the state that `serve` runs on.
            let is_anchor_state = argument.get_default_values() == [ANCHOR_STATE];
            let section = if is_anchor_state { "serve" } else { section };
            match file.get(section, key).or_else(|| file.get("", key)) {
                Some(setting) => argument.default_values(&setting.values),
                None => argument,
            }
        });
        command.mut_subcommands(|inner| apply(inner, file, section))
    }
    let matches = apply(definition::<Cli>(), file, &path.join(".")).try_get_matches_from(words)?;
    Cli::from_arg_matches(&matches)
}

/// The command that a table of the file describes, with no options added.
pub fn command_of<Cli: Parser>(file: &File, section: &str) -> Result<Cli, clap::Error> {
    let path: Vec<_> = section.split('.').collect();
    let words: Vec<_> = ["anchor"].iter().chain(&path).map(OsString::from).collect();
    parse_with(file, &path, &words)
}

fn path_of(matches: &ArgMatches) -> Vec<&str> {
    std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand())
        .map(|(name, _)| name)
        .collect()
}

/// A token given in place of its file's name would be repeated in the error about that file.
fn holds_token(word: &OsStr) -> bool {
    let word = word.to_string_lossy().to_ascii_lowercase();
    let is_long = |rest: &str| rest.bytes().take_while(u8::is_ascii_alphanumeric).count() > 63;
    ["anchor1-", "anchor-replica1-"].iter().any(|prefix| word.split(prefix).skip(1).any(is_long))
}

/// clap names the option even when the bad value came from its variable.
fn exit(mut error: clap::Error) -> ! {
    if let Some(ContextValue::String(option)) = error.get(ContextKind::InvalidArg)
        && let Some(key) = option.split(' ').next().and_then(|flag| flag.strip_prefix("--"))
        && let variable = variable_of(key)
        && std::env::var_os(&variable).is_some()
    {
        let tip = format!("{variable} is set in the environment");
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    // clap echoes a bad word as it stands, and it may come from somebody else's inventory.
    for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand]
    {
        if let Some(ContextValue::String(word)) = error.get(kind) {
            error.insert(kind, ContextValue::String(output::printable(word)));
        }
    }
    error.exit()
}
