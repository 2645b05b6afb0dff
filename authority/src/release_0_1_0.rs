//! Keeping newer settings from release 0.1.0, which drops the fields that it does not know.

use std::collections::BTreeMap;

use anchor_protocol::device_link::HeldTerms;
use anchor_protocol::{EnrolmentId, Exchange, Features, Policy, Services, Terms};

use crate::{Authority, Conflict, Roster};

impl Authority {
    /// Whether `device` holds all of `terms` that it can read.
    pub(crate) fn holds(&self, device: EnrolmentId, terms: &Terms, held: &HeldTerms) -> bool {
        let stripped = || Terms {
            policy: Policy { exchange: Exchange::Auto, ..terms.policy },
            services: Services::NONE,
            ..terms.clone()
        };
        terms.digest() == held.terms
            || (self.lacks_exchange(device) && stripped().digest() == held.terms)
    }
}

/// Puts back the settings of `stored` that a manager with only `features` has dropped from `roster`.
///
/// That manager cannot see the policy that it would build on, so it may add or change nothing.
/// It may still revoke, give devices new keys, and bring up to date an anchor that `is_behind`.
pub(crate) fn keep_settings(
    stored: &Roster,
    is_behind: bool,
    features: Features,
    roster: &mut Roster,
) -> Result<(), Conflict> {
    let Some(first) = stored.groups_beyond(features).next() else { return Ok(()) };
    for group in stored.groups_beyond(features) {
        roster.restore_settings(group);
    }
    let roles: BTreeMap<_, _> =
        stored.devices.iter().map(|device| (device.enrolment, &device.role)).collect();
    let only_revokes = roster.groups == stored.groups
        && roster.borrowed == stored.borrowed
        && roster.devices.iter().all(|it| roles.get(&it.enrolment) == Some(&&it.role));
    if only_revokes || is_behind {
        Ok(())
    } else {
        Err(Conflict::OldManager(first.name.clone(), first.settings_beyond(features).join(" ")))
    }
}
