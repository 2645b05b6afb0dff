//! Handing out recovery parcels and notices. Both are sealed, so anyone may ask.
//!
//! A slot comes from a key that the anchor never sees, so it cannot verify whose it is. Anyone on
//! the path learns a device's slot, and a manager can post a parcel of its own there. Refusing the
//! second parcel would let the first one win. So the anchor keeps both and picks one at random each
//! time, and the device asks until it gets the one that opens.

use anchor_crypto::Prg;
use anchor_protocol::recovery::PostedParcel;
use anchor_protocol::step::Step;
use anchor_protocol::{Name, Slot};

use crate::report::Event;
use crate::{Authority, EventKind, Now};

impl Authority {
    /// What waits in `slot`. A notice is the administrator's, so no manager's parcel can hide it.
    pub fn fetch(&self, slot: Slot, prg: &mut Prg) -> Step {
        let mut notices = self.managers.values().filter_map(|held| held.record.notice.as_ref());
        if let Some((_, notice)) = notices.find(|(at, _)| *at == slot) {
            return Step::Notice(notice.clone());
        }
        let posted: Vec<_> = self.parcels_at(slot).collect();
        let chosen = match posted.len() {
            0 | 1 => 0,
            count => u32::from_be_bytes(prg.bytes()) as usize % count,
        };
        Step::Parcel(posted.get(chosen).map(|posted| posted.parcel.clone()))
    }

    pub(crate) fn parcels_at(&self, slot: Slot) -> impl Iterator<Item = &PostedParcel> {
        let posted = self.managers.values().filter_map(move |held| held.parcels.get(&slot));
        // An amendment leaves a revoked device's parcels until the roster is next submitted whole.
        posted.filter(|it| !self.registry.get(it.enrolment).is_some_and(|entry| entry.revoked))
    }

    /// An alert, if another manager has a parcel in one of these slots. Chance never causes that.
    pub(crate) fn slot_conflict(
        &self,
        name: &Name,
        parcels: &[PostedParcel],
        now: Now,
    ) -> Option<Event> {
        let mut others =
            self.managers.iter().filter(|(other, held)| *other != name && !held.parcels.is_empty());
        let (other, _) = others.find(|(_, held)| {
            parcels.iter().any(|posted| held.parcels.contains_key(&posted.slot))
        })?;
        let detail = format!(
            "managers {name} and {other} have posted recovery parcels for the same device, which slows its recovery; one of them is dishonest, or its keys have been copied"
        );
        Some(EventKind::SlotConflict.event(None, Some(name), detail, now))
    }
}
