//! The switch's sidecar: it takes plain OpenFlow from bridges, and gives each a channel.
//!
//! The `bridges` wait in a `pool`, which starts `races`, which make `attempts` on controllers. The
//! `streams` of named services start races too, as do `renewals`, and the `controls` on which
//! controllers call for a service.

mod attempt;
mod attempts;
mod bridges;
mod controls;
mod duplicates;
mod path;
mod pool;
mod races;
mod renewals;
mod streams;

use anchor_protocol::{Name, Refusal, Service};

use self::attempts::Failure;
use self::bridges::Bridges;
use self::controls::Controls;
use self::duplicates::Duplicates;
use self::races::{Finished, Races, Waiter};
use self::renewals::Renewals;
use self::streams::Streams;
use crate::channel::{ChannelEvent, Claim, Ending, Verdict};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Origin, Reach, Report, RequestId};
use crate::io::{Input, Timer};
use crate::shared::{Asker, Memo, Shared};
use crate::timing;

/// What only a switch's sidecar does.
pub(crate) struct Switch {
    bridges: Bridges,
    streams: Streams,
    controls: Controls,
    races: Races,
    renewals: Renewals,
    duplicates: Duplicates,
}

impl Switch {
    pub(crate) fn new(shared: &mut Shared) -> Self {
        Self {
            bridges: Bridges::new(shared.config.handshake_limits),
            streams: Streams::default(),
            controls: Controls::default(),
            races: Races::default(),
            renewals: Renewals::new(shared),
            duplicates: Duplicates::default(),
        }
    }

    pub(crate) fn accept(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        origin: Origin,
        pinned: Option<Name>,
    ) {
        self.bridges.accept(shared, id, origin, pinned);
    }

    pub(crate) fn reach(&mut self, shared: &mut Shared, id: ConnectionId, reach: Reach) {
        self.streams.reach(shared, &mut self.races, id, reach);
        self.settle(shared);
    }

    pub(crate) fn associate(
        &mut self,
        shared: &mut Shared,
        request: RequestId,
        controller: Option<Name>,
    ) {
        self.races.start(shared, Waiter::Request(request), Service::Renewal, controller);
        self.settle(shared);
    }

    pub(crate) fn handle(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        match id.purpose {
            Purpose::Plain => self.bridges.handle(shared, &mut self.races, id, input),
            Purpose::Stream => self.streams.handle(shared, &mut self.races, id, input),
            _ if self.controls.has(id) => {
                for (controller, service) in self.controls.handle(shared, id, input) {
                    self.streams.call(shared, controller, service);
                }
            }
            _ => self.races.attempts.drive(shared, id, |it, shared| it.handle(shared, input)),
        }
        self.settle(shared);
    }

    pub(crate) fn timer(&mut self, shared: &mut Shared, timer: Timer) {
        match timer {
            Timer::Race(race) => self.races.timer(shared, race),
            Timer::Controls => self.controls.review(shared, &mut self.races),
            Timer::Renewal(controller) => self.renewals.start(shared, &mut self.races, controller),
            _ => {}
        }
        self.settle(shared);
    }

    pub(crate) fn take_memo(&mut self, shared: &mut Shared, memo: Memo) {
        let attempts = &mut self.races.attempts;
        match memo {
            Memo::Linked(_) => {
                self.races.linked(shared);
                self.renewals.linked(shared);
                self.controls.linked(shared);
            }
            Memo::Controllers => self.controls.review(shared, &mut self.races),
            Memo::Withdrawn(id, reason) if self.controls.has(id) => {
                self.controls.close(shared, id, reason);
            }
            Memo::Withdrawn(id, reason) => attempts.drive(shared, id, |_, _| Err(reason.into())),
            Memo::Answer(Asker::Connection(id), answer) => {
                attempts.drive(shared, id, |attempt, shared| attempt.take_ruling(shared, answer));
            }
            Memo::Answer(Asker::Referral(x_g, asked), answer) => {
                self.races.take_referral(shared, x_g, asked, answer);
            }
            _ => {}
        }
        self.settle(shared);
    }

