//! A group's `exchange` setting, beside an anchor or a manager whose release does not know it.

use anchor_protocol::manager_link::Head;
use anchor_protocol::report::GroupStatus;
use anchor_protocol::{Exchange, Features};

use super::{Environment, Manager, ManagerError, Result};

impl<E: Environment> Manager<E> {
    pub(crate) fn anchor_has_exchange(&self) -> bool {
        self.env.features().contains(Features::EXCHANGE)
    }

    /// Refuses a setting that the anchor would drop.
    pub fn check_enforced(&mut self, exchange: Exchange) -> Result<()> {
        self.head()?;
        if exchange == Exchange::Auto || self.anchor_has_exchange() {
            Ok(())
        } else {
            Err(ManagerError::OldAnchor)
        }
    }

    /// One problem for each setting of the roster that the linked anchor drops.
    pub(crate) fn unenforced(&self) -> impl Iterator<Item = String> {
        let dropped = self.roster().groups_with_exchange().filter(|_| !self.anchor_has_exchange());
        dropped.map(|group| {
            format!(
                "`--exchange {}` of group {} is not enforced, as the anchor's release does not know it; upgrade the anchor, then run `anchor manager sync`",
                group.policy.exchange, group.name
            )
        })
    }

    /// Compares a new link with the last one.
    pub(crate) fn note_exchange(&mut self, head: &Head) {
        if self.anchor_has_exchange() {
            if self.state.had_exchange.replace(true).is_none() {
                self.restore_exchange(&head.groups);
            }
        } else if self.state.had_exchange == Some(true) {
            self.state.had_exchange = Some(false);
            tracing::warn!(
                "the anchor no longer uses the key exchange; unless its release was rolled back, its keys or this manager's have been copied"
            );
        }
        self.unenforced().for_each(|problem| tracing::warn!("{problem}"));
    }

    /// Takes back `hybrid` where the first release dropped it from the roster and the anchor kept
    /// it. This rests on the anchor's word, so it is said aloud, and never done for `none`: an
    /// intruder could then turn the exchange off, in a roster that outlasts the recovery.
    pub(crate) fn restore_exchange(&mut self, groups: &[GroupStatus]) {
        let roster = &mut self.state.db.roster;
        let own = groups.iter().filter(|status| status.manager.matches(&self.state.name));
        for GroupStatus { group, .. } in own {
            let name = &group.name;
            if group.policy.exchange != Exchange::None {
                if roster.restore_exchange(group) {
                    tracing::warn!(
                        "group {name} has `--exchange hybrid` at the anchor; this roster lacked it, as after an older release, and now has it too"
                    );
                }
            } else if !roster.groups_with_exchange().any(|own| own.name == *name) {
                tracing::warn!(
                    "group {name} has `--exchange none` at the anchor, and goes back to this roster's `auto`; set it again if you want it"
                );
            }
        }
    }
}
