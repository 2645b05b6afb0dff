//! Changing policy: devices' settings and groups.

use anchor_authority::{Group, Roster};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::{Address, DpidSet, Name};

use super::{Environment, Manager, ManagerError, Result};

/// A change to a device's settings. What is `None` or empty stays as it is.
#[derive(Clone, Debug, Default)]
pub struct RoleChange {
    pub groups: Vec<Name>,
    pub dpids: Option<DpidSet>,
    pub address: Option<Address>,
    pub priority: Option<u16>,
}

impl RoleChange {
    /// `None` if a setting belongs to the other kind of device.
    fn applied_to(self, role: &Role) -> Option<Role> {
        let groups = if self.groups.is_empty() { role.groups().to_vec() } else { self.groups };
        match role {
            Role::Switch { dpids, .. } if self.address.is_none() && self.priority.is_none() => {
                let [group] = groups.try_into().ok()?;
                Some(Role::Switch { group, dpids: self.dpids.unwrap_or_else(|| dpids.clone()) })
            }
            Role::Controller { address, priority, .. } if self.dpids.is_none() => {
                Some(Role::Controller {
                    groups,
                    address: self.address.unwrap_or_else(|| address.clone()),
                    priority: self.priority.unwrap_or(*priority),
                })
            }
            _ => None,
        }
    }
}

impl<E: Environment> Manager<E> {
    pub fn change_device(&mut self, name: &Name, change: RoleChange) -> Result<Device> {
        self.reconcile()?;
        let mut db = self.state.db.clone();
        let at = db.roster.devices.iter().position(|device| device.name.matches(name));
        let at = at.ok_or_else(|| self.not_enrolled(name))?;
        let old = &db.roster.devices[at].role;
        let role = change
            .applied_to(old)
            .ok_or_else(|| ManagerError::WrongKind(name.clone(), old.kind()))?;
        db.roster.devices[at].role = self.resolve_groups(role, &mut db.roster)?;
        let changed = db.roster.devices[at].clone();
        self.submit(db, Vec::new())?;
        Ok(changed)
    }

    /// Changes a group, making it first if nobody has it. Returns it as the anchor enforces it.
    pub fn change_group(&mut self, name: &Name, change: impl FnOnce(&mut Group)) -> Result<Group> {
        self.try_change_group(name, |group| {
            change(group);
            Ok(())
        })
    }

    /// The same for a change that can be refused.
    pub fn try_change_group(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut Group) -> Result<()>,
    ) -> Result<Group> {
        self.reconcile()?;
        let mut db = self.state.db.clone();
        let at = self.own_group(name, &mut db.roster)?;
        let group = &mut db.roster.groups[at];
        let before = group.clone();
        change(group)?;
        self.check_enforced(group, Some(&before))?;
        let changed = group.known_to(self.env.features());
        self.submit(db, Vec::new())?;
        Ok(changed)
    }

    /// Agrees to put devices in a group that `owner` has shared, under its policy and controllers.
    pub fn use_group(&mut self, name: &Name, owner: &Name) -> Result<()> {
        self.reconcile()?;
        let mut db = self.state.db.clone();
        let manager = self.name().clone();
        let offered = self.head()?.groups.iter().find(|known| {
            known.group.name.matches(name)
                && known.manager.matches(owner)
                && known.is_shared_with(&manager)
        });
        let offered = offered
            .ok_or_else(|| ManagerError::NotShared { group: name.clone(), owner: owner.clone() })?;
        db.roster.borrowed.retain(|(group, _)| !group.matches(name));
        db.roster.borrowed.push((offered.group.name.clone(), offered.manager.clone()));
        self.submit(db, Vec::new()).map(drop)
    }

    /// Removes a group of this manager's, or stops using another's.
    pub fn remove_group(&mut self, name: &Name) -> Result<()> {
        self.reconcile()?;
        let mut db = self.state.db.clone();
        let own = db
            .roster
            .groups
            .extract_if(.., |group| group.name.matches(name))
            .map(|group| group.name)
            .last();
        let borrowed = db
            .roster
            .borrowed
            .extract_if(.., |(group, _)| group.matches(name))
            .map(|(group, _)| group)
            .last();
        let group = own.or(borrowed).ok_or_else(|| ManagerError::NoSuchGroup(name.clone()))?;
        if let Some(member) =
            db.roster.devices.iter().find(|device| device.role.groups().contains(&group))
        {
            return Err(ManagerError::GroupInUse { group, member: member.name.clone() });
        }
        self.submit(db, Vec::new()).map(drop)
    }
}

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    /// `role`, with its groups spelled as their owners spell them. Unknown ones are made.
    pub(super) fn resolve_groups(&mut self, mut role: Role, roster: &mut Roster) -> Result<Role> {
        let groups = match &mut role {
            Role::Switch { group, .. } => std::slice::from_mut(group),
            Role::Controller { groups, .. } => groups,
        };
        for name in groups {
            *name = match roster.borrowed.iter().find(|(group, _)| group.matches(name)) {
                Some((group, _)) => group.clone(),
                None => {
                    let at = self.own_group(name, roster)?;
                    roster.groups[at].name.clone()
                }
            };
        }
        Ok(role)
    }

    fn own_group(&mut self, name: &Name, roster: &mut Roster) -> Result<usize> {
        if let Some(at) = roster.groups.iter().position(|group| group.name.matches(name)) {
            return Ok(at);
        }
        if let Some(other) =
            self.any_head()?.groups.iter().find(|known| known.group.name.matches(name))
        {
            return Err(ManagerError::ForeignGroup {
                group: other.group.name.clone(),
                owner: other.manager.clone(),
            });
        }
        tracing::info!("group {name} is new");
        roster.groups.push(Group::new(name.clone()));
        Ok(roster.groups.len() - 1)
    }
}
