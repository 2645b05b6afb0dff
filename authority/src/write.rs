//! Changes that count only once they are stored.
//!
//! The daemon makes a plan, stages it, stores the changes, and reports how that went. It runs one
//! such write at a time. Keys that moved on and waiting events go along with every write.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::codec::Sealed;
use anchor_protocol::registration::Claim;
use anchor_protocol::{Author, EnrolmentId, Handle, Name};

use crate::amendment::Chained;
use crate::audience::Audience;
use crate::audit::Staged;
use crate::records::{CREDENTIAL, Change, Credential, JOIN_PARCEL, META, Meta, Stage, delete, put};
use crate::report::Event;
use crate::timing::{KILOBYTE_WORK, UPDATE_WORK};
use crate::{Authority, EventKind, ManagerState, Now, Registry};

/// A change that has been checked and not yet stored. The default plan changes nothing of its own.
#[derive(Default)]
pub struct Plan {
    pub(super) changes: Vec<Change>,
    pub(super) events: Vec<Event>,
    /// Who is behind those events.
    pub(super) author: Option<Author>,
    pub(super) meta: Option<Meta>,
    pub(super) manager: Option<(Name, ManagerState)>,
    pub(super) registry: Option<Registry>,
    /// In place of those two.
    pub(super) amendment: Option<(Name, Chained)>,
    pub(super) issued: Vec<(Credential, Option<Sealed>)>,
    pub(super) withdrawn: Vec<Handle>,
    pub(super) claims: BTreeMap<Handle, Claim>,
    pub(super) posts_parcels: bool,
    pub(super) revoked: Vec<EnrolmentId>,
    /// The revocations that hold even if the write fails.
    pub(super) revoked_regardless: Vec<EnrolmentId>,
}

impl Plan {
    /// False if every claim was refused, or repeats one that is stored already.
    pub fn stores_claims(&self) -> bool {
        !self.claims.is_empty()
    }

    /// The devices that this plan revokes.
    pub fn revoked(&self) -> &[EnrolmentId] {
        &self.revoked
    }
}

/// A plan on its way to the store, with the keys and events that go along.
pub struct Write {
    plan: Plan,
    saved: BTreeSet<Handle>,
    events: Staged,
    kilobytes: u32,
}

