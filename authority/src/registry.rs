//! The managers' rosters as one registry, and the policy that follows from it.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::roster::{Device, Role};
use anchor_protocol::{BadPolicy, Dpid, EnrolmentId, Handle, Kind, Name, Refusal, Terms};

use crate::Roster;
use crate::amendment::Amendment;
use crate::limits::{
    MAX_CONTROLLERS, MAX_DEVICES, MAX_DEVICES_IN_FIRST_FORMAT, MAX_ENROLMENTS, MAX_GROUPS,
    MAX_MEMBERSHIPS, MAX_SHARES,
};
use crate::report::GroupStatus;

/// Why a roster cannot stand.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error(
        "a device named {name} is already enrolled, by manager {manager}; choose another name, or see `anchor device reissue`"
    )]
    Name { name: Name, manager: Name },
    #[error(
        "the datapath ID {dpid} cannot belong to both {first} and {second}; take it from one of them"
    )]
    Dpid { dpid: Dpid, first: Name, second: Name },
    #[error("group {group} already belongs to manager {manager}; choose another name")]
    Group { group: Name, manager: Name },
    #[error("group {0}: {1}")]
    Policy(Name, BadPolicy),
    #[error("group {0} may have {MAX_CONTROLLERS} controllers; split it")]
    TooManyControllers(Name),
    #[error("controller {0} must be in 1 to {MAX_MEMBERSHIPS} groups")]
    Memberships(Name),
    #[error(
        "one manager may have {MAX_DEVICES} devices, {MAX_ENROLMENTS} enrolments ever, and {MAX_GROUPS} groups, each shared with {MAX_SHARES} others; add another manager"
    )]
    TooLarge,
    #[error(
        "the replicas' state has format 1, which holds {MAX_DEVICES_IN_FIRST_FORMAT} devices for each manager; upgrade every replica, then run `anchor replica format 2`"
    )]
    FirstFormat,
    #[error("the change does not follow from the anchor's roster; run `anchor manager sync`")]
    NoAmendment,
    #[error(
        "the anchor keeps this roster's latest changes in a form that this manager's release cannot read; upgrade the manager's `anchor` program"
    )]
    Amended,
    #[error("the identifiers of device {0} are in use already")]
    Identifier(Name),
    #[error(
        "the roster's serial, {offered}, is not above {known}, which has existed already; run `anchor manager sync`"
    )]
    Stale { offered: u64, known: u64 },
    #[error(
        "this manager's release does not know `{1}` of group {0}, and its roster would erase it; upgrade the manager's `anchor` program. Until then it can only revoke"
    )]
    OldManager(Name, String),
}

/// One enrolment in the registry.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub device: Device,
    pub manager: Name,
    pub revoked: bool,
}

/// Every manager's devices and groups, checked against each other and indexed.
#[derive(Default)]
pub struct Registry {
    entries: BTreeMap<EnrolmentId, Entry>,
    by_handle: BTreeMap<Handle, EnrolmentId>,
    by_kind: BTreeMap<Kind, Vec<EnrolmentId>>,
    /// The folded names of the devices on the rosters, even those revoked in memory.
    by_name: BTreeMap<String, EnrolmentId>,
    /// Their ranges of datapath IDs: by its first ID, each range's last and its owner.
    by_dpid: BTreeMap<Dpid, (Dpid, EnrolmentId)>,
    groups: BTreeMap<Name, GroupStatus>,
    controllers: BTreeMap<Name, Vec<EnrolmentId>>,
    /// By borrower, each group and its owner.
    borrowed: BTreeMap<Name, BTreeMap<Name, Name>>,
}

