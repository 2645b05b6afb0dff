//! Looking for recovery parcels: at once when no link can be had, and now and then regardless,
//! since an intruder's anchor refuses nobody.
//!
//! A look needs no new connection where an open one already brings the news: at the anchor of a
//! link that says when a parcel waits, and at a standby that keeps its connection.

use std::time::Duration;

use anchor_protocol::identity::ParcelEffect;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Moment, Refusal};

use super::standbys::Standbys;
use crate::io::connection::{Dials, Finished};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::Target;
use crate::io::{Input, Timer};
use crate::shared::Shared;
use crate::timing::{self, RoundTrip};

/// A live link whose anchor has no parcel for this device, and will say so when it has.
pub(super) type Watched<'a> = Option<(ConnectionId, &'a Address)>;

/// The requests for this device's next parcel that are under way.
pub(super) struct Parcels {
    dials: Dials<()>,
    pub standbys: Standbys,
    /// When every address is next dialled regardless, in case a balancer there now leads elsewhere.
    next_thorough_look: Moment,
    pub has_looked: bool,
}

impl Parcels {
    pub(super) fn start(shared: &mut Shared) -> Self {
        // Devices that start together stay apart from then on.
        let phase = timing::THOROUGH_LOOK.mul_f64(shared.io.share());
        let mut parcels = Self {
            dials: Dials::new(Purpose::Parcel),
            standbys: Standbys::default(),
            next_thorough_look: shared.io.now + phase,
            has_looked: false,
        };
        // A device that slept through a recovery looks for its parcel first thing. With only one
        // address, the attempt to link there shows whether it must.
        match addresses(shared).len() {
            1 => parcels.look_later(shared),
            _ => parcels.look(shared, None),
        }
        parcels
    }

    pub(super) fn is_looking(&self) -> bool {
        !self.dials.is_empty()
    }

    /// Asks every address at once, so that one which stalls or lies delays no other.
    pub(super) fn look(&mut self, shared: &mut Shared, watched: Watched<'_>) {
        self.has_looked = true;
        let is_due = shared.io.now >= self.next_thorough_look;
        if is_due {
            self.next_thorough_look = shared.io.now + timing::THOROUGH_LOOK;
        }
        let mut open = Vec::new();
        if !is_due && shared.config.parcel_interval.is_none() {
            self.standbys.ask(&mut shared.io, shared.identity.slot());
            open.extend(watched.into_iter().chain(self.standbys.iter()));
        }
        // An earlier dial may have left out what a thorough look is for, so it is no stand-in.
        let least_stall = if is_due { Duration::ZERO } else { timing::FURTHER_PARCELS };
        for address in addresses(shared) {
            if address.ip().is_some() && open.iter().any(|(_, reached)| **reached == address) {
                continue;
            }
            // A name may have moved since, or have other IP addresses.
            let target = match open.is_empty() {
                true => Target::Network(address.clone()),
                false => Target::Elsewhere(address.clone(), open.iter().map(|it| it.0).collect()),
            };
            self.dials.start_at(&mut shared.io, &address, target, least_stall);
        }
        self.look_later(shared);
    }

    fn look_later(&self, Shared { io, config, .. }: &mut Shared) {
        let due = match config.parcel_interval {
            Some(interval) => io.now + io.jitter(interval),
            None => self.next_thorough_look.min(io.now + io.jitter(timing::PARCEL_INTERVAL)),
        };
        io.set(Timer::Parcels, due);
    }

    /// Returns what a parcel changed, if one was opened, and the round trip to where it was found.
    pub(super) fn handle(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        input: Input<'_>,
    ) -> Option<(ParcelEffect, RoundTrip)> {
        let Shared { io, identity, .. } = shared;
        if self.standbys.holds(id) {
            let unanswered = self.standbys.handle(io, id, input)?;
            self.dials.start(io, &unanswered, timing::FURTHER_PARCELS);
            return None;
        }
        let Finished { dial, answer } =
            self.dials.handle(io, id, input, |_| ((), Step::Fetch(identity.slot())))?;
        if let Ok(Step::Refused(Refusal::NotServing)) = answer {
            self.standbys.keep(io, id, dial);
            return None;
        }
        io.close(id);
        let Ok(Step::Parcel(Some(parcel))) = answer else { return None };
        let Ok(effect) = identity.open_parcel(&parcel) else {
            io.refused(Refusal::BadProof, "a recovery parcel did not open");
            // Another manager may have posted to the same slot, and the anchor then serves both.
            io.set_no_later(Timer::Parcels, io.now + timing::FURTHER_PARCELS);
            return None;
        };
        // The other requests name the slot just emptied, and a later parcel may wait in the next.
        self.dials.close_all(io);
        shared.save_now();
        shared.heartbeat_soon();
        self.look(shared, None);
        Some((effect, dial.round_trip))
    }
}

fn addresses(Shared { config, identity, .. }: &Shared) -> Vec<Address> {
    config.anchors(identity.ever_known.iter().chain(&identity.anchors))
}
