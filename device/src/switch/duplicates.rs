//! Noticing two bridges with one datapath ID.
//!
//! The controller's sidecar closes the older connection of a datapath. A bridge that has restarted
//! causes that once. Two bridges cause it for ever, and are closed in turn.

use std::collections::BTreeMap;

use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::{Dpid, Moment, Refusal};

use crate::shared::{Memo, Shared};
use crate::timing;

const REPLACEMENTS_FOR_ALERT: u32 = 3;

/// The recent replacements of each datapath.
#[derive(Default)]
pub(super) struct Duplicates(BTreeMap<Dpid, Replacements>);

struct Replacements {
    count: u32,
    first: Moment,
    last_bridge: String,
}

impl Duplicates {
    /// `bridge` was still connected when its channel was replaced.
    pub(super) fn replaced(&mut self, shared: &mut Shared, dpid: Dpid, bridge: String) {
        let now = shared.io.now;
        self.0.retain(|_, recent| now < recent.first + timing::DUPLICATE_WINDOW);
        let none_yet = Replacements { count: 0, first: now, last_bridge: String::new() };
        let recent = self.0.entry(dpid).or_insert(none_yet);
        let other = std::mem::replace(&mut recent.last_bridge, bridge.clone());
        recent.count += 1;
        if recent.count >= REPLACEMENTS_FOR_ALERT {
            let what = format_args!("{other} and {bridge} both claim datapath {dpid}");
            shared.io.refused(Refusal::DuplicateDpid, what);
            shared.post(Memo::Tell(ToAnchor::DuplicateDpid(dpid, other, bridge)));
        }
    }
}
