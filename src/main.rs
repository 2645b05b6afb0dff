//! The `anchor` binary: arguments, output and exit codes.

mod arguments;
mod commands;
mod failure;
mod output;

use std::io::Write;
use std::process::ExitCode;

use anchor_system::{confine, logging};
use clap::Parser;

use crate::commands::Cli;

fn main() -> ExitCode {
    confine::harden();
    let cli = Cli::parse();
    logging::init(cli.log.format(), cli.log.level());
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if failure.is_closed_pipe() => ExitCode::SUCCESS,
        Err(failure) => {
            if cli.log.format() == logging::Format::Json {
                tracing::error!("{failure}");
            } else {
                let _ = writeln!(
                    std::io::stderr(),
                    "error: {}",
                    output::printable(&failure.to_string())
                );
            }
            ExitCode::from(failure.exit_code() as u8)
        }
    }
}
