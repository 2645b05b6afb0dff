//! Newer settings, beside an anchor or a manager whose release does not know them.

use anchor_authority::Group;
use anchor_authority::manager_link::Head;
use anchor_authority::report::GroupStatus;
use anchor_protocol::roster::Role;
use anchor_protocol::{DpidSet, Exchange, Features, Services};

use super::{Environment, Manager, ManagerError, Result};

impl<E: Environment> Manager<E> {
    /// Refuses a group's settings if the anchor would drop any, apart from those of `earlier`.
    pub fn check_enforced(&mut self, group: &Group, earlier: Option<&Group>) -> Result<()> {
        self.head()?;
        let features = self.env.features();
        let earlier = earlier.map(|it| it.settings_beyond(features)).unwrap_or_default();
        let mut dropped = group.settings_beyond(features).into_iter();
        dropped
            .find(|it| !earlier.contains(it))
            .map_or(Ok(()), |it| Err(ManagerError::OldAnchor(it)))
    }
}

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    /// Refuses a role that the anchor could not read.
    pub(crate) fn check_readable(&mut self, role: &Role) -> Result<()> {
        self.any_head()?;
        if role.dpids().is_some_and(DpidSet::is_empty)
            && !self.env.features().contains(Features::SERVICES)
        {
            return Err(ManagerError::OldAnchor("--no-openflow".into()));
        }
        Ok(())
    }

    /// One problem for each group with settings that the linked anchor drops.
    pub(crate) fn unenforced(&self) -> impl Iterator<Item = String> {
        let features = self.env.features();
        self.state.db.roster.groups_beyond(features).map(move |group| {
            format!(
                "`{}` of group {} is not enforced, as the anchor's release does not know it; upgrade the anchor, then run `anchor manager sync`",
                group.settings_beyond(features).join(" "),
                group.name
            )
        })
    }

    /// Compares a new link with the last one.
    pub(crate) fn note_exchange(&mut self, head: &Head) {
        if self.env.features().contains(Features::EXCHANGE) {
            if self.state.had_exchange.replace(true).is_none() {
                self.restore_settings(&head.groups);
            }
        } else if self.state.had_exchange == Some(true) {
            self.state.had_exchange = Some(false);
            tracing::warn!(
                "the anchor no longer uses the key exchange; unless its release was rolled back, its keys or this manager's have been copied"
            );
        }
        self.unenforced().for_each(|problem| tracing::warn!("{problem}"));
    }

    /// Takes back `hybrid` where release 0.1.0 dropped it from the roster and the anchor kept
    /// it. This rests on the anchor's word, so it is said aloud, and never done for a setting that
    /// loosens policy: an intruder could then turn the exchange off, or allow a service, in a
    /// roster that outlasts the recovery.
    pub(crate) fn restore_settings(&mut self, groups: &[GroupStatus]) {
        let roster = &mut self.state.db.roster;
        let own = groups.iter().filter(|status| status.manager.matches(&self.state.name));
        for GroupStatus { group, .. } in own {
            let name = &group.name;
            let here = roster.groups.iter().find(|own| own.name == *name);
            if group.policy.exchange == Exchange::None
                && here.is_none_or(|here| here.policy.exchange == Exchange::Auto)
            {
                tracing::warn!(
                    "group {name} has `--exchange none` at the anchor, and goes back to this roster's `auto`; set it again if you want it"
                );
            }
            if !group.services.is_empty() && here.is_none_or(|here| here.services.is_empty()) {
                tracing::warn!(
                    "group {name} allows services at the anchor, and goes back to this roster's none; if you want them, run `anchor group set {name} {}`",
                    group.settings_beyond(Features::EXCHANGE).join(" ")
                );
            }
            if group.policy.exchange == Exchange::Hybrid
                && roster.restore_settings(&Group { services: Services::NONE, ..group.clone() })
            {
                tracing::warn!(
                    "group {name} has `--exchange hybrid` at the anchor; this roster lacked it, as after an older release, and now has it too"
                );
            }
        }
    }
}
