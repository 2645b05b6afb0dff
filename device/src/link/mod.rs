//! Keeping a link to whichever anchor serves.

pub(crate) mod finder;
mod live;
mod parcels;
mod standbys;

use anchor_protocol::device_link::{Question, ToAnchor};
use anchor_protocol::handshake::service;
use anchor_protocol::identity::ParcelEffect;
use anchor_protocol::link::MAX_TO_DEVICE;
use anchor_protocol::{Address, Features, Kind, Refusal};

use self::finder::{Finder, Found};
use self::live::LiveLink;
use self::parcels::Parcels;
use crate::io::id::{ConnectionId, Purpose};
use crate::io::{Fault, Input, Timer};
use crate::shared::{Asker, Memo, Shared};
use crate::timing::{self, Backoff};

const MAX_UNTOLD: usize = 32;

/// A device's side of its link, whether there is one now or not.
pub(crate) struct Link {
    finder: Finder,
    live: Option<LiveLink>,
    parcels: Parcels,
    untold: Vec<ToAnchor>,
    /// A parcel has brought a new key, and the link waits in case a later one replaces it.
    awaits_parcels: bool,
}

impl Link {
    pub(crate) fn start(shared: &mut Shared) -> Self {
        let mut link = Self {
            finder: Finder::new(
                Purpose::Link,
                service::DEVICE,
                shared.config.features,
                MAX_TO_DEVICE,
            ),
            live: None,
            parcels: Parcels::start(shared),
            untold: Vec::new(),
            awaits_parcels: false,
        };
        link.search(shared);
        link
    }

    pub(crate) fn ask(&mut self, shared: &mut Shared, asker: Asker, question: Question) {
        match self.live.as_mut().filter(|_| shared.is_linked) {
            Some(live) => live.ask(shared, asker, question),
            None => shared.post(Memo::Answer(asker, Err(Refusal::NoLink))),
        }
    }

    /// For reports. A few wait for a link, and the rest are lost.
    pub(crate) fn tell(&mut self, shared: &mut Shared, message: ToAnchor) {
        match self.live.as_mut().filter(|_| shared.is_linked) {
            Some(live) => live.send(&mut shared.io, &message),
            None if self.untold.len() < MAX_UNTOLD => self.untold.push(message),
            None => {}
        }
    }

    /// A write has ended, for which an acknowledgement may have been waiting.
    pub(crate) fn saved(&mut self, shared: &mut Shared) {
        if let Some(live) = &mut self.live {
            live.acknowledge(shared);
        }
    }

    pub(crate) fn handle(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        match id.purpose {
            Purpose::Parcel => self.handle_parcel(shared, id, input),
            _ => self.handle_link(shared, id, input),
        }
        if shared.kind == Kind::Switch && shared.is_linked && !self.is_calm(shared) {
            let due = shared.last_heartbeat + timing::SWITCH_HEARTBEAT;
            shared.io.set_no_later(Timer::Heartbeat, due);
        }
    }

    /// Whether this device would hear of a change without asking: the anchor sends news, and each
    /// other anchor is a standby that would close its connection to take over.
    fn is_calm(&self, shared: &Shared) -> bool {
        let live = self.live.as_ref().filter(|it| it.parcel_waits.is_some());
        let (Some(live), None) = (live, shared.config.parcel_interval) else { return false };
        shared.config.extra_anchors.iter().chain(&shared.identity.anchors).all(|address| {
            *address == live.address || self.parcels.standbys.iter().any(|it| it.1 == address)
        })
    }

    fn handle_link(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        let Some(live) = self.live.as_mut().filter(|live| live.id == id) else {
            let Shared { io, identity, .. } = shared;
            let found =
                self.finder.handle(io, id, input, identity.device.handle, &mut identity.link);
            return self.take_result(shared, found);
        };
        let parcel_waited = live.parcel_waits == Some(true);
        if let Err(fault) = live.handle(shared, input) {
            return self.lose_live(shared, fault);
        }
        if shared.is_linked {
            self.untold.drain(..).for_each(|report| live.send(&mut shared.io, &report));
        }
        // The link is kept during a search, so an anchor that is only slow loses nothing.
        match (live.is_stalled(shared.io.now), self.finder.is_searching()) {
            (true, false) => {
                let mut others = shared.anchors();
                others.retain(|address| *address != live.address);
                self.finder.search(&mut shared.io, others);
            }
            (false, true) => self.finder.stop(&mut shared.io),
            _ => {}
        }
        let is_parcel_new = !parcel_waited && live.parcel_waits == Some(true);
        if is_parcel_new || live.has_reply() && !self.parcels.has_looked {
            self.look(shared);
        }
    }

