//! Walks the path from a device to its peers, and names what is wrong and its cure.

pub(crate) mod authorities;
mod judge;
mod services;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anchor_protocol::Address;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_sidecar::facts::{self, Facts, Knock, LinkKey, Request};
use anchor_sidecar::{SidecarError, state};
use anchor_system::control;
use anchor_system::daemon::StartError;
use anchor_system::files::{self, FileError};
use anchor_system::net::Dialer;
use anchor_system::random::Randomness;

pub(crate) use self::judge::{anchor_and_policy, peer, unserved};
use crate::finding::{Check, Finding};
use crate::words::{path_option, shell_word};

/// Far more than a sidecar's state holds, with the most addresses and managers.
const MAX_STATE_LEN: usize = 1 << 20;

/// What was found on a device.
pub(crate) struct Walk {
    pub findings: Vec<Finding>,
    /// Known only while its sidecar runs.
    pub facts: Option<Facts>,
    /// What a command needs in order to name the device's state.
    pub(crate) state_option: String,
}

/// Checks the device whose state is in `dir`, leaving out what an earlier problem makes unknowable.
/// It writes nothing, and takes no lock. `extra_anchors` serve when no sidecar runs. `is_default`
/// says that commands and the packaged service use `dir` unasked.
pub(crate) fn walk(
    dir: &Path,
    is_default: bool,
    extra_anchors: &[Address],
) -> Result<Walk, SidecarError> {
    let state_option = if is_default { String::new() } else { path_option("state", dir) };
    let mut walk = Walk { findings: Vec::new(), facts: None, state_option };
    let identity = match read_identity(dir) {
        Ok(identity) => identity,
        Err(finding) => return Ok(Walk { findings: vec![finding], ..walk }),
    };
    let device = &identity.device;
    let shown = dir.display();
    let state = Check::State.ok(format_args!("{shown} holds {}, a {}", device.name, device.role));
    let state: Vec<_> = [state].into_iter().chain(widened(dir)).collect();
    let sidecar = match ask(dir, Request::Probe) {
        Ok(Some(facts)) => {
            walk.findings = judge::running(state, &facts, &walk.state_option);
            return Ok(Walk { facts: Some(facts), ..walk });
        }
        Ok(None) => not_running(dir, &identity),
        Err(error) => not_answering(&error),
    };
    let anchors = [extra_anchors, &identity.anchors].concat();
    let knocks = knock(&anchors, Some(facts::link_key(&identity)))?;
    Ok(Walk { findings: [state, vec![sidecar, judge::knocks(&knocks)]].concat(), ..walk })
}

/// `None` if no sidecar runs on `state`.
pub(crate) fn ask(state: &Path, request: Request) -> io::Result<Option<Facts>> {
    control::call(state, &request).or_else(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Ok(None),
        _ => Err(error),
    })
}

/// Also reads a state that is open to a group, as the sidecar's next start would, but mends nothing.
fn read_state(dir: &Path) -> Result<DeviceState, FileError> {
    let error = match state::read(dir) {
        Err(error) => error,
        read => return read,
    };
    let read = |path| {
        let bytes = files::read_secret(File::open(path).ok()?, MAX_STATE_LEN).ok()?;
        state::STATE_FILE.parse(&bytes).ok()
    };
    open_to_group(&error).and_then(read).ok_or(error)
}

/// The file, if `error` is one that `files::take_back_from_group` cures.
fn open_to_group(error: &FileError) -> Option<&Path> {
    let FileError::Exposed { path, mode } = error else { return None };
    let has_one_name = path.metadata().is_ok_and(|file| file.nlink() == 1);
    (mode & 0o070 != 0 && mode & 0o006 == 0 && has_one_name).then_some(path)
}

fn widened(dir: &Path) -> Option<Finding> {
    let error = state::read(dir).err()?;
    let path = open_to_group(&error)?.to_string_lossy();
    let finding = Check::State.problem(
        "open_to_group",
        format_args!(
            "a group has access to {path}, which a sidecar that owns it takes away at its next start"
        ),
        format_args!("to do so now, run `chmod -R g= {}`", shell_word(&dir.to_string_lossy())),
    );
    Some(finding.as_warning())
}

pub(crate) fn read_identity(dir: &Path) -> Result<Identity, Finding> {
    let shown = dir.display();
    match read_state(dir) {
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
        Err(error) => Err(Check::State.explained("bad_state", error.explain(), "run this as root, or as the sidecar's user")),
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
pub(crate) fn knock(
    anchors: &[Address],
    key: Option<LinkKey<'_>>,
) -> Result<Vec<Knock>, SidecarError> {
    let random = Randomness::new()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(StartError::Runtime)?;
    let knocks = runtime.block_on(facts::knock(anchors, key, Dialer::default(), &random));
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    Ok(knocks)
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
