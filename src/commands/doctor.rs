//! `doctor`: what is wrong on this device.

use std::path::PathBuf;

use anchor_protocol::Kind;
use anchor_sidecar::doctor::{self, Finding, Status};
use clap::Args;
use serde::Serialize;

use super::Outcome;
use crate::cli::arguments::{Anchors, Json};
use crate::cli::failure::Failure;
use crate::cli::output;
use crate::config;

/// The arguments of `anchor doctor`.
#[derive(Args, Debug)]
pub struct Doctor {
    /// The sidecar's state directory [default: those of /var/lib/anchor/switch and
    /// /var/lib/anchor/controller that exist]
    #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    anchors: Anchors,
    #[command(flatten)]
    json: Json,
}

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    first_problem: Option<&'a Finding>,
    findings: &'a [Finding],
}

impl Doctor {
    pub fn run(self) -> Outcome {
        let mut findings = Vec::new();
        for dir in self.directories() {
            findings.extend(doctor::walk(&dir, &self.anchors.extra)?);
        }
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

    fn directories(&self) -> Vec<PathBuf> {
        let mut dirs = match &self.state {
            Some(dir) => vec![dir.clone()],
            None => [Kind::Switch, Kind::Controller].map(config::sidecar_state).into(),
        };
        let is_used = |dir: &PathBuf| match dir.read_dir() {
            Ok(mut entries) => entries.next().is_some(),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        };
        if dirs.iter().any(is_used) {
            dirs.retain(is_used);
        } else {
            dirs.truncate(1);
        }
        dirs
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
