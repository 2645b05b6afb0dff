//! Walks the path from a device to its peers, and names what is wrong and its cure.

pub(crate) mod facts;
mod judge;
pub(crate) mod services;

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::{Address, Refusal};
use anchor_system::daemon::StartError;
use anchor_system::files::FileError;
use anchor_system::net::Dialer;
use anchor_system::random::Randomness;
use serde::Serialize;

pub use self::facts::Knock;
use self::facts::{Facts, LinkKey, Request};
pub(crate) use self::judge::{anchor_and_policy, peer, unserved};
use crate::host::error::SidecarError;
use crate::host::state;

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

    /// A problem in the words of its refusal, which are a cause and then a cure.
    pub fn refused(self, refusal: Refusal, subject: impl Display) -> Finding {
        let text = refusal.to_string();
        let (cause, cure) = text.split_once("; ").unwrap_or((&text, "see the sidecar's log"));
        self.problem(refusal.label(), format_args!("{subject}: {cause}"), cure)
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

/// What was found on a device.
pub struct Walk {
    pub findings: Vec<Finding>,
    /// Known only while its sidecar runs.
    pub facts: Option<Facts>,
    /// What a command needs in order to name the device's state.
    pub(crate) state_option: String,
}

/// Checks the device whose state is in `dir`, leaving out what an earlier problem makes unknowable.
/// It writes nothing, and takes no lock. `extra_anchors` serve when no sidecar runs. `is_default`
/// says that commands and the packaged service use `dir` unasked.
pub fn walk(dir: &Path, is_default: bool, extra_anchors: &[Address]) -> Result<Walk, SidecarError> {
    let state_option = if is_default { String::new() } else { path_option("state", dir) };
    let mut walk = Walk { findings: Vec::new(), facts: None, state_option };
    let identity = match read_identity(dir) {
        Ok(identity) => identity,
        Err(finding) => return Ok(Walk { findings: vec![finding], ..walk }),
    };
    let device = &identity.device;
    let shown = dir.display();
    let state = Check::State.ok(format_args!("{shown} holds {}, a {}", device.name, device.role));
    let sidecar = match facts::ask(dir, Request::Probe) {
        Ok(Some(facts)) => {
            walk.findings = judge::running(state, &facts, &walk.state_option);
            return Ok(Walk { facts: Some(facts), ..walk });
        }
        Ok(None) => not_running(dir, &identity),
        Err(error) => not_answering(&error),
    };
    let anchors = [extra_anchors, &identity.anchors].concat();
    let knocks = knock(&anchors, Some(facts::link_key(&identity)))?;
    Ok(Walk { findings: vec![state, sidecar, judge::knocks(&knocks)], ..walk })
}

/// ` --NAME PATH`, for a command that the user may paste into a shell.
pub fn path_option(name: &str, path: &Path) -> String {
    format!(" --{name} {}", shell_word(&path.to_string_lossy()))
}

pub(crate) fn read_identity(dir: &Path) -> Result<Identity, Finding> {
    let shown = dir.display();
    match state::read(dir) {
        Ok(DeviceState { identity: Some(identity), .. }) => Ok(identity),
        Ok(DeviceState { claim: Some(_), .. }) => Err(Check::State.problem(
            "joining",
            format_args!("{shown} holds a join that has not finished"),
            "the anchor was out of reach or refused the token: see the sidecar's log, or run `anchor join` with the same token to be told which",
        )),
        Ok(_) => Err(Check::State.problem(
            "not_joined",
            format_args!("{shown} holds no identity"),
            "run `anchor join` with the token that `anchor device add` printed, or name the sidecar's directory with --state",
        )),
        Err(error) => {
            let text = error.to_string();
            let (detail, cure) = match error {
                FileError::Io { .. } => None,
                _ => text.rsplit_once("; "),
            }
            .unwrap_or((&text, "run this as root, or as the sidecar's user"));
            Err(Check::State.problem("bad_state", detail, cure))
        }
    }
}

pub(crate) fn not_running(dir: &Path, identity: &Identity) -> Finding {
    let kind = identity.device.role.kind();
    let dir = dir.to_string_lossy();
    Check::Sidecar.problem(
        "not_running",
        format_args!("no sidecar runs on {dir}"),
        format_args!(
            "run `systemctl start anchor-{kind}`, or `anchor sidecar {kind} --state {}`",
            shell_word(&dir)
        ),
    )
}

pub(crate) fn not_answering(error: &io::Error) -> Finding {
    Check::Sidecar.problem(
        "not_answering",
        format_args!("the sidecar does not answer on its control socket ({error})"),
        "run this as root or as the sidecar's user; if you did, restart the sidecar",
    )
}

/// Tries each of the anchor's addresses, and makes no link.
pub fn knock(anchors: &[Address], key: Option<LinkKey<'_>>) -> Result<Vec<Knock>, SidecarError> {
    let random = Randomness::new()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(StartError::Runtime)?;
    let knocks = runtime.block_on(facts::knock(anchors, key, Dialer::default(), &random));
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    Ok(knocks)
}

/// `text` as one word of a command that the user may paste into a shell.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"+,-./:_".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''")).into()
}

pub(crate) fn joined(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// For a Unix socket that is closed to the sidecar's `group`.
fn socket_forbidden(check: Check, address: &str, group: u32) -> Finding {
    let socket = shell_word(address.strip_prefix("unix:").unwrap_or(address));
    check.problem(
        "socket_forbidden",
        format_args!("the sidecar may not connect to {address}"),
        format_args!(
            "run `chgrp {group} {socket}` and `chmod g+w {socket}` whenever its server starts, and let that group enter the socket's folder"
        ),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suggested_command_keeps_a_name_as_one_word() {
        assert_eq!(
            ["br-int", "a b", "it's", ""].map(shell_word),
            ["br-int", "'a b'", r"'it'\''s'", "''"]
        );
    }
}
