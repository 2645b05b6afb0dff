//! The slow part of taking in a whole roster. It works on a snapshot, so that the authority can go
//! on serving others meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use anchor_protocol::{EnrolmentId, Features, Name};

use crate::changes::{describe, newly_revoked};
use crate::limits::MAX_PARCEL;
use crate::manager_link::Submission;
use crate::records::{COPY, Change, ROSTER, put};
use crate::release_0_1_0::keep_settings;
use crate::report::Event;
use crate::{Authority, Chain, Conflict, Now, REMOVED, Registry, Roster};

/// Every stored roster at one moment, for the manager that wants to replace its own.
pub struct Rosters {
    manager: Name,
    /// The highest serial of that manager's that a sidecar has seen.
    witnessed: u64,
    is_behind: bool,
    by_manager: BTreeMap<Name, Arc<Roster>>,
}

/// A submission, with all that follows from it and the other rosters alone.
pub struct Draft {
    pub(crate) submission: Submission,
    pub(crate) registry: Registry,
    pub(crate) changes: Vec<Change>,
    pub(crate) events: Vec<Event>,
    pub(crate) chain: Chain,
    pub(crate) revoked: Vec<EnrolmentId>,
}

impl Authority {
    pub fn rosters(&self, manager: &Name) -> Rosters {
        let by_manager = self.managers.iter().map(|(name, it)| (name.clone(), it.roster.clone()));
        let own = &self.managers[manager];
        let (witnessed, is_behind) = (own.witnessed.serial, own.is_behind());
        Rosters { manager: manager.clone(), witnessed, is_behind, by_manager: by_manager.collect() }
    }
}

impl Rosters {
    /// The registry as it would be with this roster.
    pub fn registry_with(&self, roster: &Roster) -> Result<Registry, Conflict> {
        let others = self.by_manager.iter().filter(|(other, _)| **other != self.manager);
        // The newcomer goes last, so that a conflict names the earlier owner.
        Registry::build(others.map(|(other, it)| (other, &**it)).chain([(&self.manager, roster)]))
    }

    pub(crate) fn draft(
        &self,
        features: Features,
        mut submission: Submission,
        now: Now,
    ) -> Result<Draft, Conflict> {
        let (name, old) = (&self.manager, &self.by_manager[&self.manager]);
        let Submission { roster, copy, parcels, deposits, .. } = &mut submission;
        let known = old.serial.max(self.witnessed);
        if roster.serial <= known || roster.serial == REMOVED {
            return Err(Conflict::Stale { offered: roster.serial, known });
        }
        let posted = parcels.iter().map(|posted| &posted.parcel);
        let mut all_parcels = posted.chain(deposits.iter().map(|deposit| &deposit.parcel));
        if all_parcels.any(|parcel| parcel.bytes().len() > MAX_PARCEL) {
            return Err(Conflict::TooLarge);
        }
        keep_settings(old, self.is_behind, features, roster)?;
        parcels.sort_by_key(|posted| posted.slot);
        Ok(Draft {
            registry: self.registry_with(roster)?,
            changes: vec![put(ROSTER, name, roster), put(COPY, name, copy)],
            events: describe(name, old, roster, now),
            chain: Chain::start(roster, copy),
            revoked: newly_revoked(old, roster),
            submission,
        })
    }
}