    fn look(&mut self, shared: &mut Shared) {
        let is_watched =
            |it: &&LiveLink| it.parcel_waits == Some(false) && !it.is_stalled(shared.io.now);
        let watched = self.live.as_ref().filter(is_watched).map(|it| (it.id, &it.address));
        self.parcels.look(shared, watched);
    }

    pub(crate) fn timer(&mut self, shared: &mut Shared, timer: Timer) {
        match timer {
            Timer::NextAnchor => {
                let found = self.finder.next_anchor(&mut shared.io);
                self.take_result(shared, found);
            }
            Timer::Parcels => self.look(shared),
            Timer::FurtherParcels => self.search(shared),
            _ => {
                let is_calm = self.is_calm(shared);
                if let Some(live) = self.live.as_mut().filter(|_| shared.is_linked) {
                    live.send_heartbeat(shared, is_calm);
                }
            }
        }
    }

    fn search(&mut self, shared: &mut Shared) {
        self.awaits_parcels = false;
        shared.io.cancel(Timer::FurtherParcels);
        let anchors = shared.anchors();
        self.finder.search(&mut shared.io, anchors);
    }

    fn take_result(&mut self, shared: &mut Shared, found: Option<Found>) {
        match found {
            None => {}
            Some(Found::Anchor(proved)) => {
                shared.save_now();
                shared.note_exchange(None, proved.features.contains(Features::EXCHANGE));
                // Two links at once would look to the anchor like a copy of this device.
                self.close_live(shared);
                let live = LiveLink::new(*proved, shared.io.now);
                live.watch(&mut shared.io);
                self.live = Some(live);
            }
            Some(Found::Nothing(failures)) => {
                let is_down = |(_, fault): &(Address, Fault)| fault.reason == Refusal::Unreachable;
                if failures.len() >= shared.anchors().len() && failures.iter().all(is_down) {
                    // No ruling and no parcel is on its way.
                    shared.start_accepting();
                }
                // An anchor that is only slow has no use for more calls.
                if !failures.is_empty() {
                    self.look(shared);
                }
                for (address, fault) in failures {
                    shared
                        .io
                        .refused(fault, format_args!("cannot link to the anchor at {address}"));
                }
            }
        }
    }

    fn lose_live(&mut self, shared: &mut Shared, fault: Fault) {
        let was_linked = shared.is_linked;
        let Some(address) = self.close_live(shared) else { return };
        if was_linked {
            tracing::warn!(
                reason = fault.reason.label(),
                cause = fault.cause,
                "lost the link to {address}; channels are not affected"
            );
        } else {
            shared.io.refused(fault, format_args!("cannot link to the anchor at {address}"));
        }
        let mut anchors = shared.anchors();
        anchors.sort_by_key(|anchor| *anchor == address);
        self.finder.search_later(&mut shared.io, anchors);
    }

    fn close_live(&mut self, shared: &mut Shared) -> Option<Address> {
        let live = self.live.take()?;
        if shared.io.now >= live.started + timing::STEADY_LINK {
            self.finder.backoff = Backoff::default();
        }
        Some(live.close(shared))
    }

    fn handle_parcel(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        match self.parcels.handle(shared, id, input) {
            Some((ParcelEffect::NewGeneration, round_trip)) => {
                tracing::warn!(
                    "opened a recovery parcel: this device has a new link key, and drops every older association"
                );
                self.finder.stop(&mut shared.io);
                self.close_live(shared);
                shared.end_all_pairs(Refusal::Recovered);
                self.finder.backoff = Backoff::default();
                self.awaits_parcels = true;
                shared
                    .io
                    .set_after(Timer::FurtherParcels, round_trip.stall(timing::FURTHER_PARCELS));
            }
            _ if self.awaits_parcels && !self.parcels.is_looking() => self.search(shared),
            _ => {}
        }
    }
}
