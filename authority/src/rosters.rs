//! Taking in a whole roster.

use std::collections::BTreeSet;

use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::roster::Device;
use anchor_protocol::{EnrolmentId, Name};

use crate::changes::issue;
use crate::draft::Draft;
use crate::manager_link::Submission;
use crate::records::{PARCELS, Stage, put};
use crate::{Authority, Conflict, EventKind, ManagerState, Now, Plan, Registry, Roster, by_slot};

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
