//! Each key's share of the anchor's time, and a manager's share of its links.
//!
//! The daemon measures the processor time that a link uses, whatever it is spent on, and asks here
//! before it runs the link again. An account belongs to the key, so a new link inherits its debt.

use std::collections::BTreeMap;
use std::time::Duration;

use anchor_protocol::{Handle, Kind, Moment, Refusal};

use crate::Authority;
use crate::limits::LINKS_PER_MANAGER;
use crate::timing::{
    BURST, CONTROLLER_SHARE, LIGHT_WORK, LINK_CHARGE, MANAGER_SHARE, MAX_CHARGE, MAX_WAIT_TO_LINK,
    REVOKED_SHARE, SWITCH_SHARE,
};

/// When a link may run next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schedule {
    Now,
    /// After managers and undemanding devices, and in turn with the other demanding ones.
    Last,
    /// Its key has spent its share. Ask again after this long.
    After(Duration),
}

#[derive(Default)]
struct Account {
    /// When the key's share will have paid for all the work done so far.
    paid_until: Moment,
    manager_links: usize,
}

/// The accounts of the keys that owe something or have a manager's link open.
#[derive(Default)]
pub(crate) struct Accounts(BTreeMap<Handle, Account>);

impl Accounts {
    fn debt(&self, key: Handle, now: Moment) -> Duration {
        self.0.get(&key).map_or(Duration::ZERO, |account| account.paid_until.saturating_sub(now))
    }

    fn add_debt(&mut self, key: Handle, debt: Duration, now: Moment) {
        let account = self.0.entry(key).or_default();
        account.paid_until = account.paid_until.max(now) + debt;
    }

    /// Charges a device for a new link or claim.
    pub(crate) fn charge_link(&mut self, key: Handle, now: Moment) {
        self.add_debt(key, LINK_CHARGE, now);
    }

    pub(crate) fn is_overdrawn(&self, key: Handle, now: Moment) -> bool {
        self.debt(key, now) > BURST + MAX_WAIT_TO_LINK
    }

    pub(crate) fn forget_settled(&mut self, now: Moment) {
        self.0.retain(|_, account| account.paid_until > now || account.manager_links > 0);
    }
}

impl Authority {
    /// Records that a link of `key` has used `work` of processor time.
    pub fn charge(&mut self, key: Handle, work: Duration, now: Moment) {
        let debt = self.time_to_earn(key, work).min(MAX_CHARGE);
        self.accounts.add_debt(key, debt, now);
    }

    pub fn schedule(&self, key: Handle, now: Moment) -> Schedule {
        match self.accounts.debt(key, now) {
            Duration::ZERO => Schedule::Now,
            debt if debt > BURST => Schedule::After(debt - BURST),
            debt if debt <= self.time_to_earn(key, LIGHT_WORK) => Schedule::Now,
            _ if self.manager_of(key).is_some() => Schedule::Now,
            _ => Schedule::Last,
        }
    }

    /// How long the share of `key` takes to pay for `work`.
    fn time_to_earn(&self, key: Handle, work: Duration) -> Duration {
        let device = self.registry.by_handle(key).filter(|entry| !entry.revoked);
        let thousandths = match device.map(|entry| entry.device.role.kind()) {
            Some(Kind::Switch) => SWITCH_SHARE,
            Some(Kind::Controller) => CONTROLLER_SHARE,
            None if self.manager_of(key).is_some() => MANAGER_SHARE,
            None => REVOKED_SHARE,
        };
        work.saturating_mul(1000) / thousandths
    }

    /// Takes one of the places of a manager's key. A key that replaces it has places of its own.
    pub fn open_manager_link(&mut self, key: Handle) -> Result<(), Refusal> {
        let account = self.accounts.0.entry(key).or_default();
        if account.manager_links == LINKS_PER_MANAGER {
            return Err(Refusal::Overloaded);
        }
        account.manager_links += 1;
        Ok(())
    }

    pub fn close_manager_link(&mut self, key: Handle) {
        self.accounts.0.entry(key).and_modify(|account| account.manager_links -= 1);
    }
}