    /// The controller's sidecar judges the ID, since it cannot trust this one to.
    pub(crate) fn claim(&mut self, shared: &mut Shared, id: ConnectionId, claim: Claim) -> Verdict {
        if let Some(record) = shared.channels.get(&id).filter(|it| it.service == Service::OpenFlow)
        {
            tracing::info!("datapath {} has a channel to {}", claim.dpid, record.peer.name);
            record.plain.into_iter().for_each(|bridge| self.bridges.leave_unnamed(bridge));
        }
        shared.heartbeat_soon();
        Verdict::Forward
    }

    pub(crate) fn channel_event(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        event: &ChannelEvent,
    ) {
        let Some(record) = shared.channels.get(&id) else { return };
        let Some(bridge) = record.plain.filter(|_| record.service == Service::OpenFlow) else {
            return;
        };
        let controller = record.peer.enrolment;
        let is_withdrawn = record.withdrawn.is_some();
        let path = self.races.attempts.path(controller);
        let is_silent = match *event {
            ChannelEvent::LocalClosed { unanswered, heard_peer: true } => {
                unanswered >= timing::UNANSWERED_BRIDGE
            }
            // A controller that had the time to speak, and did not, is as good as dead.
            ChannelEvent::LocalClosed { heard_peer: false, .. } => {
                self.bridges.relayed_for(bridge, shared.io.now) > 2 * path.round_trip.estimate()
            }
            ChannelEvent::Ended(Ending::Here(Refusal::Timeout), _) => !record.claims.is_empty(),
            _ => false,
        };
        if is_silent {
            self.races.attempts.blame(controller, Refusal::Timeout, shared.io.now);
        }
        match event {
            ChannelEvent::BridgeNamed(name) => self.bridges.set_name(bridge, name),
            ChannelEvent::Ended(Ending::ByPeer(Refusal::Replaced), _) if !record.is_closing => {
                let claim = record.claims.last().filter(|it| it.auxiliary_id == 0);
                if let (Some(claim), Some(description)) = (claim, self.bridges.describe(bridge)) {
                    self.duplicates.replaced(shared, claim.dpid, description);
                }
            }
            _ => {}
        }
        if let ChannelEvent::Ended(ending, _) = *event {
            // Whatever made this sidecar end the channel would end a spare one too.
            let is_final = is_withdrawn || ending == Ending::Here(Refusal::ShuttingDown);
            // On a short path the bridge's next channel is made in no time, so it can wait till then.
            if !is_final && path.shortest_round_trip >= Some(timing::SLOW_PATH) {
                self.bridges.expect_return(bridge, shared.io.now);
            }
            self.bridges.remove(bridge);
        }
        self.settle(shared);
    }

    /// Follows up on an event, until nothing more comes of it.
    fn settle(&mut self, shared: &mut Shared) {
        loop {
            self.bridges.serve(shared, &mut self.races);
            let (finished, associated) = self.races.settle(shared);
            associated
                .into_iter()
                .for_each(|controller| self.renewals.schedule(shared, controller));
            if finished.is_empty() {
                break;
            }
            finished.into_iter().for_each(|finished| self.hand_over(shared, finished));
        }
        for (controller, service, reason) in self.streams.declined.drain(..) {
            self.controls.decline(shared, controller, service, reason);
        }
    }

    fn hand_over(&mut self, shared: &mut Shared, finished: Finished) {
        let Finished { race, waiter, pinned, result } = finished;
        let attempts = &mut self.races.attempts;
        let take =
            |id| attempts.take(id).ok_or(Failure { fault: Refusal::Cut.into(), controller: None });
        match waiter {
            Waiter::Bridges => self.bridges.finished(shared, &pinned, race, result),
            Waiter::Stream(id) => self.streams.finished(shared, id, result.and_then(take)),
            Waiter::Control(peer) => self.controls.finished(shared, peer, result.and_then(take)),
            Waiter::Renewal(peer) => {
                let failure = result.map(|id| attempts.close(shared, id)).err();
                self.renewals.finished(shared, peer, failure);
            }
            Waiter::Request(request) => {
                let outcome = result.map(|id| drop(attempts.close(shared, id)));
                shared.io.report(Report::Answered(request, outcome.map_err(|it| it.fault.reason)));
            }
        }
    }
}
