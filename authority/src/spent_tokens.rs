//! A token that is tried after it was spent, which is the one sign that it was stolen.
//!
//! Until the device links, the anchor has the token's `fetch_root` and can check a second bearer's
//! proof. Then it erases that, and has only the handle, which anyone on the path can read.

use std::fmt::Display;

use anchor_protocol::{Handle, Refusal};

use crate::records::Stage;
use crate::timing::UNPROVED_INTERVAL;
use crate::{Authority, EventKind, Now};

impl Authority {
    /// A bearer has proved the token, with another claim than the one that got the parcel.
    pub(super) fn token_reused(&mut self, handle: Handle, peer: impl Display, now: Now) -> Refusal {
        if let Some(entry) = self.registry.by_handle(handle) {
            let detail = format!(
                "its token was used a second time, from {peer}: two hosts hold it, and the first has the device's keys; run `anchor device reissue`"
            );
            self.alert(EventKind::TokenReused, entry.device.enrolment, detail, now);
        }
        Refusal::TokenSpent
    }

    /// Someone was refused a spent token's parcel. That is no alert if nothing could be proved.
    pub(super) fn spent_token_named(&mut self, handle: Handle, peer: impl Display, now: Now) {
        let stage = self.credentials.get(&handle).map(|credential| &credential.stage);
        let Some(entry) = self.registry.by_handle(handle) else { return };
        if matches!(stage, Some(Stage::Pending { .. }))
            || !self.unproved.delay(now.moment).is_zero()
        {
            return;
        }
        let detail = format!(
            "its spent token was tried from {peer}, unproved: anyone who has seen its traffic can do that. If the device itself is being refused, its token was stolen; run `anchor device reissue`"
        );
        let kind = EventKind::TokenUnproved;
        let event = kind.about(entry, detail, now);
        if self.audit.record_sparingly((Some(handle), kind.label()), UNPROVED_INTERVAL, now, event)
        {
            self.unproved.charge(1, now.moment);
        }
    }
}
