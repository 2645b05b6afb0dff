//! Looking for recovery parcels: at once when no link can be had, and now and then regardless,
//! since an intruder's anchor refuses nobody.

use anchor_protocol::Refusal;
use anchor_protocol::identity::ParcelEffect;
use anchor_protocol::step::Step;

use crate::io::connection::{Dials, Finished};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::{Input, Timer};
use crate::shared::Shared;
use crate::timing::{self, RoundTrip};

/// The requests for this device's next parcel that are under way.
pub struct Parcels(Dials<()>);

impl Parcels {
    pub fn new() -> Self {
        Self(Dials::new(Purpose::Parcel))
    }

    pub fn is_looking(&self) -> bool {
        !self.0.is_empty()
    }

    /// Asks every address at once, so that one which stalls or lies delays no other.
    pub fn look(&mut self, shared: &mut Shared) {
        let Shared { io, config, identity, .. } = shared;
        for address in config.anchors(identity.ever_known.iter().chain(&identity.anchors)) {
            self.0.start(io, &address, timing::FURTHER_PARCELS);
        }
        let interval = io.jitter(config.parcel_interval);
        io.set_after(Timer::Parcels, interval);
    }

    /// Returns what a parcel changed, if one was opened, and the round trip to where it was found.
    pub fn handle(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        input: Input<'_>,
    ) -> Option<(ParcelEffect, RoundTrip)> {
        let Shared { io, identity, .. } = shared;
        let Finished { dial, answer } =
            self.0.handle(io, id, input, |_| ((), Step::Fetch(identity.slot())))?;
        io.close(id);
        let Ok(Step::Parcel(Some(parcel))) = answer else { return None };
        let Ok(effect) = identity.open_parcel(&parcel) else {
            io.refused(Refusal::BadProof, "a recovery parcel did not open");
            // Another manager may have posted to the same slot, and the anchor then serves both.
            io.set_no_later(Timer::Parcels, io.now + timing::FURTHER_PARCELS);
            return None;
        };
        // The other requests name the slot just emptied, and a later parcel may wait in the next.
        self.0.close_all(io);
        shared.save_now();
        self.look(shared);
        Some((effect, dial.round_trip))
    }
}
