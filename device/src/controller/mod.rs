//! The controller's sidecar: it lets through only switches that prove an association.

mod admission;
mod calls;
mod datapaths;
mod dials;
mod streams;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::frame::Frame;
use anchor_protocol::gate::{Place, WaitingRoom};
use anchor_protocol::step::Step;
use anchor_protocol::ticket::TicketVerifier;
use anchor_protocol::{EnrolmentId, Moment, Refusal, Service, ServiceName};

use self::admission::{Admission, Outcome, Proved};
use self::calls::Calls;
use self::datapaths::Datapaths;
use self::dials::{Dials, note_health};
use crate::channel::{ChannelEvent, Claim, Handover, Verdict};
use crate::io::connection::Unread;
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Origin, Target};
use crate::io::{Fault, Input, Timer};
use crate::pairs::channel_limit;
use crate::shared::{Asker, ChannelRecord, Frames, Memo, Shared};
use crate::{proxy, timing};

/// The connections from switches' sidecars, until each becomes a channel.
pub(crate) struct Controller {
    connections: BTreeMap<ConnectionId, Connection>,
    unproved: WaitingRoom<ConnectionId>,
    tickets: Option<TicketVerifier>,
    dials: Dials,
    /// Apart for each service, so that a server which is stuck holds up nothing else.
    servers: BTreeMap<ServiceName, Dials>,
    pub calls: Calls,
    datapaths: Datapaths,
    /// For each channel, how to find it in the controller's own log.
    routes: BTreeMap<ConnectionId, String>,
}

struct Connection {
    peer: SocketAddr,
    local: SocketAddr,
    accepted: Moment,
    unread: Unread,
    stage: Stage,
}

enum Stage {
    Unproved(Admission, Place),
    /// It waits for a connection to the controller or a server, in this turn of the queue.
    Proved(Box<Frames>, Option<u64>),
}

impl Controller {
    pub(crate) fn new(shared: &Shared) -> Self {
        Self {
            connections: BTreeMap::new(),
            unproved: WaitingRoom::new(shared.config.handshake_limits),
            tickets: None,
            dials: Dials::default(),
            servers: BTreeMap::new(),
            calls: Calls::default(),
            datapaths: Datapaths::default(),
            routes: BTreeMap::new(),
        }
    }

    pub(crate) fn accept(&mut self, shared: &mut Shared, id: ConnectionId, origin: Origin) {
        let Origin::Tcp { peer, local } = origin else { return shared.io.close(id) };
        let (place, displaced) = self.unproved.enter(peer.ip(), id);
        if let Some(displaced) = displaced {
            self.refuse(shared, displaced, Refusal::Overloaded.into());
        }
        let stage = Stage::Unproved(Admission::FirstStep, place);
        let connection =
            Connection { peer, local, accepted: shared.io.now, unread: Unread::default(), stage };
        self.connections.insert(id, connection);
        shared.io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
    }

    pub(crate) fn handle(&mut self, shared: &mut Shared, id: ConnectionId, input: Input<'_>) {
        match id.purpose {
            Purpose::Plain => return self.handle_dial(shared, id, input),
            Purpose::Stream => return self.handle_stream(shared, id, input),
            _ => {}
        }
        let Some(connection) = self.connections.get_mut(&id) else {
            return self.calls.handle_control(shared, id, input);
        };
        let is_stream = shared.channels.get(&id).is_some_and(|it| it.service.name().is_some());
        let result = match (input, &connection.stage) {
            (Input::Connected(_), _) => Ok(()),
            (Input::Closed(cause), _) => Err(Fault::closed(true, cause)),
            (Input::Timer, Stage::Unproved(..)) => Err(Refusal::Timeout.into()),
            (Input::Timer, Stage::Proved(..)) if is_stream => Err(Refusal::ServerDown.into()),
            (Input::Timer, Stage::Proved(..)) => Err(Refusal::ControllerDown.into()),
            (Input::Received(bytes), _) => {
                connection.unread.extend(&mut shared.io, id, bytes);
                self.read_steps(shared, id).map_err(Fault::from)
            }
        };
        result.unwrap_or_else(|fault| self.refuse(shared, id, fault));
    }

