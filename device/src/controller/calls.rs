//! Reaching a service that a switch offers.
//!
//! A switch opens no port. It keeps a control connection to us, on which each local client's stream
//! is called for, and then dials a channel for it. If a call is declined or stalls, the next switch
//! that will do is called beside it, and the first to call back wins.

use std::collections::BTreeMap;

use anchor_protocol::services::Control;
use anchor_protocol::{EnrolmentId, Moment, Party, Refusal, ServiceName, Services};

use crate::io::id::ConnectionId;
use crate::io::interface::Reach;
use crate::io::{Input, Timer};
use crate::shared::{ControlConnection, MAX_STREAMS, Shared};
use crate::timing;

/// The most calls for one client, however many switches offer its service.
const MAX_CALLS: usize = 16;

/// The switches' control connections, and the clients that wait for a callback.
#[derive(Default)]
pub(crate) struct Calls {
    /// Oldest first, so that the switch which is chosen stays the same while it is there.
    controls: BTreeMap<ConnectionId, Callee>,
    by_switch: BTreeMap<EnrolmentId, ConnectionId>,
    clients: BTreeMap<ConnectionId, Client>,
}

struct Callee {
    connection: ControlConnection,
    /// Absent until its first message.
    offers: Option<Services>,
}

struct Client {
    reach: Reach,
    since: Moment,
    /// The control connections that have been called for it.
    tried: Vec<ConnectionId>,
    /// The switches that owe it an answer.
    called: Vec<EnrolmentId>,
    last_call: Moment,
    /// The first failure, which is the best switch's.
    failure: Option<Refusal>,
}

impl Callee {
    fn provides(&self, reach: &Reach) -> bool {
        reach.admits(&self.connection.peer)
            && self.offers.as_ref().is_some_and(|offers| offers.contains(&reach.service))
    }

    /// A switch that the client has named is considered whatever it offers, to say what is wrong.
    fn is_candidate(&self, reach: &Reach) -> bool {
        let is_named = reach.device.is_some() && reach.admits(&self.connection.peer);
        self.provides(reach) || (is_named && self.offers.is_some())
    }
}

impl Calls {
    pub(crate) fn providers(&self, reach: &Reach) -> impl Iterator<Item = &Party> {
        self.controls.values().filter(|it| it.provides(reach)).map(|it| &it.connection.peer)
    }

    pub(crate) fn reach(&mut self, shared: &mut Shared, id: ConnectionId, reach: Reach) {
        // For each listener, so that clients of a switch which is away keep no others out.
        if self.clients.values().filter(|it| it.reach == reach).count() >= MAX_STREAMS {
            return refuse(shared, id, &reach, Refusal::Overloaded);
        }
        let now = shared.io.now;
        let (tried, called) = (Vec::new(), Vec::new());
        let client = Client { reach, since: now, tried, called, last_call: now, failure: None };
        self.clients.insert(id, client);
        self.advance(shared, id);
    }

