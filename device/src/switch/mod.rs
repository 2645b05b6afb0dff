//! The switch's sidecar: it takes plain OpenFlow from bridges, and gives each a channel.
//!
//! Each of the `bridges` starts one of the `races`, which makes `attempts` on controllers. So do
//! the `streams` of named services, and the `controls` on which controllers call for them.

mod attempt;
mod attempts;
mod bridges;
mod controls;
mod duplicates;
mod pacing;
mod races;
mod renewals;
mod streams;

use anchor_protocol::{Name, Refusal, Service};

use self::bridges::{Bridges, report_failure};
use self::controls::Controls;
use self::duplicates::Duplicates;
use self::races::{Finished, Races, Waiter};
use self::renewals::Renewals;
use self::streams::Streams;
use crate::channel::{ChannelEvent, Claim, Ending, Verdict};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Origin, Reach, Report, RequestId};
use crate::io::{Input, Timer};
use crate::shared::{Asker, Notice, Shared};
use crate::timing;

/// What only a switch's sidecar does.
pub struct Switch {
    bridges: Bridges,
    streams: Streams,
    controls: Controls,
    races: Races,
    renewals: Renewals,
    duplicates: Duplicates,
}

impl Switch {
    pub fn new(shared: &mut Shared) -> Self {
        Self {
            bridges: Bridges::new(shared.config.handshake_limits),
            streams: Streams::default(),
            controls: Controls::default(),
            races: Races::default(),
            renewals: Renewals::new(shared),
            duplicates: Duplicates::default(),
        }
    }

    pub fn accept(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        origin: Origin,
        pinned: Option<Name>,
    ) {
        self.bridges.accept(shared, &mut self.races, id, origin, pinned);
    }

    pub fn reach(&mut self, shared: &mut Shared, id: ConnectionId, reach: Reach) {
        self.streams.reach(shared, &mut self.races, id, reach);
        self.settle(shared);
    }

    pub fn associate(&mut self, shared: &mut Shared, request: RequestId, controller: Option<Name>) {
        self.races.start(shared, Waiter::Request(request), controller);
        self.settle(shared);
    }

    pub fn handle(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        match id.purpose {
            Purpose::Plain => self.bridges.handle(shared, &mut self.races, id, input),
            Purpose::Stream => self.streams.handle(shared, &mut self.races, id, input),
            _ if self.controls.has(id) => {
                for (controller, service) in self.controls.handle(shared, id, input) {
                    self.streams.call(shared, controller, service);
                }
            }
            _ => self.races.attempts.handle(shared, id, input),
        }
        self.settle(shared);
    }

    pub fn timer(&mut self, shared: &mut Shared, timer: Timer) {
        match timer {
            Timer::Race(race) => self.races.timer(shared, race),
            Timer::Controls => self.controls.review(shared, &mut self.races),
            Timer::Renewal(controller) => self.renewals.start(shared, &mut self.races, controller),
            _ => {}
        }
        self.settle(shared);
    }

    pub fn notice(&mut self, shared: &mut Shared, notice: Notice) {
        let attempts = &mut self.races.attempts;
        match notice {
            Notice::Linked(_) => {
                self.races.linked(shared);
                self.renewals.linked(shared);
                self.controls.linked(shared);
            }
            Notice::Controllers => self.controls.review(shared, &mut self.races),
            Notice::Withdrawn(id, reason) if self.controls.has(id) => {
                self.controls.close(shared, id, reason);
            }
            Notice::Withdrawn(id, reason) => attempts.drive(shared, id, |_, _| Err(reason.into())),
            Notice::Answer(Asker::Connection(id), answer) => {
                attempts.drive(shared, id, |attempt, shared| attempt.take_ruling(shared, answer));
            }
            Notice::Answer(Asker::Offer(x_g, asked), answer) => {
                self.races.take_offer(shared, x_g, asked, answer);
            }
            _ => {}
        }
        self.settle(shared);
    }

