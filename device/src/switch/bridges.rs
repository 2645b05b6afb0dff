//! The bridges' connections, from their arrival to the end of their channels.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anchor_protocol::gate::{Limits, Place, WaitingRoom};
use anchor_protocol::{DpidSet, Moment, Name, Refusal};

use super::attempt::Attempt;
use super::races::{Failure, Races, Waiter};
use crate::channel::Handover;
use crate::io::connection::Unread;
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Origin};
use crate::io::{Input, Timer};
use crate::pairs::channel_limit;
use crate::shared::Shared;
use crate::timing;

/// A bridge that gives up this often in a row is in step with our handshakes.
const IN_STEP: u32 = 3;

/// The bridges, with bounds on those not yet known to be one.
pub struct Bridges {
    by_id: BTreeMap<ConnectionId, Bridge>,
    /// Connections for which no controller has been dialled yet.
    new: WaitingRoom<ConnectionId>,
    /// Those for which one has, and that have sent no FEATURES_REPLY.
    unnamed: WaitingRoom<ConnectionId>,
    unnamed_count: usize,
    /// How many have given up after a slow handshake, since one last got through.
    given_up: u32,
}

struct Bridge {
    origin: Origin,
    pinned: Option<Name>,
    /// What it calls its local port.
    name: Option<String>,
    unread: Unread,
    stage: Stage,
    /// When its stage began.
    since: Moment,
}

#[derive(Clone, Copy)]
enum Stage {
    New(Place),
    Racing {
        race: u64,
        place: Place,
    },
    /// It has a place until it is named. `waited` is how long the channel took.
    Relaying {
        channel: ConnectionId,
        place: Option<Place>,
        waited: Duration,
    },
}

impl Bridges {
    pub fn new(limits: Limits) -> Self {
        Self {
            by_id: BTreeMap::new(),
            new: WaitingRoom::new(limits),
            unnamed: WaitingRoom::new(limits),
            unnamed_count: 0,
            given_up: 0,
        }
    }

    pub fn accept(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        origin: Origin,
        pinned: Option<Name>,
    ) {
        let source = source_of(origin);
        let allowed = &shared.config.allow_from;
        if matches!(origin, Origin::Tcp { .. }) && !allowed.is_empty() && !allowed.contains(&source)
        {
            let what = format_args!("a connection from {source} was refused");
            shared.io.refused(Refusal::ForeignSource, what);
            return shared.io.act(Action::Reset(id));
        }
        if shared.identity.device.role.dpids().is_some_and(DpidSet::is_empty) {
            let what = format_args!("a connection from {source} was refused");
            shared.io.refused(Refusal::NoOpenFlow, what);
            return shared.io.reset(id);
        }
        let (place, displaced) = self.new.enter(source, id);
        if let Some(displaced) = displaced {
            self.refuse(shared, races, displaced, Refusal::Overloaded);
        }
        let stage = Stage::New(place);
        let bridge = Bridge {
            origin,
            pinned,
            name: None,
            unread: Unread::default(),
            stage,
            since: shared.io.now,
        };
        self.by_id.insert(id, bridge);
        shared.io.set_after(Timer::Connection(id), timing::BRIDGE_SPEAKS);
    }

    pub fn handle(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        input: Input<'_>,
    ) {
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        match (input, bridge.stage) {
            (Input::Connected(_), _) | (_, Stage::Relaying { .. }) => {}
            (Input::Closed(_), _) => drop(self.close(shared, races, id)),
            (Input::Received(bytes), stage) => {
                bridge.unread.extend(&mut shared.io, id, bytes);
                match (has_first_message(bridge.unread.bytes()), stage) {
                    (Err(refusal), _) => self.refuse(shared, races, id, refusal),
                    (Ok(true), Stage::New(_)) => self.start_race(shared, races, id),
                    _ => {}
                }
            }
            (Input::Timer, Stage::Racing { .. }) => {}
            // Some switches wait for the controller's HELLO. Idle connections look the same, so
            // they may fill only half of the places, and displace nobody.
            (Input::Timer, _) if self.unnamed_count < unnamed_limit(shared) / 2 => {
                self.start_race(shared, races, id);
            }
            (Input::Timer, _) if shared.io.now >= bridge.since + timing::HANDSHAKE_STAGE => {
                self.refuse(shared, races, id, Refusal::Overloaded);
            }
            (Input::Timer, _) => {
                shared.io.set_after(Timer::Connection(id), timing::SILENT_BRIDGE_RETRY)
            }
        }
    }

    fn start_race(&mut self, shared: &mut Shared, races: &mut Races, id: ConnectionId) {
        let limit = unnamed_limit(shared);
        self.unnamed.limits = Limits { total: limit, per_source: limit };
        let Some(source) = self.by_id.get(&id).map(|it| source_of(it.origin)) else { return };
        let (place, displaced) = self.unnamed.enter(source, id);
        if let Some(displaced) = displaced {
            self.refuse(shared, races, displaced, Refusal::Overloaded);
        } else {
            self.unnamed_count += 1;
        }
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        if let Stage::New(place) = bridge.stage {
            self.new.leave(place);
        }
        let race = races.start_for_bridge(shared, id, bridge.pinned.clone());
        bridge.stage = Stage::Racing { race, place };
        bridge.since = shared.io.now;
    }

