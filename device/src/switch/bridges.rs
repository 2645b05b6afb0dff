//! The bridges' connections, from their arrival to the end of their channels.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anchor_protocol::gate::{Limits, Place, WaitingRoom};
use anchor_protocol::{DpidSet, Moment, Name, Refusal};

use super::attempt::Attempt;
use super::attempts::Failure;
use super::pool::Pool;
use super::races::{RaceResult, Races};
use crate::channel::Handover;
use crate::io::connection::Unread;
use crate::io::id::ConnectionId;
use crate::io::interface::Origin;
use crate::io::{Input, Timer};
use crate::pairs::channel_limit;
use crate::shared::Shared;
use crate::timing;

/// The bridges, with bounds on those not yet known to be one.
pub(super) struct Bridges {
    by_id: BTreeMap<ConnectionId, Bridge>,
    /// Connections for which no controller has been dialled yet.
    new: WaitingRoom<ConnectionId>,
    /// Those for which one has, and that have sent no FEATURES_REPLY.
    unnamed: WaitingRoom<ConnectionId>,
    unnamed_count: usize,
    /// By the controller that their bridges are pinned to.
    pools: BTreeMap<Option<Name>, Pool>,
}

struct Bridge {
    origin: Origin,
    pinned: Option<Name>,
    /// What it calls its local port.
    name: Option<String>,
    unread: Unread,
    stage: Stage,
    /// Among the unnamed, from when it joins its pool.
    place: Option<Place>,
    connected: Moment,
}

#[derive(Clone, Copy)]
enum Stage {
    New(Place),
    /// In its pool.
    Waiting,
    /// On this channel, since then.
    Relaying(ConnectionId, Moment),
}

