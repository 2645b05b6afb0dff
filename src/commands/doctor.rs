//! `doctor`: what is wrong on this device, this anchor, or this manager's network.

use std::path::PathBuf;

use anchor_operator::finding::{Finding, Status};
use anchor_operator::{doctor, ovs};
use anchor_sidecar::settings;
use anchor_sidecar::settings::options::Anchors;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches};
use serde::Serialize;

use super::Outcome;
use super::ovs::Database;
use crate::cli::arguments::{Json, ManagerDir};
use crate::cli::failure::Failure;
use crate::cli::output;

/// The arguments of `anchor doctor`.
#[derive(Args, Debug)]
pub(crate) struct Doctor {
    /// A sidecar's or the anchor's state directory [default: those in /var/lib/anchor that exist]
    #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
    state: Option<PathBuf>,
    // Before `manager`, which takes its value out of the matches.
    #[command(flatten)]
    names_manager: NamesManager,
    #[command(flatten)]
    manager: ManagerDir,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    anchors: Anchors,
    /// Only log the recovery keys on the anchor's host that its daemon cannot see
    #[arg(long, conflicts_with = "wanted")]
    recovery_keys: bool,
    #[command(flatten)]
    json: Json,
}

/// Whether `--manager` is on the command line. A variable or a setting only says where the manager
/// is, and must not make a device's health depend on the rest of the network.
#[derive(Debug)]
struct NamesManager(bool);

impl FromArgMatches for NamesManager {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.value_source("manager") == Some(ValueSource::CommandLine)))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|updated| *self = updated)
    }
}

impl Args for NamesManager {
    fn augment_args(command: clap::Command) -> clap::Command {
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        command
    }
}

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    first_problem: Option<&'a Finding>,
    findings: &'a [Finding],
}

impl Doctor {
    pub(crate) fn run(self) -> Outcome {
        if self.recovery_keys {
            doctor::log_recovery_keys(&self.state.unwrap_or_else(settings::anchor_state));
            return Ok(());
        }
        let is_named = self.database.db.is_some();
        let findings = doctor::Doctor {
            state: self.state.as_deref(),
            manager: &self.manager.location(),
            names_manager: self.names_manager.0,
            extra_anchors: &self.anchors.extra,
            open_vswitch: ovs::Location { database: &self.database.socket(), is_named },
        }
        .findings()?;
        let first_problem = findings.iter().find(|finding| finding.is_problem());
        let printed = if self.json.wanted {
            output::json(&Report {
                ok: first_problem.is_none(),
                first_problem,
                findings: &findings,
            })
        } else {
            output::table(findings.iter().flat_map(|finding| rows(finding, first_problem)))
        };
        // The verdict stands, though nobody reads the report.
        match first_problem {
            Some(problem) => Err(Failure::Diagnosed(problem.clone().into())),
            None => Ok(printed?),
        }
    }
}

/// The first problem's cure comes last, in the error.
fn rows(finding: &Finding, first: Option<&Finding>) -> impl Iterator<Item = [String; 3]> {
    let status = match finding.status {
        Status::Ok => "ok",
        Status::Warning => "warning",
        Status::Problem => "PROBLEM",
    };
    let check = format!("{:?}", finding.check).to_lowercase();
    let cure =
        finding.cure.clone().filter(|_| first.is_none_or(|first| !std::ptr::eq(first, finding)));
    let cure = cure.map(|cure| [String::new(), String::new(), cure]);
    [[status.into(), check, finding.detail.clone()]].into_iter().chain(cure)
}
