//! The `anchor` binary: arguments, output and exit codes.

mod cli;
mod commands;
mod config;

use std::process::ExitCode;

use anchor_system::confine;
use anchor_system::logging::{self, Format};

use crate::cli::failure::Failure;
use crate::cli::output;
use crate::commands::Cli;

fn main() -> ExitCode {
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

fn fail(failure: &Failure, format: Format) -> ExitCode {
    match format {
        Format::Json => tracing::error!("{failure}"),
        Format::Text if failure.is_list() => {
            format!("error: {failure}").lines().for_each(output::remark)
        }
        Format::Text => output::remark(format_args!("error: {failure}")),
    }
    ExitCode::from(failure.exit_code() as u8)
}
