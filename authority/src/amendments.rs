//! Taking in a change to a large roster at the cost of the change alone.
//!
//! The anchor stores each amendment beside the last whole roster. When the chain has no more room
//! the manager submits its roster whole again, and that replaces them all.

use std::collections::BTreeSet;
use std::sync::Arc;

use anchor_crypto::Digest;
use anchor_protocol::codec::encode;
use anchor_protocol::recovery::SealedForGeneration;
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::{Features, Name};
use minicbor::{Decode, Encode};

use crate::amendment::{Amendment, Chained, Proposal};
use crate::audience::Audience;
use crate::changes::{describe, issue};
use crate::limits::{MAX_AMENDED, MAX_AMENDED_COPY, MAX_DEVICES, MAX_ENROLMENTS, MAX_PARCEL};
use crate::manager_link::Reply;
use crate::records::{AMENDMENT, Stage, put};
use crate::{Authority, Conflict, ManagerState, Now, Plan, Roster};

/// More than a box adds to its contents.
const SEAL_OVERHEAD: usize = 128;

/// Where a roster's chain of amendments has got to. The manager and the anchor each work it out,
/// so neither can lead the other past a bound.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Chain {
    #[cbor(n(0), with = "minicbor::bytes")]
    pub digest: Digest,
    /// How many more devices its amendments may name.
    #[n(1)]
    room: usize,
    /// How many of those they may enrol.
    #[n(2)]
    vacancies: usize,
}

impl Chain {
    /// The chain of a roster that was submitted whole, with this `copy`.
    pub fn start(roster: &Roster, copy: &SealedForGeneration) -> Self {
        let devices = roster.devices.len();
        let ever = devices + roster.revoked.len();
        Self {
            digest: roster.digest(),
            room: if copy.size() <= MAX_AMENDED_COPY { MAX_AMENDED } else { 0 },
            vacancies: MAX_DEVICES.saturating_sub(devices).min(MAX_ENROLMENTS.saturating_sub(ever)),
        }
    }

    pub fn has_room(&self, enrolled: usize, revoked: usize) -> bool {
        enrolled + revoked <= self.room && enrolled <= self.vacancies
    }

    pub fn extend(&mut self, amendment: &Amendment) {
        let Amendment { enrolled, revoked, .. } = amendment;
        self.digest = amendment.digest_after(&self.digest);
        self.room = self.room.saturating_sub(enrolled.len() + revoked.len());
        self.vacancies = self.vacancies.saturating_sub(enrolled.len());
    }
}

impl ManagerState {
    pub(crate) fn is_next(&self, Chained { follows, amendment, .. }: &Chained) -> bool {
        *follows == self.chain.digest && self.roster.serial.checked_add(1) == Some(amendment.serial)
    }

    pub(crate) fn amend(&mut self, Chained { amendment, sealed, .. }: Chained) {
        amendment.apply_to(Arc::make_mut(&mut self.roster));
        self.chain.extend(&amendment);
        self.amendments.push(sealed);
    }
}

/// The name of a manager's amendment, after the prefix. They count from its last whole roster.
pub(crate) fn record_name(manager: &Name, index: usize) -> String {
    format!("{manager}/{index:04x}")
}

impl Authority {
    /// Takes amendments to rosters of this many enrolments, in place of
    /// [`crate::limits::LARGE_ROSTER`], so that a small site can be simulated with them.
    pub fn amend_from(&mut self, enrolments: usize) {
        self.large_roster = enrolments;
    }

    /// The digest that the manager's next amendment must follow, if the anchor would take one.
    pub(crate) fn open_chain(&self, manager: &ManagerState) -> Option<Digest> {
        let Roster { devices, revoked, .. } = &*manager.roster;
        let is_large = devices.len() + revoked.len() >= self.large_roster;
        (is_large && manager.copy.is_some() && self.may_outgrow_first_format())
            .then_some(manager.chain.digest)
    }

