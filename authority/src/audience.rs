//! Whom a change concerns.
//!
//! Those devices are prompted: they get an update at once, and recheck their pairs. The others need
//! only the new stamp, which goes with the answer to their next heartbeat.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::device_link::Stamp;
use anchor_protocol::roster::Role;
use anchor_protocol::{EnrolmentId, Features, Kind, Name};

use crate::registry::Entry;
use crate::{Authority, DeviceLink, Registry};

/// The devices whose settings, controllers or terms a change may alter.
#[derive(Default)]
pub(crate) struct Audience {
    devices: BTreeSet<EnrolmentId>,
    /// For each kind, the groups whose members of that kind are concerned.
    groups: BTreeMap<Kind, BTreeSet<Name>>,
    revoked: Vec<EnrolmentId>,
}

impl Audience {
    pub(crate) fn between(old: &Registry, new: &Registry) -> Self {
        let mut audience = Self::default();
        for entry in new.entries() {
            audience.add_change(old.get(entry.device.enrolment), entry);
        }
        for gone in old.entries().filter(|entry| new.get(entry.device.enrolment).is_none()) {
            audience.add_with_peers(gone.device.enrolment, &gone.device.role);
        }
        for group in old.groups_unlike(new).chain(new.groups_unlike(old)) {
            for kind in [Kind::Switch, Kind::Controller] {
                audience.groups.entry(kind).or_default().insert(group.clone());
            }
        }
        audience
    }

    pub(crate) fn add_change(&mut self, old: Option<&Entry>, new: &Entry) {
        let device = new.device.enrolment;
        // Nobody hears of a new switch before it asks for an association.
        let is_new_switch = old.is_none() && !new.revoked && new.device.role.kind() == Kind::Switch;
        if old == Some(new) || is_new_switch {
            return;
        }
        for entry in old.into_iter().chain([new]) {
            self.add_with_peers(device, &entry.device.role);
        }
        self.revoked.extend(new.revoked.then_some(device));
    }

    fn add_with_peers(&mut self, device: EnrolmentId, role: &Role) {
        self.devices.insert(device);
        self.groups.entry(role.kind().peer()).or_default().extend(role.groups().iter().cloned());
    }
}

impl Authority {
    /// The linked devices that are due an [`Self::update`]. Ask after anything that changes `self`.
    pub fn take_prompted(&mut self) -> BTreeSet<EnrolmentId> {
        std::mem::take(&mut self.prompted)
    }

    /// Call it once the registry has the change. Returns how many devices it prompted.
    pub(crate) fn prompt(&mut self, Audience { mut devices, groups, revoked }: Audience) -> usize {
        for (&kind, groups) in &groups {
            let members = self.registry.of_kind(kind).map(|entry| &entry.device);
            let members = members.filter(|it| it.role.groups().iter().any(|g| groups.contains(g)));
            devices.extend(members.map(|device| device.enrolment));
        }
        devices.extend(self.holders(&revoked).map(|entry| entry.device.enrolment));
        devices.into_iter().filter(|&device| self.prompt_one(device)).count()
    }

    pub(crate) fn prompt_everyone(&mut self) -> usize {
        let devices = self.presence.keys().copied().collect();
        self.prompt(Audience { devices, ..Audience::default() })
    }

    /// False if the device has no link, or has been prompted at this revision already.
    pub(crate) fn prompt_one(&mut self, device: EnrolmentId) -> bool {
        let revision = self.revision;
        let Some(online) = self.online_mut(device).filter(|online| online.updated < revision)
        else {
            return false;
        };
        online.updated = revision;
        online.stamped = revision;
        self.prompted.insert(device);
        true
    }

    pub(crate) fn stamp(&self) -> Stamp {
        let versions =
            self.managers.iter().map(|(name, manager)| (name.clone(), manager.version()));
        Stamp::new(&self.meta.stamp_key, versions.collect())
    }

    /// The stamp for a heartbeat's answer, if the device lacks it. Release 0.1.0 takes a stamp
    /// only from an update, and so is prompted.
    pub(crate) fn overdue_stamp(&mut self, link: &DeviceLink) -> Option<Stamp> {
        let revision = self.revision;
        self.online_mut(link.enrolment).filter(|online| online.stamped < revision)?;
        if self.is_behind() || self.registry.get(link.enrolment)?.revoked {
            return None;
        }
        if !link.features.contains(Features::AMENDMENTS) {
            self.prompt_one(link.enrolment);
            return None;
        }
        self.online_mut(link.enrolment)?.stamped = revision;
        Some(self.stamp())
    }
}
