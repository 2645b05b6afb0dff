//! `doctor`: what is wrong on this device, this anchor, or this manager's network.

mod addresses;
mod anchor;
mod devices;
mod interface;
mod manager;

use std::path::{Path, PathBuf};

use anchor_manager::admin;
use anchor_protocol::Kind;
use anchor_sidecar::doctor::{self, Check, Finding, Status};
use anchor_sidecar::{ovs, state};
use anchor_system::net;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches};
use serde::Serialize;

pub use self::devices::faults;
use super::Outcome;
use super::ovs::Database;
use crate::cli::arguments::{AnchorState, Anchors, Json, ManagerDir};
use crate::cli::failure::Failure;
use crate::cli::output;
use crate::cli::service::Service;
use crate::config;

/// The arguments of `anchor doctor`.
#[derive(Args, Debug)]
pub struct Doctor {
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
    pub fn run(self) -> Outcome {
        if self.recovery_keys {
            anchor::log_recovery_keys(&self.state.unwrap_or_else(config::anchor_state));
            return Ok(());
        }
        let findings = self.findings()?;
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

    fn findings(&self) -> Result<Vec<Finding>, Failure> {
        let manager = self.manager.location();
        let NamesManager(names_manager) = self.names_manager;
        let (anchors, mut sidecars): (Vec<_>, Vec<_>) = match &self.state {
            Some(dir) => [dir.clone()].into_iter().partition(|dir| admin::holds_anchor(dir)),
            None if names_manager => Default::default(),
            None => (
                [config::anchor_state()].into_iter().filter(|it| admin::holds_anchor(it)).collect(),
                KINDS.map(config::sidecar_state).into_iter().filter(|dir| is_used(dir)).collect(),
            ),
        };
        let is_managers_host = self.state.is_none() && sidecars.is_empty() && is_used(&manager.dir);
        let has_manager = names_manager || is_managers_host;
        if anchors.is_empty() && sidecars.is_empty() && !has_manager {
            sidecars.push(config::sidecar_state(Kind::Switch));
        }
        let mut findings = Vec::new();
        for dir in sidecars {
            findings.extend(self.sidecar(&dir)?);
        }
        for dir in anchors {
            let is_default = dir == config::anchor_state();
            findings.extend(anchor::walk(&AnchorState { dir }, manager.recovery_key_path())?);
            findings.extend(is_default.then(|| not_enabled("anchor")).flatten());
        }
        if has_manager {
            // The manager's look at the addresses is the better one, since it has a key to prove.
            findings.retain(|finding| finding.check != Check::Addresses);
            findings.extend(manager::walk(&manager, &self.anchors.extra)?);
        }
        Ok(findings)
    }

    fn sidecar(&self, dir: &Path) -> Result<Vec<Finding>, Failure> {
        let service = KINDS.into_iter().find(|&kind| dir == config::sidecar_state(kind));
        let identity = state::read(dir).ok().and_then(|state| state.identity);
        let kind =
            identity.as_ref().map_or(service.unwrap_or(Kind::Switch), |it| it.device.role.kind());
        let asked = config::interface::of(&format!("sidecar.{kind}"));
        net::interface::choose(asked.clone());
        let mut walk = doctor::walk(dir, service.is_some(), &self.anchors.extra)?;
        let (used, anchors, peers) = match &walk.facts {
            Some(facts) => (facts.interface.clone(), facts.anchors.clone(), facts.peer_addresses()),
            None => {
                let known = identity.map(|it| it.anchors).unwrap_or_default();
                (asked.clone(), [self.anchors.extra.clone(), known].concat(), Vec::new())
            }
        };
        interface::examine(&mut walk.findings, asked.as_deref(), used.as_deref(), &anchors, &peers);
        let is_named = self.database.db.is_some();
        ovs::examine(&mut walk, &ovs::Location { database: &self.database.socket(), is_named });
        walk.findings.extend(service.and_then(|kind| not_enabled(&format!("anchor-{kind}"))));
        Ok(walk.findings)
    }
}

const KINDS: [Kind; 2] = [Kind::Switch, Kind::Controller];

fn is_used(dir: &Path) -> bool {
    match dir.read_dir() {
        Ok(mut entries) => entries.next().is_some(),
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    }
}

fn not_enabled(service: &str) -> Option<Finding> {
    let Service { unit } = Service::named(service).filter(Service::runs_only_until_reboot)?;
    let detail = format!("{unit} runs, but would not start at a boot");
    let cure = format!("run `systemctl enable {unit}`");
    Some(Check::State.problem("not_enabled", detail, cure).as_warning())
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
