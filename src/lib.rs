//! The `anchor` binary: arguments, output and exit codes. It is a library so that the fuzzers can
//! reach the configuration file's reader.

mod cli;
mod commands;
mod config;

use std::process::ExitCode;

use anchor_system::confine;
use anchor_system::logging::{self, Format};

use crate::cli::failure::Failure;
use crate::cli::output;
use crate::commands::Cli;
pub use crate::commands::protect::messages as protect_messages;

/// Runs this process's command line.
pub fn run() -> ExitCode {
    confine::harden();
    let cli = match config::parse::<Cli>() {
        Ok(cli) => cli,
        Err(error) => return fail(&error.into(), Format::Text),
    };
    logging::init(cli.log.format(), cli.log.level());
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if failure.is_closed_pipe() => ExitCode::SUCCESS,
        Err(failure) => fail(&failure, cli.log.format()),
    }
}

/// Reads a configuration file's bytes as every command does.
pub fn check_settings(bytes: &[u8]) -> Result<(), String> {
    let file = config::File::parse("anchor.toml".as_ref(), bytes, config::definition::<Cli>());
    file.map(drop).map_err(|error| error.to_string())
}

fn fail(failure: &Failure, format: Format) -> ExitCode {
    let remark = |line: &str| output::remark(format_args!("{}{line}", logging::error_prefix()));
    match format {
        Format::Json => tracing::error!("{failure}"),
        Format::Text if failure.is_list() => format!("error: {failure}").lines().for_each(remark),
        Format::Text => remark(&format!("error: {failure}")),
    }
    ExitCode::from(failure.exit_code() as u8)
}
