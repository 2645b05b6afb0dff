//! Which channel speaks for each datapath.
//!
//! Controllers cope badly with two connections for one datapath, so when a switch returns, its
//! stale connection is closed before its new FEATURES_REPLY goes through.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::{Dpid, Refusal};

use crate::channel::{Claim, Verdict};
use crate::io::id::ConnectionId;
use crate::io::interface::Action;
use crate::shared::Shared;

/// The newest channel of each datapath ID and auxiliary ID.
#[derive(Default)]
pub(super) struct Datapaths {
    holders: BTreeMap<(Dpid, u8), ConnectionId>,
    /// Each stale channel that has not ended yet, with a channel that waits for that.
    waiting: BTreeSet<(ConnectionId, ConnectionId)>,
}

impl Datapaths {
    pub(super) fn claim(
        &mut self,
        shared: &mut Shared,
        channel: ConnectionId,
        claim: Claim,
    ) -> Verdict {
        let Some(stale) = self.holders.insert(claim.connection(), channel) else {
            return Verdict::Forward;
        };
        shared.withdraw(stale, Refusal::Replaced);
        if self.waiting.insert((stale, channel)) { Verdict::Hold } else { Verdict::Forward }
    }

    /// The channel's plain leg has been closed.
    pub(super) fn release(&mut self, shared: &mut Shared, channel: ConnectionId) {
        for claim in shared.channels.get(&channel).into_iter().flat_map(|record| &record.claims) {
            if self.holders.get(&claim.connection()) == Some(&channel) {
                self.holders.remove(&claim.connection());
            }
        }
        self.waiting.retain(|&(stale, newer)| {
            if stale == channel {
                shared.io.act(Action::ResumeChannel(newer));
            }
            stale != channel
        });
    }
}
