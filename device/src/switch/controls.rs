//! The control connections of a switch that offers services: one to each of its controllers.

use std::collections::BTreeMap;

use anchor_protocol::services::Control;
use anchor_protocol::{EnrolmentId, Moment, Party, Refusal, Service, ServiceName};

use super::attempt::Attempt;
use super::attempts::{Failure, current};
use super::races::{Races, Waiter};
use crate::io::id::ConnectionId;
use crate::io::{Input, Timer};
use crate::shared::{ControlConnection, Shared};
use crate::timing::{self, Backoff};

/// The control connections, and when to make those that are missing.
#[derive(Default)]
pub(super) struct Controls {
    open: BTreeMap<ConnectionId, ControlConnection>,
    by_controller: BTreeMap<EnrolmentId, Retries>,
}

#[derive(Default)]
struct Retries {
    /// `None` while there is a connection, or a race for one.
    next: Option<Moment>,
    backoff: Backoff,
    last_start: Moment,
    was_healthy: bool,
    /// The last failure that was logged.
    reported: Option<Refusal>,
}

impl Controls {
    pub(super) fn has(&self, id: ConnectionId) -> bool {
        self.open.contains_key(&id)
    }

    /// Starts the connections that are due, and sets the timer for the next.
    pub(super) fn review(&mut self, shared: &mut Shared, races: &mut Races) {
        if shared.config.offers.is_empty() || !shared.is_accepting {
            return;
        }
        let now = shared.io.now;
        let listed: Vec<_> =
            shared.controllers.iter().map(|it| (it.controller.clone(), it.healthy)).collect();
        self.by_controller.retain(|known, retries| {
            retries.next.is_none() || listed.iter().any(|(it, _)| it.enrolment == *known)
        });
        for (Party { name, enrolment }, is_healthy) in listed {
            let due_now = || Retries { next: Some(now), ..Retries::default() };
            let retries = self.by_controller.entry(enrolment).or_insert_with(due_now);
            let is_back = !std::mem::replace(&mut retries.was_healthy, is_healthy) && is_healthy;
            match retries.next {
                Some(next) if next <= now || is_back => {
                    (retries.next, retries.last_start) = (None, now);
                    races.start(shared, Waiter::Control(enrolment), Service::Control, Some(name));
                }
                Some(next) => shared.io.set_no_later(Timer::Controls, next),
                None => {}
            }
        }
    }

    /// There is a link again, so those that lacked one need not wait.
    pub(super) fn linked(&mut self, shared: &mut Shared) {
        for next in self.by_controller.values_mut().filter_map(|retries| retries.next.as_mut()) {
            *next = shared.io.now;
            shared.io.set(Timer::Controls, *next);
        }
    }

    pub(super) fn finished(
        &mut self,
        shared: &mut Shared,
        controller: EnrolmentId,
        result: Result<Attempt, Failure>,
    ) {
        let Some(retries) = self.by_controller.get_mut(&controller) else { return };
        match result {
            // The race went by name, which a new enrolment has taken. That has a race of its own.
            Ok(attempt) if attempt.controller.enrolment != controller => {
                attempt.close(shared);
                self.pause(shared, controller, Refusal::Revoked);
            }
            Ok(attempt) => {
                let (id, peer) = (attempt.id, attempt.controller.clone());
                let Some((frames, unread)) = attempt.into_channel() else { return };
                retries.reported = None;
                tracing::info!("{} can call for {}", peer.name, shared.config.offers);
                self.open.insert(id, ControlConnection::new(id, peer, *frames, shared.io.now));
                // No call can be among those bytes, since the controller has not had our offers.
                self.handle(shared, id, Input::Received(&unread));
                self.handle(shared, id, Input::Timer);
            }
            Err(Failure { fault, controller: name }) => {
                let reason = fault.reason;
                if retries.reported.replace(reason) != Some(reason) {
                    let to = name.map(|name| format!(" to {name}")).unwrap_or_default();
                    shared
                        .io
                        .refused(fault, format_args!("there is no control connection{to} yet"));
                }
                self.pause(shared, controller, reason);
            }
        }
    }

    /// Returns the calls that have come.
    pub(super) fn handle(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        input: Input<'_>,
    ) -> Vec<(Party, ServiceName)> {
        let Some(connection) = self.open.get_mut(&id) else { return Vec::new() };
        let io = &mut shared.io;
        let messages = match input {
            Input::Connected(_) => Ok(Vec::new()),
            Input::Received(bytes) => connection.receive(io, bytes),
            Input::Closed(_) => Err(Refusal::Cut),
            Input::Timer if io.now >= connection.heard + timing::CONTROL_SILENCE => {
                Err(Refusal::Timeout)
            }
            Input::Timer => {
                connection.send(io, &Control::Serves(shared.config.offers.clone()));
                io.set_after(Timer::Connection(id), timing::CONTROL_PROBE);
                Ok(Vec::new())
            }
        };
        let call_in = |message| match message {
            Control::Call(service) => Some(Ok((connection.peer.clone(), service))),
            Control::Noted => None,
            Control::Serves(_) | Control::Decline(..) => Some(Err(Refusal::Malformed)),
        };
        let calls = messages.and_then(|all| all.into_iter().filter_map(call_in).collect());
        calls.unwrap_or_else(|reason| {
            self.close(shared, id, reason);
            Vec::new()
        })
    }

    pub(super) fn decline(
        &mut self,
        shared: &mut Shared,
        controller: EnrolmentId,
        service: ServiceName,
        reason: Refusal,
    ) {
        if let Some(connection) = self.open.values_mut().find(|it| it.peer.enrolment == controller)
        {
            connection.send(&mut shared.io, &Control::Decline(service, reason));
        }
    }

    pub(super) fn close(&mut self, shared: &mut Shared, id: ConnectionId, reason: Refusal) {
        let Some(connection) = self.open.remove(&id) else { return };
        let controller = connection.peer.enrolment;
        connection.close(shared, reason);
        if let Some(retries) = self.by_controller.get_mut(&controller)
            && shared.io.now >= retries.last_start + timing::STEADY_LINK
        {
            retries.backoff = Backoff::default();
        }
        self.pause(shared, controller, reason);
    }

    fn pause(&mut self, shared: &mut Shared, controller: EnrolmentId, reason: Refusal) {
        let Some(retries) = self.by_controller.get_mut(&controller) else { return };
        let pause = match current(shared, controller) {
            _ if reason == Refusal::NoServices => timing::UNASSOCIATED_CONTROL_RETRY,
            Some(_) => retries.backoff.next(timing::CONTROL_RETRY),
            None => retries.backoff.next(timing::UNASSOCIATED_CONTROL_RETRY),
        };
        let next = shared.io.now + shared.io.jitter(pause);
        retries.next = Some(next);
        shared.io.set_no_later(Timer::Controls, next);
    }
}