    /// The controller's sidecar judges the ID, since it cannot trust this one to.
    pub fn claim(&mut self, shared: &mut Shared, id: ConnectionId, claim: Claim) -> Verdict {
        if let Some(record) = shared.channels.get(&id).filter(|it| it.service == Service::OpenFlow)
        {
            tracing::info!("datapath {} has a channel to {}", claim.dpid, record.peer.name);
            record.plain.into_iter().for_each(|bridge| self.bridges.claimed(bridge));
        }
        shared.heartbeat_soon();
        Verdict::Forward
    }

    pub fn channel_event(&mut self, shared: &mut Shared, id: ConnectionId, event: &ChannelEvent) {
        let Some(record) = shared.channels.get(&id) else { return };
        let Some(bridge) = record.plain.filter(|_| record.service == Service::OpenFlow) else {
            return;
        };
        let controller = record.peer.enrolment;
        let round_trip = self.races.attempts.round_trip(controller);
        let is_named = !record.claims.is_empty();
        let is_closing = record.is_closing;
        let avoid_until = shared.io.now + timing::AVOID_SILENT;
        match *event {
            ChannelEvent::LocalSpoke => {}
            ChannelEvent::BridgeNamed(ref name) => self.bridges.set_name(bridge, name),
            ChannelEvent::LocalClosed { unanswered, heard_peer: true } => {
                if unanswered >= timing::UNANSWERED_BRIDGE {
                    self.races.attempts.avoid(controller, avoid_until);
                }
            }
            ChannelEvent::LocalClosed { heard_peer: false, .. } => {
                // A controller that had the time to speak, and did not, is as good as dead.
                if self.bridges.relayed_for(bridge, shared.io.now) > 2 * round_trip {
                    self.races.attempts.avoid(controller, avoid_until);
                }
                self.bridges.prepare_next(shared, &mut self.races, bridge, round_trip);
            }
            ChannelEvent::Ended(ending, _) => {
                if ending == Ending::ByPeer(Refusal::Replaced)
                    && !is_closing
                    && let Some(claim) = record.claims.last().filter(|it| it.auxiliary_id == 0)
                    && let Some(description) = self.bridges.describe(bridge)
                {
                    self.duplicates.replaced(shared, claim.dpid, description);
                }
                if ending == Ending::Here(Refusal::Timeout) && is_named {
                    self.races.attempts.avoid(controller, avoid_until);
                }
                if ending == Ending::ByPeer(Refusal::ForeignDpid) && !is_closing {
                    self.bridges.prepare_next(shared, &mut self.races, bridge, round_trip);
                }
                self.bridges.remove(&mut self.races, bridge);
            }
        }
        self.settle(shared);
    }

    /// Hands each race that is over to whoever waited for it.
    fn settle(&mut self, shared: &mut Shared) {
        let (finished, associated) = self.races.settle(shared);
        associated.into_iter().for_each(|controller| self.renewals.schedule(shared, controller));
        for Finished { waiter, result } in finished {
            match (waiter, result) {
                (Waiter::Bridge(id), Ok(Some(attempt))) => self.bridges.relay(shared, id, attempt),
                (Waiter::Bridge(id), Err(failure)) => {
                    self.bridges.fail(shared, &mut self.races, id, failure);
                }
                (Waiter::NextBridge, Err(failure)) => {
                    report_failure(shared, "a bridge that has given up", failure);
                }
                (Waiter::Bridge(_) | Waiter::NextBridge, Ok(_)) => {}
                (Waiter::Stream(id), result) => self.streams.finished(shared, id, result),
                (Waiter::Control(controller), result) => {
                    self.controls.finished(shared, controller, result);
                }
                (Waiter::Renewal(controller), result) => {
                    self.renewals.finished(shared, controller, result.err());
                }
                (Waiter::Request(id), result) => {
                    let outcome = result.map(drop).map_err(|failure| failure.fault.reason);
                    shared.io.report(Report::Answered(id, outcome));
                }
            }
        }
        for (controller, service, reason) in self.streams.declined.drain(..) {
            self.controls.decline(shared, controller, service, reason);
        }
    }
}
