//! The anchor's own host: whether it serves, where, and what must not lie beside it.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anchor_manager::admin;
use anchor_sidecar::{SidecarError, settings};
use anchor_system::key_files::misplaced;
use anchor_system::net;
use anchor_system::orders::{Examined, SendError};

use super::{addresses, devices, interface};
use crate::finding::{Check, Finding};
use crate::{hints, sidecar};

/// An anchor may listen, and so count as started, a moment before it has loaded its state.
const LOAD_WAIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// `manager_key` is where this user's manager would keep its recovery key.
pub(super) fn walk(state: &Path, manager_key: PathBuf) -> Result<Vec<Finding>, SidecarError> {
    let shown = state.display();
    let mut findings = vec![Check::State.ok(format_args!("{shown} holds an anchor"))];
    let asked = settings::interface::of("serve");
    let asked = asked.as_deref();
    let examined = match admin::examine(state) {
        Ok(examined) => examined,
        Err(error) => {
            findings.push(not_serving(state, &error));
            interface::examine(&mut findings, asked, asked, &[], &[]);
            return Ok(findings);
        }
    };
    findings.extend(examined.problems.iter().map(|text| devices::problem(text)));
    if examined.problems.is_empty() {
        findings.push(Check::Anchor.ok("it serves"));
    }
    // An anchor needs no interface to listen, but this command does to dial a link-local address.
    let used = examined.interface.as_deref().or(asked);
    net::interface::choose(used.map(Into::into));
    let knocks = sidecar::knock(&examined.addresses, None)?;
    findings.extend(addresses::judge(&knocks, &hints::state_option(state)));
    interface::examine(&mut findings, asked, used, &examined.addresses, &[]);
    findings.extend(keys(examined, manager_key));
    Ok(findings)
}

/// Logs each recovery key on this host. The service runs this as root, which sees every folder.
pub fn log_recovery_keys(state: &Path) {
    let started = Instant::now();
    let examined = loop {
        match admin::examine(state) {
            Ok(examined) => break examined,
            Err(SendError::Refused(_)) if started.elapsed() < LOAD_WAIT => {
                std::thread::sleep(POLL_INTERVAL);
            }
            Err(error) => return tracing::info!("no recovery key was looked for: {error}"),
        }
    };
    // The daemon has warned of those that it can see.
    let hidden = examined.hidden_keys.iter().filter(|path| path.exists());
    hidden.for_each(|path| tracing::warn!("{}", misplaced(path)));
}

fn not_serving(state: &Path, error: &SendError) -> Finding {
    use std::io::ErrorKind::{ConnectionRefused, NotFound};
    match error {
        SendError::Refused(why) => Check::Anchor
            .problem(
                "not_serving",
                why,
                "for a standby that is normal; `anchor replica status` shows which replica serves",
            )
            .as_warning(),
        SendError::NotRunning { source, .. }
            if matches!(source.kind(), NotFound | ConnectionRefused) =>
        {
            let cure = format!("run `{}`", hints::start_command(state));
            Check::Anchor.problem("not_running", "no anchor runs on it", cure)
        }
        SendError::NotRunning { source, .. } => Check::Anchor.problem(
            "not_answering",
            format_args!("the anchor does not answer on its control socket ({source})"),
            "run this as root or as the anchor's user; if you did, restart the anchor",
        ),
    }
}

fn keys(examined: Examined, manager_key: PathBuf) -> Vec<Finding> {
    let own = std::path::absolute(manager_key).ok();
    let paths = examined.keys.into_iter().chain(examined.hidden_keys).chain(own);
    let paths = std::collections::BTreeSet::from_iter(paths);
    let mut findings = Vec::new();
    for path in paths {
        let shown = path.display();
        let finding = match path.try_exists() {
            Ok(false) => continue,
            Ok(true) => Check::Keys.explained("recovery_key", misplaced(&path), ""),
            Err(error) => Check::Keys.problem(
                "not_checked",
                format_args!("cannot see whether a recovery key is at {shown}: {error}"),
                "run this as root",
            ),
        };
        findings.push(finding.as_warning());
    }
    if findings.is_empty() {
        findings.push(Check::Keys.ok("no recovery key is where one was made or used"));
    }
    findings
}
