//! What the administrator asks of the anchor, on its own host: managers and addresses.

use anchor_crypto::Key;
use anchor_protocol::{Address, Handle, MAX_ADDRESSES, Name, NetworkId};
use minicbor::{Decode, Encode};

use crate::changes::{describe, newly_revoked};
use crate::limits::{MAX_DEVICES_IN_FIRST_FORMAT, MAX_MANAGERS};
use crate::records::{
    COPY, Credential, MANAGER, ManagerRecord, Meta, PARCELS, ROSTER, delete, put,
};
use crate::report::Event;
use crate::{Authority, Conflict, EventKind, ManagerState, Now, Plan, REMOVED, Roster};

/// An administrator's change to the anchor's managers or addresses.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Order {
    /// Adds a manager, or replaces the link key of one that lost it.
    #[n(0)]
    AdmitManager {
        #[n(0)]
        network: NetworkId,
        #[n(1)]
        name: Name,
        #[n(2)]
        handle: Handle,
        #[n(3)]
        root: Key,
    },
    /// Removes a manager, and revokes its devices.
    #[n(1)]
    RemoveManager {
        #[n(0)]
        network: NetworkId,
        #[n(1)]
        name: Name,
    },
    /// With both lists empty it changes nothing.
    #[n(2)]
    Addresses {
        #[n(0)]
        add: Vec<Address>,
        #[n(1)]
        remove: Vec<Address>,
    },
    /// Sets the format of the state that replicas share.
    #[n(3)]
    Format(#[n(0)] u32),
    /// Changes nothing, and asks what `anchor doctor` wants to know.
    #[n(4)]
    Examine,
}

/// Why the anchor will not carry out an order.
#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("the order was made with the master key of another network")]
    ForeignNetwork,
    #[error("manager {0} was removed, and its name cannot be used again")]
    Removed(Name),
    #[error("the anchor has no manager named {0}; `anchor manager list` shows them")]
    NoSuchManager(Name),
    #[error("an anchor may have had {MAX_MANAGERS} managers")]
    TooManyManagers,
    #[error("{0} is not one of the anchor's addresses; `anchor address list` shows them")]
    NoSuchAddress(Address),
    #[error("an anchor has 1 to {MAX_ADDRESSES} addresses")]
    AddressCount,
    #[error("this anchor has no replicas, and chooses its state's format by itself")]
    NoReplicas,
    #[error("there is no format {0}; choose 1 or 2")]
    NoSuchFormat(u32),
    #[error(
        "format 1 cannot hold the roster of manager {0}; it must have {MAX_DEVICES_IN_FIRST_FORMAT} devices at most, and then run `anchor manager sync --whole`"
    )]
    Outgrown(Name),
    #[error(transparent)]
    Conflict(#[from] Conflict),
}

impl Authority {
    pub fn plan_order(&self, order: Order, now: Now) -> Result<Plan, OrderError> {
        match order {
            Order::AdmitManager { network, .. } | Order::RemoveManager { network, .. }
                if network != self.meta.network =>
            {
                Err(OrderError::ForeignNetwork)
            }
            Order::AdmitManager { name, handle, root, .. } => {
                self.plan_admission(name, handle, &root, now)
            }
            Order::RemoveManager { name, .. } => self.plan_removal(name, now),
            Order::Addresses { add, remove } => self.plan_addresses(add, &remove, now),
            Order::Format(format) => self.plan_format(format, now),
            Order::Examine => Ok(Plan::default()),
        }
    }

    /// Shuts out the key that `order` withdraws, ahead of the write. That key's own requests must
    /// not be able to put it off.
    pub fn withdraw_in_memory(&mut self, order: &Order) {
        let (network, name, kept) = match order {
            Order::AdmitManager { network, name, handle, .. } => (network, name, Some(*handle)),
            Order::RemoveManager { network, name } => (network, name, None),
            Order::Addresses { .. } | Order::Format(_) | Order::Examine => return,
        };
        let present = self.managers.get(name).and_then(|manager| manager.record.handle);
        if *network == self.meta.network && present != kept {
            self.withdrawn_in_memory.extend(present);
            self.revision += 1;
        }
    }

