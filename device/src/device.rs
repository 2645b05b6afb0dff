//! The machine as its driver sees it.

use std::sync::Arc;

use anchor_protocol::device_link::{Candidate, Datapath};
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::services::StreamCount;
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Moment, Name, Party, Refusal, Service};

use crate::channel::{Claim, Verdict};
use crate::io::config::Config;
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Event, Origin, Reach, Report, Request, RequestId, Status};
use crate::io::stored::StoredAssociations;
use crate::io::{Input, Io, Now, Randomness, Timer};
use crate::join::Join;
use crate::pairs::Pair;
use crate::running::Running;
use crate::shared::Shared;

/// One sidecar, of a switch or of a controller.
///
/// # How to drive it
///
/// 1. Make it with [`Self::start`] from what is stored, or with [`Self::join`] from a token.
/// 2. Tell it what happens: a listener's new connection by [`Self::accept`] or [`Self::reach`], a
///    channel's FEATURES_REPLY by [`Self::claim`], an operator's question by [`Self::request`], and
///    all else by [`Self::handle`]. It closes connections that come before [`Report::Accepting`].
/// 3. After each of those calls, the first included, carry out every action from
///    [`Self::poll_action`], in order. Then set a timer for [`Self::deadline`], which may have moved.
/// 4. To stop, send [`Event::Stop`], and go on until [`Report::Stopped`].
///
/// The device waits for an answer to these, and each must get one:
///
/// | After | Send |
/// |---|---|
/// | [`Action::Dial`] | [`Event::Connected`] or [`Event::Closed`], unless the device closes it first |
/// | a connection is made or accepted | [`Event::Received`] as bytes come, and [`Event::Closed`] at its end |
/// | [`Action::Save`] | [`Event::Saved`], whether or not the write succeeded |
/// | [`Action::Relay`] | [`Event::Channel`] for the news of that [`crate::Channel`], the last being its end |
/// | the deadline | [`Event::Timer`] |
///
/// No call blocks. Those that take `&self` only look, and leave nothing to carry out.
pub struct Device(Phase);

enum Phase {
    Joining(Box<Join>),
    Running(Box<Running>),
}

impl Device {
    /// A device that has joined before, with what it stored.
    pub fn start(
        config: Config,
        identity: Identity,
        associations: Option<StoredAssociations>,
        randomness: Arc<dyn Randomness>,
        now: Now,
    ) -> Self {
        let io = Io::new(randomness, now);
        Self(Phase::Running(Running::start(io, config, identity, associations).into()))
    }

    /// A device that must first claim `token`. `state` is what it stored, which may be a claim.
    pub fn join(
        config: Config,
        token: Token,
        state: DeviceState,
        randomness: Arc<dyn Randomness>,
        now: Now,
    ) -> Self {
        Self(Phase::Joining(Join::start(Io::new(randomness, now), config, token, state).into()))
    }

    /// Takes a connection from a listener: a bridge's at a switch, and a switch's sidecar's at a
    /// controller. A bridge that is `pinned` gets that controller or none.
    pub fn accept(&mut self, origin: Origin, pinned: Option<Name>, now: Now) -> ConnectionId {
        self.step(now, |phase| match phase {
            Phase::Running(running) => running.accept(origin, pinned),
            Phase::Joining(join) => {
                let id = join.io.new_connection(Purpose::Plain);
                join.io.close(id);
                id
            }
        })
    }

    /// Takes a client's connection from the listener for `reach`.
    pub fn reach(&mut self, reach: Reach, now: Now) -> ConnectionId {
        self.step(now, |phase| {
            let id = phase.io().new_connection(Purpose::Stream);
            match phase {
                Phase::Running(running) => running.reach(id, reach),
                Phase::Joining(join) => join.io.reset(id),
            }
            id
        })
    }

    pub fn handle(&mut self, event: Event<'_>, now: Now) {
        self.step(now, |phase| match (event, &mut *phase) {
            (Event::Timer, _) => phase.fire_timers(),
            (Event::Connected(id, local), _) => phase.connection(id, Input::Connected(local)),
            (Event::Received(id, bytes), _) => phase.connection(id, Input::Received(bytes)),
            (Event::Closed(id, cause), _) => phase.connection(id, Input::Closed(cause)),
            (Event::Saved(outcome), Phase::Running(running)) => running.saved(outcome),
            (Event::Channel(id, event), Phase::Running(running)) => {
                running.channel_event(id, event)
            }
            (Event::Stop, Phase::Running(running)) => running.stop(),
            (Event::Saved(outcome), Phase::Joining(join)) => {
                if let Some(identity) = join.saved(outcome) {
                    // The join is dropped with its token, and its queue of actions lives on.
                    let spare = Io::new(join.io.randomness.clone(), now);
                    let io = std::mem::replace(&mut join.io, spare);
                    let running = Running::start(io, join.config.clone(), identity, None);
                    *phase = Phase::Running(running.into());
                }
            }
            (Event::Channel(..), Phase::Joining(_)) => {}
            (Event::Stop, Phase::Joining(join)) => join.io.report(Report::Stopped),
        });
    }

