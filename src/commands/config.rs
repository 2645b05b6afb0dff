//! `config check`.

use clap::Subcommand;

use super::Outcome;
use crate::cli::config_error::ConfigError;
use crate::cli::output;
use crate::config::{self, Setting};

/// The subcommands of `anchor config`.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Check the configuration file, and show what it sets; starts nothing
    Check,
}

impl Command {
    pub fn run(self) -> Outcome {
        // Like every command, this one runs only once each key and value has been accepted.
        let file = config::loaded();
        let Some(path) = &file.path else {
            output::remark(format_args!(
                "There is no {}; the defaults hold.",
                config::DEFAULT_FILE
            ));
            return Ok(());
        };
        for section in config::SECTIONS {
            let fault = |cause| ConfigError::Section { section, cause };
            if file.settings.iter().any(|setting| setting.section == section) {
                let parsed = config::command_of::<super::Cli>(file, section);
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

fn first_line(error: &clap::Error) -> String {
    let text = error.to_string();
    text.lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
}