    /// The sealed copy, for a manager whose link has `features`. It is never an older roster.
    pub(crate) fn copy_with(&self, features: Features, name: &Name) -> Reply {
        let ManagerState { copy, amendments, .. } = &self.managers[name];
        match copy.clone() {
            Some(_) if !amendments.is_empty() && !features.contains(Features::AMENDMENTS) => {
                Conflict::Amended.into()
            }
            Some(copy) if !amendments.is_empty() => Reply::AmendedCopy(copy, amendments.clone()),
            copy => Reply::Copy(copy),
        }
    }

    /// `keys` are those that this link was given since its last submission.
    pub(crate) fn plan_amendment(
        &self,
        name: &Name,
        proposal: Proposal,
        keys: &[LinkKeys],
        now: Now,
    ) -> Result<Plan, Conflict> {
        let Proposal { chained, deposits, author } = proposal;
        let Amendment { enrolled, revoked, .. } = &chained.amendment;
        if !(1..=MAX_AMENDED).contains(&(enrolled.len() + revoked.len())) {
            return Err(Conflict::NoAmendment);
        }
        // The part of the roster that changes, before and after.
        let mut seen = BTreeSet::new();
        let leaving = revoked.iter().filter_map(|it| self.registry.on_roster(name, it.enrolment));
        let leaving = leaving.filter(|device| seen.insert(device.enrolment)).cloned().collect();
        let old = Roster { devices: leaving, ..Roster::default() };
        let new =
            Roster { devices: enrolled.clone(), revoked: revoked.clone(), ..Roster::default() };

        let manager = &self.managers[name];
        let offered = chained.amendment.serial;
        let known = manager.roster.serial.max(manager.witnessed.serial);
        let taken = enrolled.iter().find(|device| self.credentials.contains_key(&device.handle));
        if offered <= known {
            return Err(Conflict::Stale { offered, known });
        }
        if self.open_chain(manager).is_none()
            || !manager.is_next(&chained)
            || offered == crate::REMOVED
            || !manager.chain.has_room(enrolled.len(), revoked.len())
            || old.devices != *revoked
        {
            return Err(Conflict::NoAmendment);
        }
        if chained.sealed.bytes().len() > encode(&chained.amendment).len() + SEAL_OVERHEAD
            || deposits.iter().any(|deposit| deposit.parcel.bytes().len() > MAX_PARCEL)
        {
            return Err(Conflict::TooLarge);
        }
        if let Some(device) = taken {
            return Err(Conflict::Identifier(device.name.clone()));
        }
        self.registry.check_amendment(name, &chained.amendment)?;

        let handles: BTreeSet<_> = enrolled.iter().map(|device| device.handle).collect();
        let held = revoked.iter().filter_map(|device| self.credentials.get(&device.handle));
        let unclaimed = held.filter(|it| matches!(it.stage, Stage::Pending { claim: None, .. }));
        Ok(Plan {
            changes: vec![put(AMENDMENT, record_name(name, manager.amendments.len()), &chained)],
            events: describe(name, &old, &new, now),
            issued: issue(keys.iter().filter(|keys| handles.contains(&keys.handle)), deposits, now),
            withdrawn: unclaimed.map(|credential| credential.handle).collect(),
            revoked: revoked.iter().map(|device| device.enrolment).collect(),
            author,
            amendment: Some((name.clone(), chained)),
            ..Plan::default()
        })
    }

    /// Call it at the revision that makes the change, while the withdrawn credentials are there.
    pub(crate) fn apply_amendment(&mut self, name: &Name, chained: Chained) -> Audience {
        let Amendment { enrolled, revoked, .. } = &chained.amendment;
        revoked.iter().for_each(|device| self.note_revocation(device.enrolment));
        enrolled.iter().for_each(|device| self.note_enrolment(device.enrolment));
        self.registry.amend(name, &chained.amendment);
        let mut audience = Audience::default();
        let named = enrolled.iter().chain(revoked);
        for entry in named.filter_map(|device| self.registry.get(device.enrolment)) {
            audience.add_change(None, entry);
        }
        if let Some(manager) = self.managers.get_mut(name) {
            manager.amend(chained);
        }
        audience
    }
}
