//! The local ends of named services, until each has a channel: clients that have connected, and
//! servers that are dialled because a controller has called. Neither is read until then.

use std::collections::BTreeMap;
use std::fmt;

use anchor_protocol::{EnrolmentId, Moment, Party, Refusal, Service, ServiceName};

use super::attempt::Attempt;
use super::attempts::Failure;
use super::bridges::report_failure;
use super::races::{Races, Waiter};
use crate::channel::Handover;
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Reach, Target};
use crate::io::{Fault, Input, Timer};
use crate::shared::{MAX_STREAMS, Shared};
use crate::timing;

/// The local connections that wait.
#[derive(Default)]
pub(super) struct Streams {
    by_id: BTreeMap<ConnectionId, Waiting>,
    /// Calls that will get no callback, for the controllers that made them to be told.
    pub declined: Vec<(EnrolmentId, ServiceName, Refusal)>,
}

struct Waiting {
    service: ServiceName,
    /// Who has called, if the connection is to a server.
    caller: Option<Party>,
    since: Moment,
}

impl fmt::Display for Waiting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.caller {
            Some(caller) => write!(f, "the call of {} for {}", caller.name, self.service),
            None => write!(f, "a client of {}", self.service),
        }
    }
}

impl Streams {
    pub(super) fn reach(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        reach: Reach,
    ) {
        let Reach { service, device } = reach;
        let others = self.by_id.values().filter(|it| it.caller.is_none() && it.service == service);
        let is_full = others.count() >= MAX_STREAMS;
        let since = shared.io.now;
        self.by_id.insert(id, Waiting { service: service.clone(), caller: None, since });
        if is_full {
            self.fail(shared, id, Refusal::Overloaded.into());
        } else {
            races.start(shared, Waiter::Stream(id), Service::Stream(service), device);
        }
    }

    /// The server is dialled first, so that the controller can still turn to another switch with
    /// all of its client's bytes. The control connection has proved the association.
    pub(super) fn call(&mut self, shared: &mut Shared, caller: Party, service: ServiceName) {
        let now = shared.io.now;
        let others = self.by_id.values().filter(|it| it.caller.as_ref() == Some(&caller)).count();
        let pair = shared.pairs.get(caller.enrolment);
        let allowed = match shared.is_linked || pair.and_then(|it| it.current(now)).is_some() {
            true => shared.check_offer(caller.enrolment, &service, others),
            false => Err(Refusal::NoLink),
        };
        let id = shared.io.new_connection(Purpose::Stream);
        let target = Target::Server { service: service.clone(), caller: caller.name.clone() };
        self.by_id.insert(id, Waiting { service, caller: Some(caller), since: now });
        match allowed {
            Ok(()) => {
                shared.io.dial(id, target);
                shared.io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
            }
            Err(refusal) => self.fail(shared, id, refusal.into()),
        }
    }

    /// News of a dial to a server.
    pub(super) fn handle(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        id: ConnectionId,
        input: Input,
    ) {
        let Some(Waiting { service, caller: Some(caller), .. }) = self.by_id.get(&id) else {
            return;
        };
        let reason = Refusal::ServerDown;
        match input {
            Input::Connected(_) => {
                shared.io.act(Action::StopReading(id));
                shared.io.cancel(Timer::Connection(id));
                let callback = Service::Callback(service.clone());
                races.start(shared, Waiter::Stream(id), callback, Some(caller.name.clone()));
            }
            Input::Closed(cause) => self.fail(shared, id, Fault { reason, cause }),
            Input::Timer => self.fail(shared, id, reason.into()),
            Input::Received(_) => {}
        }
    }

    /// Joins a local connection to the attempt that has won its race, or else resets it.
    pub(super) fn finished(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        result: Result<Attempt, Failure>,
    ) {
        let attempt = match result {
            Ok(attempt) => attempt,
            Err(failure) => return self.give_up(shared, id, failure),
        };
        // The race went by name, which a new enrolment may have taken meanwhile.
        let is_wanted =
            |it: &&Waiting| it.caller.as_ref().is_none_or(|it| *it == attempt.controller);
        let Some(since) = self.by_id.get(&id).filter(is_wanted).map(|it| it.since) else {
            attempt.close(shared);
            return self.fail(shared, id, Refusal::NotCalled.into());
        };
        let channel = attempt.id;
        let Some((frames, from_peer)) = attempt.into_channel() else { return };
        let handover = Handover { from_peer, ..Handover::default() };
        shared.relay(channel, id, *frames, handover, shared.io.now - since);
        self.by_id.remove(&id);
    }

    fn fail(&mut self, shared: &mut Shared, id: ConnectionId, fault: Fault) {
        self.give_up(shared, id, Failure { fault, controller: None });
    }

    fn give_up(&mut self, shared: &mut Shared, id: ConnectionId, failure: Failure) {
        let Some(waiting) = self.by_id.remove(&id) else { return };
        shared.io.reset(id);
        let reason = failure.fault.reason;
        // Another switch has been quicker, which is no fault.
        if reason != Refusal::NotCalled {
            report_failure(shared, &waiting, failure);
            self.declined.extend(waiting.caller.map(|it| (it.enrolment, waiting.service, reason)));
        }
    }
}