    /// Makes the client's next call if one is due, or gives it up, and sets its timer.
    pub(crate) fn advance(&mut self, shared: &mut Shared, id: ConnectionId) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let now = shared.io.now;
        let is_due = |client: &Client| {
            client.called.is_empty() || now >= client.last_call + timing::CONTROLLER_STALL
        };
        let mut callees = self.controls.values_mut();
        while is_due(client)
            && client.tried.len() < MAX_CALLS
            && let Some(callee) = callees.find(|it| {
                it.is_candidate(&client.reach) && !client.tried.contains(&it.connection.id)
            })
        {
            let switch = callee.connection.peer.enrolment;
            let service = &client.reach.service;
            match shared.check_stream(switch, service, 0) {
                Ok(()) => {
                    callee.connection.send(&mut shared.io, &Control::Call(service.clone()));
                    client.tried.push(callee.connection.id);
                    client.called.push(switch);
                    client.last_call = now;
                }
                Err(refusal) => client.failure = client.failure.or(Some(refusal)),
            }
        }
        let (patience, reason) = match client.failure {
            _ if !client.called.is_empty() => (timing::ACCEPT, Refusal::Timeout),
            Some(failure) => (Moment::ZERO, failure),
            None => (timing::AWAIT_CONTROL, Refusal::NoControl),
        };
        let gives_up = client.since + patience;
        if now >= gives_up {
            refuse(shared, id, &client.reach, reason);
            self.clients.remove(&id);
        } else if is_due(client) {
            shared.io.set(Timer::Connection(id), gives_up);
        } else {
            let stalls = client.last_call + timing::CONTROLLER_STALL;
            shared.io.set(Timer::Connection(id), gives_up.min(stalls));
        }
    }

    /// The client that has waited longest for this callback.
    pub(crate) fn take_client(
        &mut self,
        switch: EnrolmentId,
        service: &ServiceName,
    ) -> Option<ConnectionId> {
        let id = self.caller(switch, service)?;
        self.clients.remove(&id).map(|_| id)
    }

    fn caller(&self, switch: EnrolmentId, service: &ServiceName) -> Option<ConnectionId> {
        let mut clients = self.clients.iter();
        let found =
            clients.find(|(_, it)| it.reach.service == *service && it.called.contains(&switch));
        found.map(|(&id, _)| id)
    }

    /// A switch has one, so its newest replaces any that died in an outage.
    pub(crate) fn add_control(&mut self, shared: &mut Shared, connection: ControlConnection) {
        let (id, switch) = (connection.id, connection.peer.enrolment);
        if let Some(&older) = self.by_switch.get(&switch) {
            self.close_control(shared, older, Refusal::Replaced);
        }
        self.by_switch.insert(switch, id);
        self.controls.insert(id, Callee { connection, offers: None });
    }

    pub(crate) fn handle_control(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        input: Input<'_>,
    ) {
        let result = match input {
            Input::Connected(_) => Ok(()),
            Input::Closed(_) => Err(Refusal::Cut),
            Input::Timer => Err(Refusal::Timeout),
            Input::Received(bytes) => self.receive(shared, id, bytes),
        };
        result.unwrap_or_else(|reason| self.close_control(shared, id, reason));
    }

    fn receive(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        let Some(callee) = self.controls.get_mut(&id) else { return Ok(()) };
        shared.io.set_after(Timer::Connection(id), timing::CONTROL_SILENCE);
        let switch = callee.connection.peer.clone();
        for message in callee.connection.receive(&mut shared.io, bytes)? {
            match message {
                Control::Serves(offers) => {
                    let Some(callee) = self.controls.get_mut(&id) else { break };
                    callee.connection.send(&mut shared.io, &Control::Noted);
                    if callee.offers.replace(offers).is_none() {
                        self.advance_those(shared, |client| client.reach.admits(&switch));
                    }
                }
                Control::Decline(service, reason) => {
                    let Some(caller) = self.caller(switch.enrolment, &service) else { continue };
                    self.clients.entry(caller).and_modify(|client| {
                        client.called.retain(|&called| called != switch.enrolment);
                        client.failure.get_or_insert(reason);
                    });
                    self.advance(shared, caller);
                }
                Control::Noted | Control::Call(_) => return Err(Refusal::Malformed),
            }
        }
        Ok(())
    }

    /// Its calls may have been lost with it, so their clients call again, or elsewhere.
    pub(crate) fn close_control(&mut self, shared: &mut Shared, id: ConnectionId, reason: Refusal) {
        let Some(Callee { connection, .. }) = self.controls.remove(&id) else { return };
        let switch = connection.peer.enrolment;
        self.by_switch.remove(&switch);
        connection.close(shared, reason);
        self.advance_those(shared, |client| {
            client.called.extract_if(.., |called| *called == switch).count() > 0
        });
    }

    fn advance_those(&mut self, shared: &mut Shared, mut chosen: impl FnMut(&mut Client) -> bool) {
        let ids = self.clients.iter_mut().filter_map(|(&id, client)| chosen(client).then_some(id));
        ids.collect::<Vec<_>>().into_iter().for_each(|id| self.advance(shared, id));
    }
}

fn refuse(shared: &mut Shared, client: ConnectionId, reach: &Reach, reason: Refusal) {
    shared.io.reset(client);
    shared.io.refused(reason, format_args!("a client of {reach} has no stream"));
}
