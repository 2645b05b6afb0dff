//! What the anchor's status shows to be unprotected or broken, for `status` and `doctor` alike.

use std::collections::BTreeSet;

use anchor_authority::report::{DeviceState, DeviceStatus, Status};
use anchor_manager::from_anchor;

use crate::finding::{Check, Finding};
use crate::words::listed;

const NAMES_SHOWN: usize = 16;

/// Something that is wrong with a device. The order is that of a device's life.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Pending,
    Expired,
    Keyless,
    Recovering,
    Offline,
    ControllerDown,
    NoChannel,
}

impl Fault {
    fn of(device: &DeviceStatus) -> Option<Self> {
        // A switch that its controller dials has no channel between calls.
        let dials = device.dpids.as_ref().is_some_and(|dpids| !dpids.is_empty())
            && device.services.as_ref().is_none_or(|serves| {
                serves.openflow && !serves.offers.iter().any(|name| name.is_openflow())
            });
        match device.state {
            DeviceState::Revoked => None,
            DeviceState::Pending => Some(Self::Pending),
            DeviceState::Expired => Some(Self::Expired),
            DeviceState::Keyless => Some(Self::Keyless),
            DeviceState::Recovering => Some(Self::Recovering),
            DeviceState::Joined if !device.online => Some(Self::Offline),
            DeviceState::Joined if device.healthy == Some(false) => Some(Self::ControllerDown),
            DeviceState::Joined if dials && device.channels.is_empty() => Some(Self::NoChannel),
            DeviceState::Joined => None,
        }
    }

    /// `manager` is the option that names the manager's directory.
    fn finding(self, devices: &[&DeviceStatus], manager: &str) -> Finding {
        let names: Vec<_> = devices.iter().map(|device| &device.name).collect();
        let (which, each) = match &names[..] {
            [one] => (one.to_string(), one.to_string()),
            _ => ("NAME".into(), "each".into()),
        };
        let ask_it = format!("run `anchor doctor` on {each}");
        let (reason, what, cure) = match self {
            Self::Pending => (
                "pending",
                "not joined yet",
                format!("run `anchor join` on {each}, with its token"),
            ),
            Self::Expired => (
                "token_expired",
                "the token expired unused",
                format!(
                    "get another with `anchor device reissue {which}{manager}`, and join with it"
                ),
            ),
            Self::Keyless => (
                "keyless",
                "the anchor lacks the key",
                format!("run `anchor manager sync{manager}`"),
            ),
            Self::Recovering => ("recovering", "the recovery is not confirmed", ask_it),
            Self::Offline => ("offline", "offline, and so deaf to revocations", ask_it),
            Self::ControllerDown => ("controller_down", "the controller is down", ask_it),
            Self::NoChannel => ("no_channel", "online, but no bridge has a channel", ask_it),
        };
        let finding = Check::Devices.problem(reason, what, cure).about(listed(&names, NAMES_SHOWN));
        if self == Self::Pending { finding.as_warning() } else { finding }
    }
}

/// Only what is wrong, so a sound network has no finding.
pub fn faults(status: &Status, manager: &str) -> Vec<Finding> {
    let mut findings: Vec<_> = status.problems.iter().map(|text| problem(text)).collect();
    let faults: BTreeSet<_> = status.devices.iter().filter_map(Fault::of).collect();
    for fault in faults {
        let devices: Vec<_> =
            status.devices.iter().filter(|device| Fault::of(device) == Some(fault)).collect();
        findings.push(fault.finding(&devices, manager));
    }
    findings.extend(mixed_releases(status));
    findings
}

/// One of the anchor's own problems.
pub(super) fn problem(text: &str) -> Finding {
    Check::Anchor.explained("anchor_problem", from_anchor(text), "see the anchor's log")
}

fn mixed_releases(status: &Status) -> Option<Finding> {
    let sidecars =
        status.devices.iter().filter_map(|it| Some((it.name.as_str(), it.version.as_deref()?)));
    let own = [("the anchor", &*status.version), ("this manager", env!("CARGO_PKG_VERSION"))];
    let all: Vec<_> = own.into_iter().chain(sidecars).collect();
    let releases: BTreeSet<_> = all.iter().map(|&(_, release)| release).collect();
    let users = |release: &&str| {
        let names = all.iter().filter(|(_, runs)| runs == release).map(|(name, _)| name);
        format!("{release} ({})", listed(&names.collect::<Vec<_>>(), NAMES_SHOWN))
    };
    let described: Vec<_> = releases.iter().take(NAMES_SHOWN).map(users).collect();
    let finding = Check::Releases.problem(
        "mixed_releases",
        format_args!("several releases run: {}", described.join(", ")),
        "upgrade the anchor first, then the managers and the sidecars",
    );
    (releases.len() > 1).then(|| finding.as_warning())
}
