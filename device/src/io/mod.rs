//! What stands in for sockets, the clock and the system's randomness: names for connections, a
//! queue of actions, and timers.

pub(crate) mod config;
pub(crate) mod connection;
pub(crate) mod id;
pub(crate) mod interface;
pub(crate) mod store;
pub mod stored;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Moment, Refusal};

use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Report, Target};
use crate::io::stored::Uptime;

/// The time of an event, on each clock.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For every wait and lease.
    pub moment: Moment,
    /// For what has passed since an earlier boot, and to show a skew.
    pub unix_ms: u64,
    /// For what has passed since an earlier run in this boot. `None` if the host names no boot.
    pub uptime: Option<Uptime>,
}

/// Where a device gets its randomness.
pub trait Randomness: Send + Sync {
    /// A generator for one handshake.
    fn generator(&self) -> Prg;
    /// Mixes in bytes from the anchor, which can only add to what is there.
    fn mix(&self, entropy: &Key);
}

/// What a timer is for. Setting one again moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Connection(ConnectionId),
    NextAnchor,
    Heartbeat,
    Parcels,
    FurtherParcels,
    FirstRulings,
    PrepareExchange,
    Save,
    Lease(EnrolmentId),
    Renewal(EnrolmentId),
    Race(u64),
    Bridges,
    Controls,
}

/// What has happened to a connection.
#[derive(Debug)]
pub(crate) enum Input<'a> {
    Connected(Option<std::net::SocketAddr>),
    Received(&'a [u8]),
    Closed(Option<String>),
    /// Its timer has fired.
    Timer,
}

/// A refusal, with the system's own error if one caused it.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub reason: Refusal,
    pub cause: Option<String>,
}

impl From<Refusal> for Fault {
    fn from(reason: Refusal) -> Self {
        Self { reason, cause: None }
    }
}

impl Fault {
    /// The end of a connection that had been made, or else of its dial.
    pub(crate) fn closed(was_connected: bool, cause: Option<String>) -> Self {
        Self { reason: if was_connected { Refusal::Cut } else { Refusal::Unreachable }, cause }
    }
}

/// The present event's time, and everything that the device has decided to do about it.
pub(crate) struct Io {
    pub now: Moment,
    pub unix_ms: u64,
    pub uptime: Option<Uptime>,
    pub randomness: Arc<dyn Randomness>,
    pub actions: VecDeque<Action>,
    jitter: Prg,
    deadlines: BTreeMap<Timer, Moment>,
    by_deadline: BTreeSet<(Moment, Timer)>,
    next_number: u64,
}

impl Io {
    pub(crate) fn new(randomness: Arc<dyn Randomness>, now: Now) -> Self {
        Self {
            now: now.moment,
            unix_ms: now.unix_ms,
            uptime: now.uptime,
            jitter: randomness.generator(),
            randomness,
            actions: VecDeque::new(),
            deadlines: BTreeMap::new(),
            by_deadline: BTreeSet::new(),
            next_number: 0,
        }
    }

    pub(crate) fn set_time(&mut self, now: Now) {
        self.now = self.now.max(now.moment);
        self.unix_ms = now.unix_ms;
        self.uptime = now.uptime;
    }

    pub(crate) fn prg(&self) -> Prg {
        self.randomness.generator()
    }

    /// A share from 0 to 1.
    pub(crate) fn share(&mut self) -> f64 {
        let [byte] = self.jitter.bytes();
        f64::from(byte) / 255.0
    }

    /// Between half of `duration` and all of it, so that devices do not act in step.
    pub(crate) fn jitter(&mut self, duration: Duration) -> Duration {
        duration.mul_f64(0.5 + self.share() / 2.0)
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number
    }

    pub(crate) fn new_connection(&mut self, purpose: Purpose) -> ConnectionId {
        ConnectionId { number: self.next_number(), purpose }
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(crate) fn dial(&mut self, id: ConnectionId, target: Target) {
        self.act(Action::Dial(id, target));
    }

    pub(crate) fn send_steps(&mut self, id: ConnectionId, steps: &[Step]) {
        self.act(Action::Send(id, steps.iter().flat_map(Step::to_bytes).collect()));
    }

    pub(crate) fn close(&mut self, id: ConnectionId) {
        self.cancel(Timer::Connection(id));
        self.act(Action::Close(id));
    }

    /// Closes a local connection that has no stream, so that its program sees an error.
    pub(crate) fn reset(&mut self, id: ConnectionId) {
        self.cancel(Timer::Connection(id));
        self.act(Action::Reset(id));
    }

    pub(crate) fn report(&mut self, report: Report) {
        self.act(Action::Report(report));
    }

    pub(crate) fn refused(&mut self, fault: impl Into<Fault>, what: impl Display) {
        let Fault { reason, cause } = fault.into();
        let what = match cause {
            Some(cause) => format!("{what} ({cause})"),
            None => what.to_string(),
        };
        self.report(Report::Refused(reason, what));
    }

    pub(crate) fn set(&mut self, timer: Timer, deadline: Moment) {
        self.cancel(timer);
        self.deadlines.insert(timer, deadline);
        self.by_deadline.insert((deadline, timer));
    }

    pub(crate) fn set_after(&mut self, timer: Timer, wait: Duration) {
        self.set(timer, self.now + wait);
    }

    /// Sets the timer, unless it is due sooner already.
    pub(crate) fn set_no_later(&mut self, timer: Timer, deadline: Moment) {
        if self.deadlines.get(&timer).is_none_or(|&set| deadline < set) {
            self.set(timer, deadline);
        }
    }

    pub(crate) fn cancel(&mut self, timer: Timer) {
        if let Some(deadline) = self.deadlines.remove(&timer) {
            self.by_deadline.remove(&(deadline, timer));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.by_deadline.first().map(|&(deadline, _)| deadline)
    }

    pub(crate) fn timer_count(&self) -> usize {
        self.deadlines.len()
    }

    /// Takes the earliest timer that is due.
    pub(crate) fn next_due(&mut self) -> Option<Timer> {
        let &(_, timer) = self.by_deadline.first().filter(|(deadline, _)| *deadline <= self.now)?;
        self.cancel(timer);
        Some(timer)
    }
}