impl Authority {
    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty() || self.audit.has_unwritten()
    }

    pub fn stage(&mut self, mut plan: Plan) -> (Vec<Change>, Write) {
        self.settle_format(&mut plan);
        let saved = std::mem::take(&mut self.unsaved);
        let mut changes = Vec::new();
        for credential in saved.iter().filter_map(|handle| self.credentials.get(handle)) {
            changes.push(credential.put());
            if matches!(credential.stage, Stage::Joined)
                && self.join_parcels.contains_key(&credential.handle)
            {
                changes.push(delete(JOIN_PARCEL, credential.handle));
            }
        }
        let kilobytes = plan.changes.iter().map(|change| (change.size() / 1024) as u32).sum();
        changes.append(&mut plan.changes);
        changes.extend(plan.meta.iter().map(|meta| put(META, "", meta)));
        for (credential, parcel) in &plan.issued {
            changes.push(credential.put());
            changes.extend(parcel.iter().map(|parcel| put(JOIN_PARCEL, credential.handle, parcel)));
        }
        changes.extend(
            plan.withdrawn
                .iter()
                .flat_map(|handle| [delete(CREDENTIAL, handle), delete(JOIN_PARCEL, handle)]),
        );
        plan.events.iter_mut().for_each(|event| event.author.clone_from(&plan.author));
        let events = self.audit.stage(std::mem::take(&mut plan.events), &mut changes);
        (changes, Write { plan, saved, events, kilobytes })
    }

    pub fn stored(&mut self, Write { plan, saved, events, kilobytes }: Write, now: Now) {
        self.storage_fault = None;
        self.audit.written(events, now);
        for handle in saved.difference(&self.unsaved) {
            if self
                .credentials
                .get(handle)
                .is_some_and(|credential| matches!(credential.stage, Stage::Joined))
            {
                self.join_parcels.remove(handle);
            }
        }
        let is_change = plan.manager.is_some() || plan.amendment.is_some() || plan.meta.is_some();
        self.revision += u64::from(is_change);
        // An update names the addresses, and an anchor that is behind has given none.
        let has_moved =
            plan.meta.as_ref().is_some_and(|meta| meta.addresses != self.meta.addresses);
        let concerns_everyone = has_moved || self.is_behind();
        let mut audience = Audience::default();
        if let Some(next) = &plan.registry {
            audience = Audience::between(&self.registry, next);
            self.note_changes(next);
        }
        let mut payer = plan.manager.as_ref().and_then(|(_, manager)| manager.record.handle);
        if let Some((name, chained)) = plan.amendment {
            payer = self.managers.get(&name).and_then(|manager| manager.record.handle);
            audience = self.apply_amendment(&name, chained);
        }
        // Sidecars that heard of these ahead of the write lack the stamp that goes with them.
        for &device in &plan.revoked {
            if self.revoked_in_memory.remove(&device) {
                self.note_revocation(device);
                self.registry.get(device).inspect(|entry| audience.add_change(None, entry));
            }
        }
        for handle in &plan.withdrawn {
            self.credentials.remove(handle);
            self.join_parcels.remove(handle);
            self.withdrawn_in_memory.remove(handle);
        }
        for (credential, parcel) in plan.issued {
            self.join_parcels.extend(parcel.map(|parcel| (credential.handle, parcel)));
            self.credentials.insert(credential.handle, credential);
        }
        for (handle, first) in plan.claims {
            if let Some(Credential { stage: Stage::Pending { claim, .. }, .. }) =
                self.credentials.get_mut(&handle)
            {
                *claim = Some(first);
            }
        }
        self.news.has_parcels |= plan.posts_parcels;
        if let Some((name, mut manager)) = plan.manager {
            manager.witnessed =
                self.managers.get(&name).map(|old| old.witnessed).unwrap_or_default();
            self.managers.insert(name, manager);
        }
        if let Some(meta) = plan.meta {
            self.meta = meta;
        }
        if let Some(registry) = plan.registry {
            self.registry = registry;
            self.revoked_in_memory.retain(|&enrolment| {
                self.registry.get(enrolment).is_some_and(|entry| !entry.revoked)
            });
            self.revoked_in_memory.iter().for_each(|&enrolment| self.registry.revoke(enrolment));
        }
        let prompted = match is_change && concerns_everyone {
            true => self.prompt_everyone(),
            false => self.prompt(audience),
        };
        if let Some(key) = payer {
            self.charge(key, UPDATE_WORK * prompted as u32 + KILOBYTE_WORK * kilobytes, now.moment);
        }
    }

    pub fn not_stored(&mut self, mut write: Write, why: String, now: Now) {
        self.unsaved.append(&mut write.saved);
        self.revoke_in_memory(&write.plan.revoked_regardless);
        if self.storage_fault.is_none() {
            let detail = format!(
                "the state cannot be written, so old keys stay on disk and changes are refused: {why}"
            );
            self.audit.record(EventKind::Storage.event(None, None, detail, now));
        }
        self.storage_fault = Some(why);
    }

    /// Fails closed: a revocation takes effect even when its roster cannot, or cannot yet.
    pub fn revoke_in_memory(&mut self, revoked: &[EnrolmentId]) {
        let mut audience = Audience::default();
        for &enrolment in revoked {
            if self.registry.get(enrolment).is_some_and(|entry| !entry.revoked) {
                self.revoked_in_memory.insert(enrolment);
                self.revision += 1;
                self.note_revocation(enrolment);
                self.registry.revoke(enrolment);
                self.registry.get(enrolment).inspect(|entry| audience.add_change(None, entry));
            }
        }
        self.prompt(audience);
    }
}
