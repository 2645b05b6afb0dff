//! What becomes of a switch's connection that is for a named service.

use anchor_protocol::frame::Frame;
use anchor_protocol::{EnrolmentId, Refusal, ServiceName};

use super::{Connection, Controller, Stage};
use crate::channel::Handover;
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Target};
use crate::io::{Fault, Input};
use crate::shared::{ControlConnection, Shared};

impl Controller {
    pub(super) fn dial_server(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        switch: EnrolmentId,
        service: ServiceName,
    ) -> Result<(), Refusal> {
        let others = shared.waiting_streams(switch).saturating_sub(1);
        shared.check_offer(switch, &service, others)?;
        let caller = shared.channels.get(&id).ok_or(Refusal::Cut)?.peer.name.clone();
        let dials = self.servers.entry(service.clone()).or_default();
        let turn = dials.push(&mut shared.io, id, switch, Target::Server { service, caller });
        self.note_turn(id, turn);
        Ok(())
    }

    /// News of a local connection: a dial to a server, or a client that waits.
    pub(super) fn handle_stream(&mut self, shared: &mut Shared, plain: ConnectionId, input: Input) {
        let mut servers = self.servers.values_mut();
        let Some((id, dials)) = servers.find_map(|it| Some((it.channel_of(plain)?, it))) else {
            return self.calls.advance(shared, plain);
        };
        match input {
            Input::Connected(_) => {
                dials.release(&mut shared.io, plain);
                self.open_stream(shared, id, plain);
            }
            Input::Closed(cause) => {
                self.refuse(shared, id, Fault { reason: Refusal::ServerDown, cause });
            }
            Input::Timer | Input::Received(_) => {}
        }
    }

    pub(super) fn take_callback(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        switch: EnrolmentId,
        service: &ServiceName,
    ) -> Result<(), Refusal> {
        shared.check_stream(switch, service, 0)?;
        let client = self.calls.take_client(switch, service).ok_or(Refusal::NotCalled)?;
        self.open_stream(shared, id, client);
        Ok(())
    }

    pub(super) fn open_control(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
    ) -> Result<(), Refusal> {
        let switch = shared.channels.get(&id).ok_or(Refusal::Cut)?.peer.clone();
        if let Some(Connection { mut unread, stage: Stage::Proved(mut frames, _), .. }) =
            self.connections.remove(&id)
        {
            let mut accept = Vec::new();
            frames.sealer.seal(Frame::Accept, &mut accept);
            shared.io.act(Action::Send(id, accept.into()));
            self.calls
                .add_control(shared, ControlConnection::new(id, switch, *frames, shared.io.now));
            self.calls.handle_control(shared, id, Input::Received(unread.bytes()));
        }
        Ok(())
    }

    fn open_stream(&mut self, shared: &mut Shared, id: ConnectionId, plain: ConnectionId) {
        if let Some(Connection { accepted, mut unread, stage: Stage::Proved(frames, _), .. }) =
            self.connections.remove(&id)
        {
            let handover = Handover { from_peer: unread.bytes().split(), ..Handover::default() };
            shared.relay(id, plain, *frames, handover, shared.io.now - accepted);
        }
    }
}