impl Registry {
    pub fn build<'a>(
        rosters: impl Iterator<Item = (&'a Name, &'a Roster)>,
    ) -> Result<Self, Conflict> {
        let mut registry = Self::default();
        let mut group_names = BTreeMap::new();
        for (manager, roster) in rosters {
            if roster.devices.len() > MAX_DEVICES
                || roster.devices.len() + roster.revoked.len() > MAX_ENROLMENTS
                || roster.groups.len() + roster.borrowed.len() > MAX_GROUPS
                || roster.groups.iter().any(|group| group.shared_with.len() > MAX_SHARES)
            {
                return Err(Conflict::TooLarge);
            }
            registry.borrowed.insert(manager.clone(), roster.borrowed.iter().cloned().collect());
            for group in &roster.groups {
                group
                    .policy
                    .check()
                    .map_err(|fault| Conflict::Policy(group.name.clone(), fault))?;
                if let Some(owner) = group_names.insert(group.name.folded(), manager) {
                    return Err(Conflict::Group {
                        group: group.name.clone(),
                        manager: owner.clone(),
                    });
                }
                registry.groups.insert(
                    group.name.clone(),
                    GroupStatus { group: group.clone(), manager: manager.clone() },
                );
            }
            for device in &roster.devices {
                let earlier = registry.by_name.insert(device.name.folded(), device.enrolment);
                if let Some(earlier) = earlier.and_then(|earlier| registry.get(earlier)) {
                    return Err(Conflict::Name {
                        name: device.name.clone(),
                        manager: earlier.manager.clone(),
                    });
                }
                registry.insert(device, manager, false)?;
            }
            roster.revoked.iter().try_for_each(|device| registry.insert(device, manager, true))?;
        }
        registry.index_dpids()?;
        registry.index_controllers()?;
        Ok(registry)
    }

    fn insert(&mut self, device: &Device, manager: &Name, revoked: bool) -> Result<(), Conflict> {
        let entry = Entry { device: device.clone(), manager: manager.clone(), revoked };
        let new_enrolment = self.entries.insert(device.enrolment, entry).is_none();
        let new_handle = self.by_handle.insert(device.handle, device.enrolment).is_none();
        self.by_kind.entry(device.role.kind()).or_default().push(device.enrolment);
        if new_enrolment && new_handle {
            Ok(())
        } else {
            Err(Conflict::Identifier(device.name.clone()))
        }
    }

    fn index_dpids(&mut self) -> Result<(), Conflict> {
        let mut ranges = Vec::new();
        for Entry { device, .. } in self.enrolled() {
            let own = ranges_of(device);
            ranges.extend(own.map(|&(first, last)| (first, last, &device.name, device.enrolment)));
        }
        ranges.sort_unstable();
        let overlap = ranges.windows(2).find(|pair| pair[1].0 <= pair[0].1);
        if let Some(&[(_, _, first, _), (dpid, _, second, _)]) = overlap {
            return Err(Conflict::Dpid { dpid, first: first.clone(), second: second.clone() });
        }
        self.by_dpid =
            ranges.iter().map(|&(first, last, _, owner)| (first, (last, owner))).collect();
        Ok(())
    }

    fn index_controllers(&mut self) -> Result<(), Conflict> {
        let mut controllers = BTreeMap::<Name, Vec<_>>::new();
        for entry in self.enrolled() {
            let Role::Controller { groups, .. } = &entry.device.role else { continue };
            if !(1..=MAX_MEMBERSHIPS).contains(&groups.len()) {
                return Err(Conflict::Memberships(entry.device.name.clone()));
            }
            for group in groups
                .iter()
                .collect::<BTreeSet<_>>()
                .into_iter()
                .filter(|group| self.admitting(group, entry).is_some())
            {
                let members = controllers.entry(group.clone()).or_default();
                members.push(entry.device.enrolment);
                if members.len() > MAX_CONTROLLERS {
                    return Err(Conflict::TooManyControllers(group.clone()));
                }
            }
        }
        self.controllers = controllers;
        Ok(())
    }

    /// The device as `manager`'s stored roster has it, unless that has revoked it.
    pub(crate) fn on_roster(&self, manager: &Name, enrolment: EnrolmentId) -> Option<&Device> {
        let Entry { device, .. } = self.get(enrolment).filter(|it| it.manager == *manager)?;
        (self.by_name.get(&device.name.folded()) == Some(&enrolment)).then_some(device)
    }

    /// Gives the verdict that [`Self::build`] would give on the amended rosters, but for their
    /// sizes. It builds only the groups, the new devices, and those with which they could clash.
    pub(crate) fn check_amendment(
        &self,
        manager: &Name,
        amendment: &Amendment,
    ) -> Result<(), Conflict> {
        let leaving: BTreeSet<_> = amendment.revoked.iter().map(|it| it.enrolment).collect();
        let mut rivals = BTreeSet::<EnrolmentId>::new();
        for device in &amendment.enrolled {
            if self.get(device.enrolment).or(self.by_handle(device.handle)).is_some() {
                return Err(Conflict::Identifier(device.name.clone()));
            }
            rivals.extend(self.by_name.get(&device.name.folded()));
            for &(first, last) in ranges_of(device) {
                let below = self.by_dpid.range(..=last).rev().map(|(_, range)| *range);
                let mut owners = below.take_while(|&(end, _)| end >= first).map(|(_, owner)| owner);
                rivals.extend(owners.find(|owner| !leaving.contains(owner)));
            }
            if let Role::Controller { groups, .. } = &device.role {
                let groups = groups.iter().take(MAX_MEMBERSHIPS);
                rivals.extend(groups.filter_map(|group| self.controllers.get(group)).flatten());
            }
        }
        let mut excerpts = BTreeMap::<&Name, Roster>::new();
        for (borrower, groups) in &self.borrowed {
            excerpts.entry(borrower).or_default().borrowed = groups.clone().into_iter().collect();
        }
        for GroupStatus { group, manager } in self.groups.values() {
            excerpts.entry(manager).or_default().groups.push(group.clone());
        }
        for entry in rivals.difference(&leaving).filter_map(|&rival| self.get(rival)) {
            excerpts.entry(&entry.manager).or_default().devices.push(entry.device.clone());
        }
        let mut own = excerpts.remove(manager).unwrap_or_default();
        own.devices.extend_from_slice(&amendment.enrolled);
        let others = excerpts.iter().map(|(name, roster)| (*name, roster));
        Self::build(others.chain([(manager, &own)])).map(drop)
    }

    /// Applies an amendment that [`Self::check_amendment`] has passed.
    pub(crate) fn amend(&mut self, manager: &Name, amendment: &Amendment) {
        for device in &amendment.revoked {
            self.revoke(device.enrolment);
            self.by_name.remove(&device.name.folded());
            for (first, _) in ranges_of(device) {
                self.by_dpid.remove(first);
            }
            for group in device.role.groups() {
                if let Some(members) = self.controllers.get_mut(group) {
                    members.retain(|&member| member != device.enrolment);
                }
            }
        }
        for device in &amendment.enrolled {
            let id = device.enrolment;
            self.insert(device, manager, false).expect("its identifiers were checked");
            self.by_name.insert(device.name.folded(), id);
            self.by_dpid.extend(ranges_of(device).map(|&(first, last)| (first, (last, id))));
            let Role::Controller { groups, .. } = &device.role else { continue };
            for group in groups.iter().collect::<BTreeSet<_>>() {
                if self.admitting(group, &self.entries[&id]).is_some() {
                    self.controllers.entry(group.clone()).or_default().push(id);
                }
            }
        }
    }

    /// The group, if it is the member's manager's, or both managers have agreed to share it.
    pub(crate) fn admitting(&self, group: &Name, member: &Entry) -> Option<&GroupStatus> {
        let agreed_owner =
            self.borrowed.get(&member.manager).and_then(|borrowed| borrowed.get(group));
        self.groups.get(group).filter(|group| {
            group.manager == member.manager
                || (group.is_shared_with(&member.manager) && agreed_owner == Some(&group.manager))
        })
    }

    pub fn get(&self, enrolment: EnrolmentId) -> Option<&Entry> {
        self.entries.get(&enrolment)
    }

    pub fn by_handle(&self, handle: Handle) -> Option<&Entry> {
        self.get(*self.by_handle.get(&handle)?)
    }

    /// Revoked devices too.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn enrolled(&self) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| !entry.revoked)
    }

    /// Revoked devices too.
    pub(crate) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Entry> {
        self.by_kind.get(&kind).into_iter().flatten().filter_map(|&device| self.get(device))
    }

    /// The groups that `other` lacks, or has with other settings, or lends otherwise.
    pub(crate) fn groups_unlike<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Name> {
        let changed = self.groups.iter().filter(|(name, own)| {
            let theirs = other.groups.get(*name);
            theirs.is_none_or(|theirs| theirs.group != own.group || theirs.manager != own.manager)
        });
        let borrowed = self.borrowed.iter().flat_map(|(borrower, groups)| {
            let theirs = other.borrowed.get(borrower);
            let is_lent = move |group, owner| theirs.is_some_and(|it| it.get(group) == Some(owner));
            groups.iter().filter(move |(group, owner)| !is_lent(*group, *owner))
        });
        changed.map(|(name, _)| name).chain(borrowed.map(|(name, _)| name))
    }

    pub fn groups(&self) -> Vec<GroupStatus> {
        self.groups.values().cloned().collect()
    }

    pub fn revoke(&mut self, enrolment: EnrolmentId) {
        self.entries.entry(enrolment).and_modify(|entry| entry.revoked = true);
    }

    /// The group that admits `switch`, unless that is revoked.
    pub(crate) fn group_of(&self, switch: &Entry) -> Option<&GroupStatus> {
        match &switch.device.role {
            Role::Switch { group, .. } if !switch.revoked => self.admitting(group, switch),
            _ => None,
        }
    }

    /// The controllers with which `switch` may associate.
    pub fn controllers_for<'a>(&'a self, switch: &'a Entry) -> impl Iterator<Item = &'a Entry> {
        let members = self.group_of(switch).and_then(|it| self.controllers.get(&it.group.name));
        members
            .into_iter()
            .flatten()
            .filter_map(|&member| self.get(member))
            .filter(|entry| !entry.revoked)
    }

    /// What an association between the two would be granted now.
    pub fn terms(&self, switch: EnrolmentId, controller: EnrolmentId) -> Result<Terms, Refusal> {
        let switch = self.get(switch).ok_or(Refusal::NotAllowed)?;
        let controller = self.get(controller).ok_or(Refusal::NotAllowed)?;
        if switch.revoked || controller.revoked {
            return Err(Refusal::Revoked);
        }
        let Role::Switch { group, dpids } = &switch.device.role else {
            return Err(Refusal::NotAllowed);
        };
        let serves = controller.device.role.kind() == Kind::Controller
            && controller.device.role.groups().contains(group)
            && self.admitting(group, controller).is_some();
        let GroupStatus { group, manager: owner } =
            self.admitting(group, switch).filter(|_| serves).ok_or(Refusal::NotAllowed)?;
        // A guest has agreed to OpenFlow. What its hosts offer is for its own groups, and a server
        // that goes by a caller's name must not meet names that another manager chose.
        let has_guest = switch.manager != *owner || controller.manager != *owner;
        Ok(Terms {
            switch: switch.device.party(),
            controller: controller.device.party(),
            dpids: dpids.clone(),
            policy: group.policy,
            services: if has_guest { Default::default() } else { group.services.clone() },
        })
    }
}

fn ranges_of(device: &Device) -> impl Iterator<Item = &(Dpid, Dpid)> {
    device.role.dpids().into_iter().flat_map(|dpids| dpids.ranges())
}