    fn plan_admission(
        &self,
        name: Name,
        handle: Handle,
        root: &Key,
        now: Now,
    ) -> Result<Plan, OrderError> {
        let resets = self
            .managers
            .get(&name)
            .map_or(0, |old| old.record.resets.max(old.witnessed.resets).saturating_add(1));
        let record = ManagerRecord { handle: Some(handle), notice: None, resets };
        let changes = vec![put(MANAGER, &name, &record)];
        let (next, withdrawn, detail) = match self.managers.get(&name) {
            None if self.managers.len() >= MAX_MANAGERS => return Err(OrderError::TooManyManagers),
            None => (ManagerState::new(record), None, "was added"),
            Some(old) if old.record.handle.is_none() => return Err(OrderError::Removed(name)),
            // Applying an order twice must not take the key back to its first epoch.
            Some(old) if old.record.handle == Some(handle) => return Ok(Plan::default()),
            Some(old) => {
                let next = ManagerState {
                    roster: old.roster.clone(),
                    copy: old.copy.clone(),
                    amendments: old.amendments.clone(),
                    chain: old.chain,
                    parcels: old.parcels.clone(),
                    ..ManagerState::new(record)
                };
                (next, old.record.handle, "was given a new link key")
            }
        };
        Ok(Plan {
            changes,
            events: vec![EventKind::Administration.event(
                None,
                Some(&name),
                format!("manager {name} {detail}"),
                now,
            )],
            issued: vec![(Credential::of_manager(handle, root), None)],
            withdrawn: withdrawn.into_iter().collect(),
            manager: Some((name, next)),
            ..Plan::default()
        })
    }

    fn plan_removal(&self, name: Name, now: Now) -> Result<Plan, OrderError> {
        let old =
            self.managers.get(&name).ok_or_else(|| OrderError::NoSuchManager(name.clone()))?;
        let revoked = [&old.roster.revoked[..], &old.roster.devices].concat();
        let roster = Roster { serial: REMOVED, revoked, ..Roster::default() };
        let registry = self.rosters(&name).registry_with(&roster)?;
        let record = ManagerRecord { handle: None, notice: None, resets: u32::MAX };
        let changes = vec![
            put(MANAGER, &name, &record),
            put(ROSTER, &name, &roster),
            delete(COPY, &name),
            delete(PARCELS, &name),
        ];
        let mut events = describe(&name, &old.roster, &roster, now);
        events.push(EventKind::Administration.event(
            None,
            Some(&name),
            format!("manager {name} was removed"),
            now,
        ));
        let revoked = newly_revoked(&old.roster, &roster);
        let mut plan = self.plan_replacement(
            &name,
            ManagerState { roster: roster.into(), ..ManagerState::new(record) },
            registry,
        );
        plan.withdrawn.extend(old.record.handle);
        Ok(Plan { changes, events, revoked_regardless: revoked.clone(), revoked, ..plan })
    }

    /// Adds the addresses that a manager's operator gave and at which it found this anchor, or
    /// devices would be told only of dead ones. Addresses are the administrator's to set, so a
    /// manager is heard only after a recovery that was given none, and only with its first roster.
    pub(super) fn plan_found_addresses(
        &self,
        manager: &Name,
        found_at: Option<Vec<Address>>,
        now: Now,
    ) -> (Option<Meta>, Vec<Event>) {
        let manager = &self.managers[manager];
        let is_heard = self.meta.addresses_may_be_stale == Some(true)
            && manager.record.notice.is_some()
            && manager.roster.serial == 0;
        let mut add = found_at.filter(|_| is_heard).unwrap_or_default();
        add.truncate(MAX_ADDRESSES.saturating_sub(self.meta.addresses.len()));
        let plan = self.plan_addresses(add, &[], now).unwrap_or_default();
        (plan.meta, plan.events)
    }

    fn plan_addresses(
        &self,
        add: Vec<Address>,
        remove: &[Address],
        now: Now,
    ) -> Result<Plan, OrderError> {
        let mut addresses = self.meta.addresses.clone();
        if let Some(unknown) = remove.iter().find(|address| !addresses.contains(address)) {
            return Err(OrderError::NoSuchAddress(unknown.clone()));
        }
        addresses.retain(|address| !remove.contains(address));
        for address in add {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        if !(1..=MAX_ADDRESSES).contains(&addresses.len()) {
            return Err(OrderError::AddressCount);
        }
        if addresses == self.meta.addresses {
            return Ok(Plan::default());
        }
        let listed = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let events = vec![EventKind::Administration.event(
            None,
            None,
            format!("the anchor's addresses are now {listed}"),
            now,
        )];
        Ok(Plan { meta: Some(Meta { addresses, ..self.meta.clone() }), events, ..Plan::default() })
    }
}