impl Bridges {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            by_id: BTreeMap::new(),
            new: WaitingRoom::new(limits),
            unnamed: WaitingRoom::new(limits),
            unnamed_count: 0,
            pools: BTreeMap::new(),
        }
    }

    pub(super) fn accept(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        origin: Origin,
        pinned: Option<Name>,
    ) {
        let source = source_of(origin);
        let allowed = &shared.config.allow_from;
        let is_foreign = matches!(origin, Origin::Tcp { .. })
            && !allowed.is_empty()
            && !allowed.contains(&source);
        if is_foreign || shared.identity.device.role.dpids().is_some_and(DpidSet::is_empty) {
            let reason = if is_foreign { Refusal::ForeignSource } else { Refusal::NoOpenFlow };
            shared.io.refused(reason, format_args!("a connection from {source} was refused"));
            return shared.io.reset(id);
        }
        let (place, displaced) = self.new.enter(source, id);
        if let Some(displaced) = displaced {
            self.refuse(shared, displaced, Refusal::Overloaded);
        }
        let bridge = Bridge {
            origin,
            pinned,
            name: None,
            unread: Unread::default(),
            stage: Stage::New(place),
            place: None,
            connected: shared.io.now,
        };
        self.by_id.insert(id, bridge);
        shared.io.set_after(Timer::Connection(id), timing::BRIDGE_SPEAKS);
    }

    pub(super) fn handle(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        input: Input<'_>,
    ) {
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        match (input, bridge.stage) {
            (Input::Connected(_), _) | (_, Stage::Relaying(..)) => {}
            (Input::Closed(_), stage) => {
                if let Stage::Waiting = stage {
                    self.expect_return(id, shared.io.now);
                }
                self.close(shared, id);
            }
            (Input::Received(bytes), stage) => {
                bridge.unread.extend(&mut shared.io, id, bytes);
                match (has_first_message(bridge.unread.bytes()), stage) {
                    (Err(refusal), _) => self.refuse(shared, id, refusal),
                    (Ok(true), Stage::New(_)) => self.join_pool(shared, races, id),
                    _ => {}
                }
            }
            (Input::Timer, Stage::Waiting) => {}
            // Some switches wait for the controller's HELLO. Idle connections look the same, so
            // they may fill only half of the places, and displace nobody.
            (Input::Timer, _) if self.unnamed_count < unnamed_limit(shared) / 2 => {
                self.join_pool(shared, races, id);
            }
            (Input::Timer, _) if shared.io.now >= bridge.connected + timing::HANDSHAKE_STAGE => {
                self.refuse(shared, id, Refusal::Overloaded);
            }
            (Input::Timer, _) => {
                shared.io.set_after(Timer::Connection(id), timing::SILENT_BRIDGE_RETRY)
            }
        }
    }

    fn join_pool(&mut self, shared: &mut Shared, races: &mut Races, id: ConnectionId) {
        let limit = unnamed_limit(shared);
        self.unnamed.limits = Limits { total: limit, per_source: limit };
        let Some(source) = self.by_id.get(&id).map(|it| source_of(it.origin)) else { return };
        let (place, displaced) = self.unnamed.enter(source, id);
        if let Some(displaced) = displaced {
            self.refuse(shared, displaced, Refusal::Overloaded);
        } else {
            self.unnamed_count += 1;
        }
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        if let Stage::New(place) = bridge.stage {
            self.new.leave(place);
        }
        (bridge.stage, bridge.place) = (Stage::Waiting, Some(place));
        let pool = self.pools.entry(bridge.pinned.clone()).or_default();
        pool.join(shared, races, id, bridge.connected);
    }

    /// Gives ready channels to waiting bridges, and starts the races that are lacking.
    pub(super) fn serve(&mut self, shared: &mut Shared, races: &mut Races) {
        while let Some((id, attempt)) =
            self.pools.iter_mut().find_map(|(pinned, pool)| pool.serve(shared, races, pinned))
        {
            self.relay(shared, id, attempt);
        }
    }

    fn relay(&mut self, shared: &mut Shared, id: ConnectionId, attempt: Attempt) {
        let (channel, now) = (attempt.id, shared.io.now);
        let Some(bridge) = self.by_id.get_mut(&id) else { return };
        let Some((frames, from_peer)) = attempt.into_channel() else { return };
        let from_plain = std::mem::take(bridge.unread.bytes());
        let handover = Handover { from_peer, from_plain, ..Handover::default() };
        shared.relay(channel, id, *frames, handover, now - bridge.connected);
        bridge.stage = Stage::Relaying(channel, now);
    }

    /// A race of the pool for `pinned` is over. If it was lost, one bridge may have to go.
    pub(super) fn finished(
        &mut self,
        shared: &mut Shared,
        pinned: &Option<Name>,
        race: u64,
        result: RaceResult,
    ) {
        let Some(pool) = self.pools.get_mut(pinned) else { return };
        let unserved = pool.finished(race, result.as_ref().ok().copied());
        let Err(failure) = result else { return };
        match unserved.and_then(|id| self.close(shared, id)) {
            Some(source) => {
                report_failure(shared, format_args!("a connection from {source}"), failure)
            }
            None => report_failure(shared, "a bridge that has given up", failure),
        }
    }

    /// The bridge has sent a FEATURES_REPLY, or has gone.
    pub(super) fn leave_unnamed(&mut self, id: ConnectionId) {
        if let Some(place) = self.by_id.get_mut(&id).and_then(|bridge| bridge.place.take()) {
            self.unnamed_count -= usize::from(self.unnamed.leave(place).is_some());
        }
    }

    pub(super) fn set_name(&mut self, id: ConnectionId, name: &str) {
        self.by_id.entry(id).and_modify(|bridge| bridge.name = Some(name.into()));
    }

    /// The bridge, as an operator would look for it.
    pub(super) fn describe(&self, id: ConnectionId) -> Option<String> {
        let bridge = self.by_id.get(&id)?;
        let name = bridge.name.as_deref().unwrap_or("a bridge");
        Some(match bridge.origin {
            Origin::Tcp { peer, .. } => format!("{name} at {peer}"),
            Origin::Unix => format!("{name} on the Unix socket"),
        })
    }

    pub(super) fn relayed_for(&self, id: ConnectionId, now: Moment) -> Duration {
        match self.by_id.get(&id).map(|bridge| bridge.stage) {
            Some(Stage::Relaying(_, since)) => now - since,
            _ => Duration::ZERO,
        }
    }

    /// Call it before [`Self::remove`].
    pub(super) fn expect_return(&mut self, id: ConnectionId, now: Moment) {
        if let Some(pool) = self.by_id.get(&id).and_then(|it| self.pools.get_mut(&it.pinned)) {
            pool.expect_return(now);
        }
    }

    /// Forgets a bridge whose connection is closed, and returns where it came from.
    pub(super) fn remove(&mut self, id: ConnectionId) -> Option<IpAddr> {
        self.leave_unnamed(id);
        let bridge = self.by_id.remove(&id)?;
        if let Stage::New(place) = bridge.stage {
            self.new.leave(place);
        }
        self.pools.entry(bridge.pinned).and_modify(|pool| pool.leave(id));
        Some(source_of(bridge.origin))
    }

    fn close(&mut self, shared: &mut Shared, id: ConnectionId) -> Option<IpAddr> {
        shared.io.close(id);
        self.remove(id)
    }

    fn refuse(&mut self, shared: &mut Shared, id: ConnectionId, reason: Refusal) {
        if let Some(Stage::Relaying(channel, _)) = self.by_id.get(&id).map(|bridge| bridge.stage) {
            shared.withdraw(channel, reason);
        } else if let Some(source) = self.close(shared, id) {
            shared.io.refused(reason, format_args!("a connection from {source} was refused"));
        }
    }
}

pub(super) fn report_failure(
    shared: &mut Shared,
    bridge: impl std::fmt::Display,
    failure: Failure,
) {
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
