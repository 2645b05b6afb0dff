//! `anchor`: arguments, output and exit codes.

mod cli;
mod commands;

use std::process::ExitCode;

use anchor_sidecar::settings;
use anchor_system::confine;
use anchor_system::logging::{self, Format};

use crate::cli::failure::Failure;
use crate::cli::output;
use crate::commands::Cli;

fn main() -> ExitCode {
    confine::harden();
    let Cli { command, global } = match settings::parse() {
        Ok(cli) => cli,
        Err(error) => return fail(&error.into(), Format::Text),
    };
    logging::init(global.log_format(), global.log_level());
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if failure.is_closed_pipe() => ExitCode::SUCCESS,
        Err(failure) => fail(&failure, global.log_format()),
    }
}

fn fail(failure: &Failure, format: Format) -> ExitCode {
    if format == Format::Text && failure.is_list() {
        for line in format!("error: {failure}").lines() {
            output::remark(format_args!("{}{line}", logging::error_prefix()));
        }
        return ExitCode::from(failure.exit_code() as u8);
    }
    let hint = cli::interface::hint(failure).unwrap_or_default();
    failure.exit_code().because(format_args!("{failure}{hint}"), format)
}
