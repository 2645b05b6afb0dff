//! The managers' rosters as one registry, and the policy that follows from it.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::report::GroupStatus;
use anchor_protocol::roster::{Device, Role, Roster};
use anchor_protocol::{BadPolicy, Dpid, EnrolmentId, Handle, Kind, Name, Refusal, Terms};

use crate::timing::{
    MAX_CONTROLLERS, MAX_DEVICES, MAX_ENROLMENTS, MAX_GROUPS, MAX_MEMBERSHIPS, MAX_SHARES,
};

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
        let mut device_names = BTreeMap::new();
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
                if let Some(owner) = device_names.insert(device.name.folded(), manager) {
                    return Err(Conflict::Name {
                        name: device.name.clone(),
                        manager: owner.clone(),
                    });
                }
                registry.insert(device, manager, false)?;
            }
            roster.revoked.iter().try_for_each(|device| registry.insert(device, manager, true))?;
        }
        registry.check_dpids()?;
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

    fn check_dpids(&self) -> Result<(), Conflict> {
        let mut ranges = Vec::new();
        for Entry { device, .. } in self.enrolled() {
            let own = device.role.dpids().into_iter().flat_map(|dpids| dpids.ranges());
            ranges.extend(own.map(|&(first, last)| (first, last, &device.name)));
        }
        ranges.sort_unstable();
        match ranges.windows(2).find(|pair| pair[1].0 <= pair[0].1) {
            Some([(.., first), (dpid, _, second)]) => Err(Conflict::Dpid {
                dpid: *dpid,
                first: (*first).clone(),
                second: (*second).clone(),
            }),
            _ => Ok(()),
        }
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

    /// The controllers with which `switch` may associate.
    pub fn controllers_for<'a>(&'a self, switch: &'a Entry) -> impl Iterator<Item = &'a Entry> {
        let group = match &switch.device.role {
            Role::Switch { group, .. } if !switch.revoked => self.admitting(group, switch),
            _ => None,
        };
        let members = group.and_then(|group| self.controllers.get(&group.group.name));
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
        let GroupStatus { group, .. } =
            self.admitting(group, switch).filter(|_| serves).ok_or(Refusal::NotAllowed)?;
        Ok(Terms {
            switch: switch.device.party(),
            controller: controller.device.party(),
            dpids: dpids.clone(),
            policy: group.policy,
            services: group.services.clone(),
        })
    }
}
