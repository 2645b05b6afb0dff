//! What follows from a change of roster, whether it came whole or as an amendment.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::codec::Sealed;
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::roster::Device;
use anchor_protocol::{EnrolmentId, Name};

use crate::records::{Credential, Stage};
use crate::report::Event;
use crate::{EventKind, Group, Now, Roster};

/// A credential for each of `keys`: a token's if it has a deposit, or else a recovered device's.
pub(super) fn issue<'a>(
    keys: impl Iterator<Item = &'a LinkKeys>,
    deposits: Vec<Deposit>,
    now: Now,
) -> Vec<(Credential, Option<Sealed>)> {
    let mut deposits: BTreeMap<_, _> =
        deposits.into_iter().map(|deposit| (deposit.handle, deposit)).collect();
    let issued = keys.map(|keys| match deposits.remove(&keys.handle) {
        None => (Credential::of_device(keys, Stage::Recovering), None),
        Some(deposit) => {
            let expires_unix_ms =
                now.unix_ms.saturating_add(deposit.valid_seconds.saturating_mul(1000));
            let stage =
                Stage::Pending { fetch_root: deposit.fetch_root, expires_unix_ms, claim: None };
            (Credential::of_device(keys, stage), Some(deposit.parcel))
        }
    });
    issued.collect()
}

/// Includes devices that `old` never had: a restored or recovered anchor has not heard of them all.
pub(super) fn newly_revoked(old: &Roster, new: &Roster) -> Vec<EnrolmentId> {
    let known: BTreeSet<_> = old.revoked.iter().map(|device| device.enrolment).collect();
    let revoked = new.revoked.iter().map(|device| device.enrolment);
    revoked.filter(|enrolment| !known.contains(enrolment)).collect()
}

/// The audit events for a change of roster.
pub(super) fn describe(manager: &Name, old: &Roster, new: &Roster, now: Now) -> Vec<Event> {
    let event = |kind: EventKind, device: Option<&Device>, detail| {
        kind.event(device.map(|device| &device.name), Some(manager), detail, now)
    };
    let mut events = Vec::new();
    let was_revoked: BTreeSet<_> = old.revoked.iter().map(|device| device.enrolment).collect();
    for device in new.revoked.iter().filter(|device| !was_revoked.contains(&device.enrolment)) {
        events.push(event(
            EventKind::Revocation,
            Some(device),
            format!("revoked; it was a {}", device.role),
        ));
    }
    let groups: BTreeMap<_, _> = old.groups.iter().map(|group| (&group.name, group)).collect();
    for group in new.groups.iter().filter(|group| groups.get(&group.name) != Some(group)) {
        events.push(event(EventKind::PolicyChange, None, format!("set {group}")));
    }
    let kept: BTreeSet<_> = new.groups.iter().map(|group| &group.name).collect();
    for Group { name, .. } in old.groups.iter().filter(|group| !kept.contains(&group.name)) {
        events.push(event(EventKind::PolicyChange, None, format!("removed group {name}")));
    }
    let roles: BTreeMap<_, _> =
        old.devices.iter().map(|device| (device.enrolment, &device.role)).collect();
    for device in &new.devices {
        match roles.get(&device.enrolment) {
            None => events.push(event(
                EventKind::Enrolment,
                Some(device),
                format!("enrolled as a {}", device.role),
            )),
            Some(role) if **role != device.role => events.push(event(
                EventKind::PolicyChange,
                Some(device),
                format!("is now a {}", device.role),
            )),
            Some(_) => {}
        }
    }
    events
}
