//! The anchor's part in the key exchange: holding a `hybrid` group to it, and raising an alert
//! when someone stops using it.

use std::collections::BTreeMap;

use anchor_protocol::{EnrolmentId, Exchange, Handle, Name, Refusal, Terms};

use crate::limits::MAX_NAMED;
use crate::registry::Entry;
use crate::timing::ALERT_INTERVAL;
use crate::{Authority, EventKind, Now};

const SUSPICION: &str = "unless its release was rolled back, its keys have been copied";

impl Authority {
    /// Whether the device's link has the exchange, or else whether its last one had.
    pub(crate) fn has_exchange(&self, device: EnrolmentId) -> Option<bool> {
        let last = || self.credentials.get(&self.registry.get(device)?.device.handle)?.has_exchange;
        self.online(device).map(|online| online.has_exchange).or_else(last)
    }

    pub(crate) fn lacks_exchange(&self, device: EnrolmentId) -> bool {
        self.has_exchange(device) == Some(false)
    }

    /// What the two would be granted now. Two sidecars of release 0.1.0 would take `hybrid`
    /// terms and ignore the setting, so the anchor enforces it too.
    pub(crate) fn terms(
        &self,
        switch: EnrolmentId,
        controller: EnrolmentId,
    ) -> Result<Terms, Refusal> {
        let terms = self.registry.terms(switch, controller)?;
        if terms.policy.exchange == Exchange::Hybrid
            && (self.lacks_exchange(switch) || self.lacks_exchange(controller))
        {
            return Err(Refusal::NoExchange);
        }
        Ok(terms)
    }

    /// The member's groups that allow no channel without the exchange.
    pub(crate) fn hybrid_groups<'a>(&'a self, member: &'a Entry) -> impl Iterator<Item = &'a Name> {
        member.device.role.groups().iter().filter(|group| {
            let known = self.registry.admitting(group, member);
            known.is_some_and(|known| known.group.policy.exchange == Exchange::Hybrid)
        })
    }

    /// Why `switch` was refused as `no_exchange`.
    pub(crate) fn upgrades_for(&self, switch: &Entry) -> String {
        let ends = [switch].into_iter().chain(self.registry.controllers_for(switch));
        let lacking = ends.filter(|end| self.lacks_exchange(end.device.enrolment));
        match self.hybrid_groups(switch).next() {
            Some(group) => ask_for_upgrades(group, lacking.map(|end| &end.device.name).collect()),
            None => Refusal::NoExchange.to_string(),
        }
    }

    /// One problem for each `hybrid` group that has members without the exchange.
    pub(crate) fn upgrades_by_group(&self) -> Vec<String> {
        let mut by_group = BTreeMap::<_, Vec<_>>::new();
        for member in self.registry.enrolled() {
            if self.lacks_exchange(member.device.enrolment) {
                for group in self.hybrid_groups(member) {
                    by_group.entry(group).or_default().push(&member.device.name);
                }
            }
        }
        by_group.into_iter().map(|(group, devices)| ask_for_upgrades(group, devices)).collect()
    }

    /// The owner of `key` has linked without the exchange, after a link with it.
    pub(crate) fn link_lost_exchange(&mut self, key: Handle, now: Now) {
        let kind = EventKind::ExchangeStopped;
        let what = "linked without the key exchange, which it had before";
        if let Some(name) = self.manager_of(key) {
            let detail = format!("manager {name} {what}: {SUSPICION}; run `anchor manager reset`");
            let event = kind.event(None, Some(name), detail, now);
            self.audit.record_sparingly((Some(key), kind.label()), ALERT_INTERVAL, now, event);
        } else if let Some(entry) = self.registry.by_handle(key) {
            let detail = format!("{what}: {SUSPICION}; run `anchor device reissue`");
            self.alert(kind, entry.device.enrolment, detail, now);
        }
    }

    /// `witness` says that `peer` has opened a channel without the exchange, after one with it.
    pub(crate) fn channel_lost_exchange(
        &mut self,
        witness: EnrolmentId,
        peer: EnrolmentId,
        now: Now,
    ) {
        // Only a device that may have a channel with the peer can speak against it.
        let as_switch = self.registry.terms(witness, peer).map(|terms| terms.switch);
        let as_controller = self.registry.terms(peer, witness).map(|terms| terms.controller);
        if let Ok(witness) = as_switch.or(as_controller) {
            let detail = format!(
                "opened a channel with {} without the key exchange, which it had before: {SUSPICION}; run `anchor device reissue`",
                witness.name
            );
            self.alert(EventKind::ExchangeStopped, peer, detail, now);
        }
    }
}

fn ask_for_upgrades(group: &Name, mut devices: Vec<&Name>) -> String {
    devices.sort_unstable();
    let named: Vec<_> = devices.iter().take(MAX_NAMED).map(|name| name.as_str()).collect();
    let others = match devices.len() - named.len() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    format!(
        "group {group} requires the key exchange; upgrade the sidecar of {}{others}, or run `anchor group set {group} --exchange auto`",
        named.join(", ")
    )
}
