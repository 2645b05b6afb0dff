//! What `doctor` says of each thing that it checks.

use std::fmt::{self, Display};

use anchor_protocol::{Explained, Refusal};
use serde::Serialize;

/// In the order of the walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    State,
    Sidecar,
    Interface,
    Anchor,
    Policy,
    Peer,
    Controller,
    Channels,
    Services,
    Exposure,
    Bridge,
    Ovsdb,
    Manager,
    Addresses,
    Keys,
    Devices,
    Releases,
    Alerts,
    Backup,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Warning,
    Problem,
}

/// The result of one check, with its cure if it has failed.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: Check,
    pub status: Status,
    /// For scripts: the label of a refusal, or one of the walk's own.
    pub reason: Option<&'static str>,
    pub detail: String,
    pub cure: Option<String>,
}

impl Check {
    pub fn ok(self, detail: impl Display) -> Finding {
        let detail = detail.to_string();
        Finding { check: self, status: Status::Ok, reason: None, detail, cure: None }
    }

    pub fn problem(
        self,
        reason: &'static str,
        detail: impl Display,
        cure: impl Display,
    ) -> Finding {
        Finding {
            status: Status::Problem,
            reason: Some(reason),
            cure: Some(cure.to_string()),
            ..self.ok(detail)
        }
    }

    /// A problem in an error's own words. `otherwise` is the cure if the error knows none.
    pub fn explained(self, reason: &'static str, error: Explained, otherwise: &str) -> Finding {
        self.problem(reason, error.cause, error.cure.as_deref().unwrap_or(otherwise))
    }

    pub fn refused(self, refusal: Refusal, subject: impl Display) -> Finding {
        self.explained(refusal.label(), refusal.explain().about(subject), "see the sidecar's log")
    }
}

impl Finding {
    pub fn is_problem(&self) -> bool {
        self.status == Status::Problem
    }

    pub fn as_warning(&self) -> Self {
        Self { status: Status::Warning, ..self.clone() }
    }

    pub fn about(self, subject: impl Display) -> Self {
        Self { detail: format!("{subject}: {}", self.detail), ..self }
    }

    pub fn cured_by(self, cure: impl Display) -> Self {
        Self { cure: Some(cure.to_string()), ..self }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)?;
        self.cure.iter().try_for_each(|cure| write!(f, "; {cure}"))
    }
}