    pub(crate) fn take_memo(&mut self, shared: &mut Shared, memo: Memo) {
        match memo {
            Memo::Linked(key) => {
                self.tickets = Some(TicketVerifier::new(key, shared.identity.device.enrolment));
            }
            Memo::Unlinked => self.tickets = None,
            Memo::Withdrawn(id, reason) => {
                self.refuse(shared, id, reason.into());
                self.calls.close_control(shared, id, reason);
            }
            Memo::Answer(Asker::Connection(id), answer) => {
                let Some(Stage::Unproved(admission, _)) =
                    self.connections.get_mut(&id).map(|connection| &mut connection.stage)
                else {
                    return;
                };
                match std::mem::take(admission).answer(shared, id, answer) {
                    Ok(outcome) => self.advance(shared, id, outcome),
                    Err(refusal) => self.refuse(shared, id, refusal.into()),
                }
            }
            _ => {}
        }
    }

    /// Invariant 3: a switch can claim only the datapath IDs registered to it.
    pub(crate) fn claim(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        claim: Claim,
    ) -> Result<Verdict, Refusal> {
        let ChannelRecord { peer: switch, service, .. } =
            shared.channels.get(&id).ok_or(Refusal::Cut)?;
        let pair = shared.pairs.get(switch.enrolment);
        if !pair.is_some_and(|pair| pair.terms.dpids.contains(claim.dpid)) {
            shared.post(Memo::Tell(ToAnchor::ForeignDpid(switch.enrolment, claim.dpid)));
            return Err(Refusal::ForeignDpid);
        }
        if *service != Service::OpenFlow {
            // Whoever has dialled the bridge takes the place of none of its other connections.
            return Ok(Verdict::Forward);
        }
        let route = self.routes.get(&id).map_or("", String::as_str);
        tracing::info!("datapath {} of {}, {route}", claim.dpid, switch.name);
        Ok(self.datapaths.claim(shared, id, claim))
    }

    pub(crate) fn channel_event(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        event: &ChannelEvent,
    ) {
        if let ChannelEvent::LocalSpoke | ChannelEvent::Ended(..) = event
            && let Some(plain) = shared.channels.get(&id).and_then(|record| record.plain)
        {
            self.dials.release(&mut shared.io, plain);
        }
        if let ChannelEvent::Ended(..) = event {
            self.routes.remove(&id);
            self.datapaths.release(shared, id);
        }
    }

    fn read_steps(&mut self, shared: &mut Shared, id: ConnectionId) -> Result<(), Refusal> {
        while let Some(Connection { unread, stage: Stage::Unproved(admission, _), .. }) =
            self.connections.get_mut(&id)
            && let Some(outcome) = admission.read(shared, id, unread, self.tickets.as_mut())?
        {
            self.advance(shared, id, outcome);
        }
        Ok(())
    }

