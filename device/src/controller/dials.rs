//! Dialling the controller itself, or a service's server, for channels that have proved their association.
//!
//! The controller's health is judged by these dials alone, since a probe would be a connection
//! that no switch had earned.

use std::collections::BTreeMap;

use anchor_protocol::{EnrolmentId, Moment};

use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::Target;
use crate::io::{Io, Timer};
use crate::shared::Shared;
use crate::timing;

/// Connections that the controller may not have accepted yet. POX listens with a backlog of 16.
const MAX_DIALS: usize = 12;

/// The channels that wait for a connection to one program. Switches take turns, so that one
/// with many channels delays no other by more than a dial.
#[derive(Default)]
pub(super) struct Dials {
    /// By turn. A switch has at most one channel in each.
    queue: BTreeMap<(u64, ConnectionId), Target>,
    /// The last turn that each switch has taken, since the queue was last empty.
    last_turns: BTreeMap<EnrolmentId, u64>,
    turn: u64,
    /// The channel behind each plain connection that holds a place.
    places: BTreeMap<ConnectionId, ConnectionId>,
}

impl Dials {
    /// Returns the channel's turn, with which it can leave the queue.
    pub(super) fn push(
        &mut self,
        io: &mut Io,
        channel: ConnectionId,
        switch: EnrolmentId,
        target: Target,
    ) -> u64 {
        if self.queue.is_empty() {
            self.last_turns.clear();
        }
        let last = self.last_turns.entry(switch).or_default();
        let turn = self.turn.max(*last) + 1;
        *last = turn;
        self.queue.insert((turn, channel), target);
        self.dial_next(io);
        turn
    }

    /// Gives up a channel's place in the queue, or its dial.
    pub(super) fn abandon(&mut self, io: &mut Io, channel: ConnectionId, turn: u64) {
        self.queue.remove(&(turn, channel));
        if let Some((&plain, _)) = self.places.iter().find(|(_, own)| **own == channel) {
            io.close(plain);
            self.release(io, plain);
        }
    }

    pub(super) fn channel_of(&self, plain: ConnectionId) -> Option<ConnectionId> {
        self.places.get(&plain).copied()
    }

    /// The controller has accepted this connection, or it is gone.
    pub(super) fn release(&mut self, io: &mut Io, plain: ConnectionId) {
        if self.places.remove(&plain).is_some() {
            io.cancel(Timer::Connection(plain));
            self.dial_next(io);
        }
    }

    fn dial_next(&mut self, io: &mut Io) {
        while self.places.len() < MAX_DIALS
            && let Some(((turn, channel), target)) = self.queue.pop_first()
        {
            self.turn = turn;
            let purpose =
                if target == Target::Controller { Purpose::Plain } else { Purpose::Stream };
            let plain = io.new_connection(purpose);
            self.places.insert(plain, channel);
            io.dial(plain, target);
            io.set_after(Timer::Connection(plain), timing::CONTROLLER_STALL);
        }
    }
}

/// Notes how a dial went, for the heartbeats.
pub(super) fn note_health(shared: &mut Shared, is_up: bool) {
    let now = shared.io.now;
    if is_up != (now >= shared.down_until) {
        shared.heartbeat_soon();
    }
    shared.down_until = if is_up { Moment::ZERO } else { now + timing::CONTROLLER_DOWN };
}
