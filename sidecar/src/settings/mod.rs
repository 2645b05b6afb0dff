//! Settings: an option, else its `ANCHOR_` variable, else the configuration file.
//!
//! The file's keys are the options themselves, and its values become their defaults. So all three
//! go through one parser, and cannot differ in meaning.

mod error;
mod file;
pub mod interface;
pub mod options;
pub mod sidecars;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anchor_protocol::Kind;
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser};

pub use self::error::ConfigError;
pub use self::file::{File, SECTIONS, Setting};
use self::file::{SHARED, holds_token};
pub use self::options::ANCHOR_STATE;
use self::sidecars::IdentityArgs;
use crate::terminal::printable;

pub const DEFAULT_FILE: &str = "/etc/anchor/anchor.toml";

static LOADED: OnceLock<File> = OnceLock::new();

/// A program's command line. A command's *path* is its words after `anchor`, joined by dots.
pub trait Program: Parser {
    /// The path for which the program's own name stands.
    const PATH: &str = "";

    /// Adds to the help of the command at `path`.
    fn illustrate(command: Command, _path: &str) -> Command {
        command
    }
}

/// The whole command line, with its variables and examples.
pub fn definition<Cli: Program>() -> Command {
    fn complete<Cli: Program>(command: Command, path: &str) -> Command {
        let command =
            interface::add_to(command, path).mut_args(|argument| match argument.get_long() {
                Some(key) if SHARED.contains(&key) || SECTIONS.contains(&path) => {
                    as_setting(argument)
                }
                _ => argument,
            });
        Cli::illustrate(command, path).mut_subcommands(|inner| {
            let path = [path, inner.get_name()].join(".");
            complete::<Cli>(inner, path.trim_start_matches('.'))
        })
    }
    complete::<Cli>(Cli::command(), Cli::PATH)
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
pub fn parse<Cli: Program>() -> Result<Cli, ConfigError> {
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
        Some(path) => File::read(path)?,
        None if Path::new(DEFAULT_FILE).symlink_metadata().is_ok() => {
            File::read(Path::new(DEFAULT_FILE))?
        }
        None => File::default(),
    };
    let file = LOADED.get_or_init(|| file);
    let nested = std::iter::successors(Some(&first), |outer| Some(outer.subcommand()?.1));
    interface::note(nested.last().unwrap_or(&first));
    // Unchecked, since a manager must record a revocation even while its interface is away.
    anchor_system::net::interface::choose(interface::of(""));
    Ok(parse_with(file, &path_of::<Cli>(&first), &words).unwrap_or_else(|error| exit(error)))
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

impl IdentityArgs {
    pub fn dir(&self, kind: Kind) -> PathBuf {
        self.state.clone().unwrap_or_else(|| sidecar_state(kind))
    }
}

/// Where the anchor's state is unless `--state` says otherwise.
pub fn anchor_state() -> PathBuf {
    loaded().get("serve", "state").map_or_else(|| ANCHOR_STATE.into(), |s| s.values.concat()).into()
}

/// Parses `words`, which run the command at `path`, over the file's settings for that command.
pub fn parse_with<Cli: Program>(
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

fn path_of<Cli: Program>(matches: &ArgMatches) -> Vec<&str> {
    let commands = std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand());
    Cli::PATH.split_terminator('.').chain(commands.map(|(name, _)| name)).collect()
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
            error.insert(kind, ContextValue::String(printable(word)));
        }
    }
    error.exit()
}