    /// Joins a bridge to the attempt that has won its race.
    pub fn relay(&mut self, shared: &mut Shared, id: ConnectionId, attempt: Attempt) {
        let channel = attempt.id;
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        let (Stage::Racing { place, .. }, Some((frames, from_peer))) =
            (bridge.stage, attempt.into_channel())
        else {
            return;
        };
        let waited = shared.io.now - bridge.since;
        let from_plain = std::mem::take(bridge.unread.bytes());
        shared.relay(
            channel,
            id,
            *frames,
            Handover { from_peer, from_plain, ..Handover::default() },
            waited,
        );
        bridge.stage = Stage::Relaying { channel, place: Some(place), waited };
        bridge.since = shared.io.now;
    }

    /// Closes a bridge whose race has been lost.
    pub fn fail(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        failure: Failure,
    ) {
        if let Some(source) = self.close(shared, races, id) {
            report_failure(shared, format_args!("a connection from {source}"), failure);
        }
    }

    /// The bridge has sent a FEATURES_REPLY.
    pub fn claimed(&mut self, id: ConnectionId) {
        self.given_up = 0;
        if let Some(Bridge { stage: Stage::Relaying { place, .. }, .. }) = self.by_id.get_mut(&id)
            && let Some(place) = place.take()
        {
            self.leave_unnamed(place);
        }
    }

    pub fn set_name(&mut self, id: ConnectionId, name: &str) {
        self.by_id.entry(id).and_modify(|bridge| bridge.name = Some(name.into()));
    }

    /// The bridge, as an operator would look for it.
    pub fn describe(&self, id: ConnectionId) -> Option<String> {
        let bridge = self.by_id.get(&id)?;
        let name = bridge.name.as_deref().unwrap_or("a bridge");
        Some(match bridge.origin {
            Origin::Tcp { peer, .. } => format!("{name} at {peer}"),
            Origin::Unix => format!("{name} on the Unix socket"),
        })
    }

    pub fn relayed_for(&self, id: ConnectionId, now: Moment) -> Duration {
        self.by_id.get(&id).map_or(Duration::ZERO, |bridge| now - bridge.since)
    }

    /// The bridge has left with nothing done, and will be back. If a handshake is slow, the next is
    /// made before then: its time may have gone on ours, and it must not take another bridge's spare.
    pub fn prepare_next(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        round_trip: Duration,
    ) {
        if let Some(Bridge { stage: Stage::Relaying { waited, .. }, pinned, .. }) =
            self.by_id.get(&id)
            && round_trip.max(*waited) >= timing::SLOW_HANDSHAKE
        {
            self.given_up = self.given_up.saturating_add(1);
            // A handshake can end just too late for each of a bridge's attempts in turn. A second
            // one breaks that rhythm, since it is ready and waiting for the attempt after.
            if self.given_up >= IN_STEP && !races.has_any_for(pinned) {
                races.start(shared, Waiter::NextBridge, pinned.clone());
            }
            races.start(shared, Waiter::NextBridge, pinned.clone());
        }
    }

    /// Forgets a bridge whose connection is closed, and returns where it came from.
    pub fn remove(&mut self, races: &mut Races, id: ConnectionId) -> Option<IpAddr> {
        let bridge = self.by_id.remove(&id)?;
        match bridge.stage {
            Stage::New(place) => drop(self.new.leave(place)),
            Stage::Racing { race, place } => {
                races.leave(race);
                self.leave_unnamed(place);
            }
            Stage::Relaying { place, .. } => {
                place.into_iter().for_each(|it| self.leave_unnamed(it))
            }
        }
        Some(source_of(bridge.origin))
    }

    fn leave_unnamed(&mut self, place: Place) {
        self.unnamed_count -= usize::from(self.unnamed.leave(place).is_some());
    }

    fn close(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
    ) -> Option<IpAddr> {
        shared.io.close(id);
        self.remove(races, id)
    }

    fn refuse(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        reason: Refusal,
    ) {
        if let Some(Stage::Relaying { channel, .. }) =
            self.by_id.get(&id).map(|bridge| bridge.stage)
        {
            shared.withdraw(channel, reason);
        } else if let Some(source) = self.close(shared, races, id) {
            shared.io.refused(reason, format_args!("a connection from {source} was refused"));
        }
    }
}

pub fn report_failure(shared: &mut Shared, bridge: impl std::fmt::Display, failure: Failure) {
    let to = failure.controller.map(|name| format!(" to {name}")).unwrap_or_default();
    shared.io.refused(failure.fault, format_args!("{bridge} has no channel{to}"));
}

/// Half of what a controller allows this switch, so that named channels always fit beside them.
fn unnamed_limit(shared: &Shared) -> usize {
    shared.identity.device.role.dpids().map_or(0, channel_limit) / 2
}

/// Whether `bytes` start with a whole OpenFlow message, or else what they are.
fn has_first_message(bytes: &[u8]) -> Result<bool, Refusal> {
    match (bytes, anchor_openflow::split(bytes)) {
        ([0x16, 3, ..], _) => Err(Refusal::Tls),
        ([b'A', b'N', b'C', b'R', ..], _) => Err(Refusal::WrongService),
        (_, Err(_)) => Err(Refusal::BadOpenFlow),
        (_, Ok(message)) => Ok(message.is_some()),
    }
}

/// A Unix socket's peer counts as loopback.
fn source_of(origin: Origin) -> IpAddr {
    match origin {
        Origin::Tcp { peer, .. } => peer.ip(),
        Origin::Unix => Ipv4Addr::LOCALHOST.into(),
    }
}
