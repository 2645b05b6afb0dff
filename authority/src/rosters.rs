//! Taking in a whole roster.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::codec::Sealed;
use anchor_protocol::manager_link::Submission;
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::report::Event;
use anchor_protocol::roster::{Device, Group, Roster};
use anchor_protocol::{EnrolmentId, Name};

use crate::draft::Draft;
use crate::records::{Credential, PARCELS, Stage, put};
use crate::{Authority, Conflict, EventKind, ManagerState, Now, Plan, Registry, by_slot};

impl Authority {
    /// Checks what the other rosters cannot show: the store's format, and whose each link key is.
    pub(crate) fn check_fits(&self, roster: &Roster) -> Result<(), Conflict> {
        self.check_fits_format(roster)?;
        let stolen = |device: &&Device| {
            self.credentials.contains_key(&device.handle)
                && self
                    .registry
                    .by_handle(device.handle)
                    .is_none_or(|entry| entry.device.enrolment != device.enrolment)
        };
        match roster.devices.iter().chain(&roster.revoked).find(stolen) {
            Some(device) => Err(Conflict::Identifier(device.name.clone())),
            None => Ok(()),
        }
    }

    /// `keys` are those that this link was given since its last submission.
    pub(crate) fn plan_submission(
        &self,
        name: &Name,
        draft: Draft,
        keys: &[LinkKeys],
        now: Now,
    ) -> Result<Plan, Conflict> {
        let Draft { submission, registry, mut changes, mut events, chain, revoked } = draft;
        let Submission { roster, copy, parcels, deposits, found_at, author } = submission;
        let manager = &self.managers[name];
        self.check_fits(&roster)?;

        let wanted = |keys: &&LinkKeys| {
            !self.credentials.contains_key(&keys.handle)
                && registry
                    .by_handle(keys.handle)
                    .is_some_and(|entry| entry.manager == *name && !entry.revoked)
        };
        let issued = issue(keys.iter().filter(wanted), deposits, now);

        let posts_parcels = !parcels.iter().eq(manager.parcels.values());
        if posts_parcels {
            changes.push(put(PARCELS, name, &parcels));
            events.extend(self.slot_conflict(name, &parcels, now));
        }
        if let rekeyed @ 1.. =
            issued.iter().filter(|(_, join_parcel)| join_parcel.is_none()).count()
        {
            let detail = format!("left recovery parcels with new link keys for {rekeyed} devices");
            events.push(EventKind::Recovery.event(None, Some(name), detail, now));
        }
        let (meta, moved) = self.plan_found_addresses(name, found_at, now);
        events.extend(moved);
        let next = ManagerState {
            chain,
            roster: roster.into(),
            copy: Some(copy),
            parcels: by_slot(parcels),
            ..ManagerState::new(manager.record.clone())
        };
        let plan = self.plan_replacement(name, next, registry);
        Ok(Plan { changes, events, author, meta, issued, posts_parcels, revoked, ..plan })
    }

    /// Those of `revoked` that are on the manager's stored roster, and that no device with a deposit
    /// replaces. A reissue is all or nothing, and the manager keeps no record of one that failed, so
    /// no later roster would settle it.
    ///
    /// This goes by the enrolment, so that it holds even if the manager's record is out of date.
    pub(crate) fn revoked_outright(
        &self,
        manager: &Name,
        enrolled: &[Device],
        revoked: &[Device],
        deposits: &[Deposit],
    ) -> Vec<EnrolmentId> {
        let issued: BTreeSet<_> = deposits.iter().map(|deposit| deposit.handle).collect();
        let replacements = enrolled.iter().filter(|device| issued.contains(&device.handle));
        let names: BTreeSet<_> = replacements.map(|device| device.name.folded()).collect();
        revoked
            .iter()
            .filter_map(|device| self.registry.on_roster(manager, device.enrolment))
            .filter(|old| !names.contains(&old.name.folded()))
            .map(|device| device.enrolment)
            .collect()
    }

    /// Replaces a manager's state, and withdraws the keys that the new registry has no use for.
    /// A revoked device that has joined keeps its key, so that it can be told with authority.
    pub(super) fn plan_replacement(
        &self,
        name: &Name,
        next: ManagerState,
        registry: Registry,
    ) -> Plan {
        let old = self
            .managers
            .get(name)
            .into_iter()
            .flat_map(|old| old.roster.devices.iter().chain(&old.roster.revoked));
        let withdrawn =
            old.filter_map(|device| self.credentials.get(&device.handle)).filter(|credential| {
                let unclaimed = matches!(credential.stage, Stage::Pending { claim: None, .. });
                registry.by_handle(credential.handle).is_none_or(|entry| entry.revoked && unclaimed)
            });
        let withdrawn = withdrawn.map(|credential| credential.handle).collect();
        Plan {
            withdrawn,
            manager: Some((name.clone(), next)),
            registry: Some(registry),
            ..Plan::default()
        }
    }
}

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
