//! `anchor-sidecar`: a sidecar, and nothing else.

use std::process::ExitCode;

use anchor_sidecar::command::Command;
use anchor_sidecar::exit::Exit;
use anchor_sidecar::settings::options::Global;
use anchor_sidecar::settings::{self, Program};
use anchor_system::{confine, logging};
use clap::Parser;

/// Run a switch's or a controller's sidecar, as `anchor sidecar` does.
#[derive(Parser)]
#[command(name = "anchor-sidecar", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

impl Program for Cli {
    const PATH: &str = "sidecar";
}

fn main() -> ExitCode {
    confine::harden();
    let Cli { command, global } = match settings::parse() {
        Ok(cli) => cli,
        Err(error) => return Exit::Usage.because(error, logging::Format::Text),
    };
    logging::init(global.log_format(), global.log_level());
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => Exit::of_sidecar(&error).because(error, global.log_format()),
    }
}
