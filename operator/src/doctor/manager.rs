//! A manager's side: the anchor as devices find it, every device, and what a recovery would need.

use std::time::Duration;

use anchor_authority::report::DeviceState;
use anchor_manager::{BackupStatus, Directory, Location, Manager, ManagerError, State};
use anchor_protocol::Address;
use anchor_protocol::handshake::service;
use anchor_sidecar::settings;
use anchor_system::{clock, net};

use super::{DoctorError, addresses, devices, interface};
use crate::finding::{Check, Finding};
use crate::hints::manager_option;
use crate::sidecar;
use crate::words::listed;

const AS_ITS_USER: &str = "run this as the manager's user";
const DAY: Duration = Duration::from_secs(86_400);
/// After this long, a backup probably lacks devices.
const BACKUP_DAYS: u64 = 30;

pub(super) fn walk(
    location: &Location,
    extra_anchors: &[Address],
) -> Result<Vec<Finding>, DoctorError> {
    let option = manager_option(location);
    let asked = settings::interface::of("");
    net::interface::choose(asked.clone());
    let mut tried = Vec::new();
    let mut manager = match Manager::open(location, extra_anchors.into()) {
        Ok(manager) => manager,
        Err(error) => {
            return Ok(vec![Check::Manager.explained("bad_state", error.explain(), AS_ITS_USER)]);
        }
    };
    let shown = location.dir.display();
    let mut findings = vec![Check::Manager.ok(format_args!("{shown} holds {}", manager.name()))];
    match manager.status() {
        Err(error) => {
            if let ManagerError::NoAnchor(attempts) = &error {
                tried.extend(attempts.iter().map(|(address, _)| address.clone()));
            }
            findings.push(no_link(&error));
        }
        Ok(status) => {
            findings.push(Check::Anchor.ok("it takes this manager's link"));
            // Read again, since the link has moved the key.
            if let Some(State { handle, link, .. }) =
                location.read_state().map_err(ManagerError::from)?
            {
                let key = (service::MANAGER, handle, &link);
                findings
                    .extend(addresses::judge(&sidecar::knock(&status.addresses, Some(key))?, ""));
            }
            let faults = devices::faults(&status, &option);
            if faults.iter().all(|fault| fault.check == Check::Releases) {
                let joined = status.devices.iter().filter(|it| it.state == DeviceState::Joined);
                let count = joined.count();
                findings.push(Check::Devices.ok(format_args!("{count} enrolled, and all at work")));
            }
            findings.extend(faults);
            findings.push(alerts(&mut manager, &option)?);
        }
    }
    interface::examine(&mut findings, asked.as_deref(), asked.as_deref(), &tried, &[]);
    findings.push(backup(&manager.backup_status(), &option));
    Ok(findings)
}

fn no_link(error: &ManagerError) -> Finding {
    let is_local = matches!(error, ManagerError::File(_));
    let otherwise = if is_local { AS_ITS_USER } else { "see the anchor's log" };
    Check::Anchor.explained("no_link", error.explain(), otherwise)
}

/// A copied identity or a stolen token leaves the status as it was, and shows only here.
fn alerts(manager: &mut Manager<Directory>, option: &str) -> Result<Finding, ManagerError> {
    let since = clock::unix_ms().saturating_sub(DAY.as_millis() as u64);
    let (mut after, mut kinds) = (0, std::collections::BTreeSet::new());
    // The log holds a bounded number of events, and a broken anchor must not keep us for ever.
    for _ in 0..256 {
        let events = manager.events(after, false)?;
        let Some(last) = events.last() else { break };
        after = last.sequence;
        let recent = events.into_iter().filter(|event| event.alert && event.unix_ms >= since);
        kinds.extend(recent.map(|event| event.kind));
    }
    if kinds.is_empty() {
        return Ok(Check::Alerts.ok("none in the last day"));
    }
    let finding = Check::Alerts.problem(
        "alerts",
        format_args!("raised in the last day: {}", listed(&Vec::from_iter(kinds), 16)),
        format_args!("read them with `anchor events --alerts{option}`"),
    );
    Ok(finding.as_warning())
}

fn backup(status: &BackupStatus, option: &str) -> Finding {
    let cure = format!("run `anchor manager backup FILE{option}`, and keep FILE on another host");
    let age = status.unix_ms.map(|made| clock::unix_ms().saturating_sub(made));
    match (backup_lack(status), age.map(|ms| ms / DAY.as_millis() as u64)) {
        (Some(lack), _) => Check::Backup.problem("stale_backup", lack, cure),
        (None, None) => Check::Backup.problem("no_backup", "none is recorded", cure).as_warning(),
        (None, Some(days)) if days > BACKUP_DAYS => {
            let detail = format!("the newest is {days} days old");
            Check::Backup.problem("old_backup", detail, cure).as_warning()
        }
        (None, Some(_)) => Check::Backup.ok("the newest is recent, and has every revocation"),
    }
}

/// What a recovery from the newest backup would lose.
pub fn backup_lack(status: &BackupStatus) -> Option<String> {
    let count = status.missing_revocations;
    Some(match status.unix_ms {
        _ if !status.stale => return None,
        None => {
            format!("none is recorded, so no backup is known to hold the revocations ({count})")
        }
        Some(_) if count > 0 => {
            format!("the newest is older than the newest revocation, and lacks {count}")
        }
        Some(_) => "the newest is older than the devices' recovery keys".into(),
    })
}

#[cfg(test)]
mod tests {
    use anchor_protocol::Refusal;

    use super::*;

    fn finding(faults: &[Refusal]) -> (String, String) {
        let address = |port| format!("192.0.2.1:{port}").parse().unwrap();
        let attempts = faults.iter().zip(1..).map(|(&fault, port)| (address(port), fault));
        let finding = no_link(&ManagerError::NoAnchor(attempts.collect()));
        (finding.detail, finding.cure.unwrap())
    }

    #[test]
    fn what_each_address_said_is_the_cause_and_all_the_advice_is_the_cure() {
        let silent = "nothing answers at that address";
        assert_eq!(
            finding(&[Refusal::Unreachable, Refusal::Unreachable]),
            (
                format!("no anchor took this manager's link; at 192.0.2.1:1, {silent}; at 192.0.2.1:2, {silent}"),
                "check that the daemon runs, and the path to it; if the anchor has moved, give its address with --anchor ADDR".into()
            )
        );
    }

    #[test]
    fn a_refusal_that_has_no_cure_is_not_taken_for_one() {
        let (cause, cure) = finding(&[Refusal::BadProof]);
        assert!(cause.ends_with("or the two ends hold different keys"), "{cause}");
        assert_eq!(cure, "see the anchor's log");
    }
}