    fn advance(&mut self, shared: &mut Shared, id: ConnectionId, outcome: Outcome) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let Stage::Unproved(admission, place) = &mut connection.stage else { return };
        shared.io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
        let Proved { switch, mut frames, service } = match outcome {
            Outcome::Waiting(next) => return *admission = next,
            Outcome::Proved(proved) => proved,
        };
        self.unproved.leave(*place);
        if service == Service::Renewal {
            self.connections.remove(&id);
            shared.remove_channel(id);
            return close_with(shared, id, &mut frames, Frame::Accept);
        }
        connection.stage = Stage::Proved(frames, None);
        // No local program hears of anything until the switch has proved its association.
        let served = shared.check_exchange(id).and_then(|()| match service {
            Service::OpenFlow => self.dial_controller(shared, id, switch),
            Service::Stream(name) => self.dial_server(shared, id, switch, name),
            Service::Callback(name) => self.take_callback(shared, id, switch, &name),
            Service::Control => self.open_control(shared, id),
            Service::Renewal => Ok(()),
        });
        served.unwrap_or_else(|refusal| self.refuse(shared, id, refusal.into()));
    }

    fn dial_controller(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        switch: EnrolmentId,
    ) -> Result<(), Refusal> {
        let has_no_datapath = shared.pairs.get(switch).is_some_and(|it| it.terms.dpids.is_empty());
        if has_no_datapath || !shared.config.has_openflow {
            return Err(Refusal::NoOpenFlow);
        }
        let turn = self.dials.push(&mut shared.io, id, switch, Target::Controller);
        self.note_turn(id, turn);
        keep_to_limit(shared, switch);
        Ok(())
    }

    fn note_turn(&mut self, id: ConnectionId, turn: u64) {
        if let Some(Connection { stage: Stage::Proved(_, own), .. }) = self.connections.get_mut(&id)
        {
            *own = Some(turn);
        }
    }

    fn handle_dial(&mut self, shared: &mut Shared, plain: ConnectionId, input: Input<'_>) {
        let Some(id) = self.dials.channel_of(plain) else { return };
        match input {
            Input::Connected(origin) => {
                note_health(shared, true);
                self.open_channel(shared, id, plain, origin);
            }
            Input::Closed(cause) => {
                note_health(shared, false);
                self.refuse(shared, id, Fault { reason: Refusal::ControllerDown, cause });
            }
            // The dial goes on, since a busy controller may yet take it.
            Input::Timer if self.connections.contains_key(&id) => note_health(shared, false),
            Input::Timer => self.dials.release(&mut shared.io, plain),
            Input::Received(_) => {}
        }
    }

    fn open_channel(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        plain: ConnectionId,
        origin: Option<SocketAddr>,
    ) {
        let Some(Connection { peer, local, accepted, mut unread, stage: Stage::Proved(frames, _) }) =
            self.connections.remove(&id)
        else {
            return;
        };
        let preface = shared.config.proxy_protocol.then(|| proxy::header(peer, local, None));
        let handover = Handover {
            from_peer: unread.bytes().split(),
            preface: preface.unwrap_or_default(),
            ..Handover::default()
        };
        shared.relay(id, plain, *frames, handover, shared.io.now - accepted);
        shared.io.set_after(Timer::Connection(plain), timing::CONTROLLER_SPEAKS);
        let origin = match origin {
            Some(address) => format!("from {address}"),
            None => format!("at {}", shared.config.controller_address),
        };
        self.routes.insert(id, format!("from {peer}, reaches the controller {origin}"));
    }

    fn refuse(&mut self, shared: &mut Shared, id: ConnectionId, fault: Fault) {
        let Some(Connection { peer, stage, .. }) = self.connections.remove(&id) else { return };
        let record = shared.remove_channel(id);
        let reason = fault.reason;
        match stage {
            Stage::Unproved(_, place) => {
                self.unproved.leave(place);
                if reason.is_told_to_peer() {
                    shared.io.send_steps(id, &[Step::Refused(reason)]);
                }
                shared.io.close(id);
            }
            Stage::Proved(mut frames, turn) => {
                let dials = match record.as_ref().and_then(|record| record.service.name()) {
                    Some(name) => self.servers.get_mut(name),
                    None => Some(&mut self.dials),
                };
                if let Some((dials, turn)) = dials.zip(turn) {
                    dials.abandon(&mut shared.io, id, turn);
                }
                close_with(shared, id, &mut frames, Frame::Close(Some(reason)));
            }
        }
        let controller = &shared.config.controller_address;
        let what = match record {
            Some(ChannelRecord { peer, service, .. }) => match service.name() {
                Some(name) => format!("refused a stream of {name} with {}", peer.name),
                None => format!("refused a channel from {} to {controller}", peer.name),
            },
            None => format!("refused a connection from {peer}"),
        };
        // A port probe is no refusal, and nor is a switch that has found another controller.
        if !matches!(reason, Refusal::Cut | Refusal::NotCalled) {
            shared.io.refused(fault, what);
        }
    }
}

/// Sends a connection its first and only frame.
fn close_with(shared: &mut Shared, id: ConnectionId, frames: &mut Frames, frame: Frame<'_>) {
    let mut bytes = Vec::new();
    frames.sealer.seal(frame, &mut bytes);
    shared.io.act(Action::Send(id, bytes.into()));
    shared.io.close(id);
}

/// Past a switch's limit, its oldest channel with no datapath makes way. Refusing the newest would
/// let those that died in an outage keep the switch out until the last bound.
fn keep_to_limit(shared: &mut Shared, switch: EnrolmentId) {
    let Some(pair) = shared.pairs.get(switch) else { return };
    let limit = channel_limit(&pair.terms.dpids);
    let records = pair.channels.iter().filter_map(|id| Some((*id, shared.channels.get(id)?)));
    let mut of_bridges = records.filter(|(_, record)| record.service == Service::OpenFlow);
    if pair.channels.len() > limit
        && of_bridges.clone().count() > limit
        && let Some((oldest, _)) = of_bridges.find(|(_, record)| record.claims.is_empty())
    {
        shared.withdraw(oldest, Refusal::Overloaded);
    }
}
