//! The anchor's side of a manager's link: taking in a roster.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::codec::Sealed;
use anchor_protocol::manager_link::{Head, Submission};
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::report::Event;
use anchor_protocol::roster::{Device, Group, Roster};
use anchor_protocol::{EnrolmentId, Features, Name};

use crate::records::{COPY, Credential, PARCELS, ROSTER, Stage, put};
use crate::timing::MAX_PARCEL;
use crate::{
    Authority, Chain, Conflict, EventKind, ManagerState, Now, Plan, REMOVED, Registry, by_slot,
};

impl Authority {
    pub fn head(&self, name: &Name) -> Head {
        self.head_with(Features::ALL, name)
    }

    /// The head that opens a link. It is brief if the roster is one to amend, since the rest takes
    /// time for each device.
    pub fn opening_head(&self, features: Features, name: &Name) -> Head {
        let brief = self.brief_head(features, name);
        if brief.chain.is_some() { brief } else { self.head_with(features, name) }
    }

    fn brief_head(&self, features: Features, name: &Name) -> Head {
        let manager = &self.managers[name];
        Head {
            serial: manager.roster.serial,
            digest: Default::default(),
            witnessed: manager.witnessed.serial,
            anchors: self.meta.addresses.clone(),
            groups: self.registry.groups(),
            joined: Vec::new(),
            keyless: Vec::new(),
            chain: self.open_chain(manager).filter(|_| features.contains(Features::AMENDMENTS)),
        }
    }

    /// The head for a manager whose link has `features`.
    pub fn head_with(&self, features: Features, name: &Name) -> Head {
        let manager = &self.managers[name];
        let stage = |device: &Device| {
            self.credentials.get(&device.handle).map(|credential| &credential.stage)
        };
        let those = |wanted: fn(Option<&Stage>) -> bool| {
            manager
                .roster
                .devices
                .iter()
                .filter(|device| wanted(stage(device)))
                .map(|device| device.enrolment)
                .collect()
        };
        Head {
            digest: manager.roster.digest_with(features),
            joined: those(|stage| matches!(stage, Some(Stage::Joined))),
            keyless: those(|stage| stage.is_none()),
            ..self.brief_head(features, name)
        }
    }

    /// The registry as it would be with this roster.
    pub fn check(&self, name: &Name, roster: &Roster) -> Result<Registry, Conflict> {
        self.check_fits_format(roster)?;
        let others = self.managers.iter().filter(|(other, _)| *other != name);
        // The newcomer goes last, so that a conflict names the earlier owner.
        let registry = Registry::build(
            others.map(|(other, manager)| (other, &manager.roster)).chain([(name, roster)]),
        )?;
        let stolen = |device: &&Device| {
            self.credentials.contains_key(&device.handle)
                && self
                    .registry
                    .by_handle(device.handle)
                    .is_none_or(|entry| entry.device.enrolment != device.enrolment)
        };
        match roster.devices.iter().chain(&roster.revoked).find(stolen) {
            Some(device) => Err(Conflict::Identifier(device.name.clone())),
            None => Ok(registry),
        }
    }

    /// `keys` are those that this link was given since its last submission.
    pub fn plan_submission(
        &mut self,
        name: &Name,
        submission: Submission,
        keys: &[LinkKeys],
        now: Now,
    ) -> Result<Plan, Conflict> {
        self.plan_submission_with(Features::ALL, name, submission, keys, now)
    }

    /// The same for a manager whose link has `features`.
    pub fn plan_submission_with(
        &mut self,
        features: Features,
        name: &Name,
        submission: Submission,
        keys: &[LinkKeys],
        now: Now,
    ) -> Result<Plan, Conflict> {
        let Submission { mut roster, copy, mut parcels, deposits, found_at, author } = submission;
        let manager = &self.managers[name];
        let revoked = newly_revoked(&manager.roster, &roster);
        let revoked_regardless = revoked_outright(&manager.roster, &roster, &deposits);
        let known = manager.roster.serial.max(manager.witnessed.serial);
        let checked = match roster.serial {
            offered if offered <= known || offered == REMOVED => {
                Err(Conflict::Stale { offered, known })
            }
            _ if parcels
                .iter()
                .map(|posted| &posted.parcel)
                .chain(deposits.iter().map(|deposit| &deposit.parcel))
                .any(|parcel| parcel.bytes().len() > MAX_PARCEL) =>
            {
                Err(Conflict::TooLarge)
            }
            _ => manager
                .keep_settings(features, &mut roster)
                .and_then(|()| self.check(name, &roster)),
        };
        let registry = checked.inspect_err(|_| self.revoke_in_memory(&revoked_regardless))?;
        let manager = &self.managers[name];

        let wanted = |keys: &&LinkKeys| {
            !self.credentials.contains_key(&keys.handle)
                && registry
                    .by_handle(keys.handle)
                    .is_some_and(|entry| entry.manager == *name && !entry.revoked)
        };
        let issued = issue(keys.iter().filter(wanted), deposits, now);

        let mut changes = vec![put(ROSTER, name, &roster), put(COPY, name, &copy)];
        parcels.sort_by_key(|posted| posted.slot);
        let mut events = describe(name, &manager.roster, &roster, now);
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
            chain: Chain::start(&roster, &copy),
            roster,
            copy: Some(copy),
            parcels: by_slot(parcels),
            ..ManagerState::new(manager.record.clone())
        };
        let plan = self.plan_replacement(name, next, registry);
        let plan = Plan { posts_parcels, ..plan };
        Ok(Plan { changes, events, author, meta, issued, revoked, revoked_regardless, ..plan })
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

/// Leaves out enrolments that this very submission replaces. A reissue is all or nothing, and the
/// manager keeps no record of one that failed, so no later roster would settle it.
pub(super) fn revoked_outright(
    old: &Roster,
    new: &Roster,
    deposits: &[Deposit],
) -> Vec<EnrolmentId> {
    let revoked: BTreeSet<_> = new.revoked.iter().map(|device| device.enrolment).collect();
    let issued: BTreeSet<_> = deposits.iter().map(|deposit| deposit.handle).collect();
    let replacements = new.devices.iter().filter(|device| issued.contains(&device.handle));
    let names: BTreeSet<_> = replacements.map(|device| device.name.folded()).collect();
    old.devices
        .iter()
        .filter(|old| revoked.contains(&old.enrolment) && !names.contains(&old.name.folded()))
        .map(|device| device.enrolment)
        .collect()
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
