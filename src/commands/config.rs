//! `config check`.

use std::ffi::OsString;

use anchor_sidecar::settings::{self, ConfigError, File, Setting};
use clap::Subcommand;

use super::{Cli, Outcome};
use crate::cli::output;

/// The subcommands of `anchor config`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Check the configuration file, and show what it sets; starts nothing
    Check,
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        // Like every command, this one runs only once each key and value has been accepted.
        let file = settings::loaded();
        let Some(path) = &file.path else {
            output::remark(format_args!(
                "There is no {}; the defaults hold.",
                settings::DEFAULT_FILE
            ));
            return Ok(());
        };
        for section in settings::SECTIONS {
            let fault = |cause| ConfigError::Section { section, cause };
            if file.settings.iter().any(|setting| setting.section == section) {
                let parsed = command_of(file, section);
                let parsed = parsed.map_err(|error| fault(first_line(&error)))?;
                if let super::Command::Sidecar(sidecar) = parsed.command {
                    sidecar.check().map_err(|error| fault(error.to_string()))?;
                }
            }
        }
        output::table(file.settings.iter().map(|Setting { section, key, values }| {
            [format!("{section}.{key}").trim_start_matches('.').to_owned(), values.join(",")]
        }))?;
        output::remark(format_args!("{} is valid.", path.display()));
        Ok(())
    }
}

/// The command that a table of the file describes, with no options added.
pub(super) fn command_of(file: &File, section: &str) -> Result<Cli, clap::Error> {
    let path: Vec<_> = section.split('.').collect();
    let words: Vec<_> = ["anchor"].iter().chain(&path).map(OsString::from).collect();
    settings::parse_with(file, &path, &words)
}

fn first_line(error: &clap::Error) -> String {
    let text = error.to_string();
    text.lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
}