    /// Judges a FEATURES_REPLY on behalf of a channel: see [`crate::channel::Host::claim`].
    pub fn claim(
        &mut self,
        channel: ConnectionId,
        claim: Claim,
        now: Now,
    ) -> Result<Verdict, Refusal> {
        self.step(now, |phase| match phase {
            Phase::Running(running) => running.claim(channel, claim),
            Phase::Joining(_) => Err(Refusal::Cut),
        })
    }

    /// The outcome comes as a [`Report::Answered`].
    pub fn request(&mut self, request: Request, now: Now) -> RequestId {
        self.step(now, |phase| {
            let id = RequestId(phase.io().next_number());
            match phase {
                Phase::Running(running) => running.request(id, request),
                Phase::Joining(join) => join.io.report(Report::Answered(id, Err(Refusal::NoLink))),
            }
            id
        })
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.0.io().actions.pop_front()
    }

    /// When to send the next [`Event::Timer`]. It may have passed already.
    pub fn deadline(&self) -> Option<Moment> {
        match &self.0 {
            Phase::Joining(join) => join.io.deadline(),
            Phase::Running(running) => running.shared.io.deadline(),
        }
    }

    /// How many timers are set, for a test that looks for leaks.
    pub fn timer_count(&self) -> usize {
        match &self.0 {
            Phase::Joining(join) => join.io.timer_count(),
            Phase::Running(running) => running.shared.io.timer_count(),
        }
    }

    /// `None` until the device has joined, like the other views below.
    pub fn status(&self, now: Moment) -> Option<Status> {
        self.shared().map(|shared| shared.status(now))
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.shared().map(|shared| &shared.identity)
    }

    /// Where it looks for the anchor.
    pub fn anchors(&self) -> Vec<Address> {
        self.shared().map(Shared::anchors).unwrap_or_default()
    }

    pub fn pairs(&self) -> impl Iterator<Item = &Pair> {
        self.shared().into_iter().flat_map(|shared| shared.pairs.iter())
    }

    /// The controllers of a switch, the best first.
    pub fn controllers(&self) -> &[Candidate] {
        self.shared().map_or(&[], |shared| &shared.controllers)
    }

    /// The datapaths of a switch that have a channel.
    pub fn datapaths(&self) -> impl Iterator<Item = Datapath> {
        self.shared().into_iter().flat_map(Shared::datapaths)
    }

    /// The open streams of named services.
    pub fn streams(&self) -> Vec<StreamCount> {
        self.shared().map(Shared::streams).unwrap_or_default()
    }

    /// The peers that a client of `reach` could be given now, as far as this device knows.
    pub fn providers(&self, reach: &Reach) -> Vec<Party> {
        match &self.0 {
            Phase::Joining(_) => Vec::new(),
            Phase::Running(running) => running.providers(reach),
        }
    }

    /// The peers with which it has a control connection.
    pub fn control_peers(&self) -> impl Iterator<Item = &Party> {
        let records = self.shared().into_iter().flat_map(|shared| shared.channels.values());
        records.filter(|record| record.service == Service::Control).map(|record| &record.peer)
    }

    fn shared(&self) -> Option<&Shared> {
        match &self.0 {
            Phase::Joining(_) => None,
            Phase::Running(running) => Some(&running.shared),
        }
    }

    fn step<T>(&mut self, now: Now, step: impl FnOnce(&mut Phase) -> T) -> T {
        self.0.io().set_time(now);
        if let Phase::Running(running) = &mut self.0 {
            running.shared.watch_clock();
        }
        let result = step(&mut self.0);
        if let Phase::Running(running) = &mut self.0 {
            running.deliver_memos();
        }
        result
    }
}

impl Phase {
    fn io(&mut self) -> &mut Io {
        match self {
            Self::Joining(join) => &mut join.io,
            Self::Running(running) => &mut running.shared.io,
        }
    }

    fn connection(&mut self, id: ConnectionId, input: Input<'_>) {
        match self {
            Self::Joining(join) => join.handle(id, input),
            Self::Running(running) => running.connection(id, input),
        }
    }

    fn fire_timers(&mut self) {
        while let Some(timer) = self.io().next_due() {
            match (timer, &mut *self) {
                (_, Self::Running(running)) => {
                    running.timer(timer);
                    running.deliver_memos();
                }
                (Timer::Connection(id), Self::Joining(join)) => join.handle(id, Input::Timer),
                (_, Self::Joining(join)) => join.next_anchor(),
            }
        }
    }
}
