//! A device that has its identity: the link and the role, and which of them hears what.

use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::identity::Identity;
use anchor_protocol::{Kind, Name, Party, Refusal};

use crate::channel::{ChannelEvent, Claim, Verdict};
use crate::controller::Controller;
use crate::io::config::Config;
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Origin, Reach, Report, Request, RequestId, SaveOutcome};
use crate::io::stored::StoredAssociations;
use crate::io::{Input, Io, Timer};
use crate::link::Link;
use crate::shared::{AnswerResult, Asker, Memo, Shared};
use crate::switch::Switch;
use crate::timing;

/// A switch's or a controller's sidecar at work.
pub(crate) struct Running {
    pub shared: Shared,
    link: Link,
    role: Role,
    is_stopping: bool,
}

enum Role {
    Switch(Box<Switch>),
    Controller(Box<Controller>),
}

impl Running {
    pub(crate) fn start(
        io: Io,
        config: Config,
        identity: Identity,
        stored: Option<StoredAssociations>,
    ) -> Self {
        let mut shared = Shared::new(io, config, identity);
        if let Some(stored) = stored {
            shared.restore(stored);
        }
        if shared.pairs.iter().len() == 0 {
            shared.start_accepting();
        } else {
            shared.io.set_after(Timer::FirstRulings, timing::FIRST_RULINGS);
        }
        let role = match shared.kind {
            Kind::Switch => Role::Switch(Switch::new(&mut shared).into()),
            Kind::Controller => Role::Controller(Controller::new(&shared).into()),
        };
        Self { link: Link::start(&mut shared), shared, role, is_stopping: false }
    }

    pub(crate) fn accept(&mut self, origin: Origin, pinned: Option<Name>) -> ConnectionId {
        let shared = &mut self.shared;
        let purpose = if shared.kind == Kind::Switch { Purpose::Plain } else { Purpose::Protected };
        let id = shared.io.new_connection(purpose);
        match &mut self.role {
            _ if !shared.is_accepting || self.is_stopping => shared.io.close(id),
            Role::Switch(switch) => switch.accept(shared, id, origin, pinned),
            Role::Controller(controller) => controller.accept(shared, id, origin),
        }
        id
    }

    pub(crate) fn reach(&mut self, id: ConnectionId, reach: Reach) {
        let shared = &mut self.shared;
        // What the client says waits in the kernel, so its half-close is not taken for a hang-up.
        shared.io.act(Action::StopReading(id));
        match &mut self.role {
            _ if !shared.is_accepting || self.is_stopping => shared.io.reset(id),
            Role::Switch(switch) => switch.reach(shared, id, reach),
            Role::Controller(controller) => controller.calls.reach(shared, id, reach),
        }
    }

    pub(crate) fn providers(&self, reach: &Reach) -> Vec<Party> {
        match &self.role {
            Role::Switch(_) => {
                let listed = self.shared.controllers.iter();
                let offering = listed.filter(|it| it.offers(&reach.service));
                offering.map(|it| it.controller.clone()).filter(|it| reach.admits(it)).collect()
            }
            Role::Controller(controller) => controller.calls.providers(reach).cloned().collect(),
        }
    }

    pub(crate) fn connection(&mut self, id: ConnectionId, input: Input<'_>) {
        let shared = &mut self.shared;
        match (id.purpose, &mut self.role) {
            _ if self.is_stopping => {}
            (Purpose::Claim, _) => {}
            (Purpose::Link | Purpose::Parcel, _) => self.link.handle(shared, id, input),
            (_, Role::Switch(switch)) => switch.handle(shared, id, input),
            (_, Role::Controller(controller)) => controller.handle(shared, id, input),
        }
    }

    pub(crate) fn timer(&mut self, timer: Timer) {
        let shared = &mut self.shared;
        match timer {
            _ if self.is_stopping => {}
            Timer::Connection(id) => self.connection(id, Input::Timer),
            Timer::FirstRulings => shared.start_accepting(),
            Timer::PrepareExchange => shared.prepare_exchange(),
            Timer::Save => shared.save(),
            Timer::Lease(peer) => shared.expire(peer),
            Timer::NextAnchor | Timer::Heartbeat | Timer::Parcels | Timer::FurtherParcels => {
                self.link.timer(shared, timer);
            }
            Timer::Renewal(_) | Timer::Race(_) | Timer::Bridges | Timer::Controls => {
                if let Role::Switch(switch) = &mut self.role {
                    switch.timer(shared, timer);
                }
            }
        }
    }

    pub(crate) fn saved(&mut self, outcome: SaveOutcome) {
        self.shared.store.finish(&mut self.shared.io, outcome);
        match outcome {
            _ if !self.is_stopping => self.link.saved(&mut self.shared),
            SaveOutcome::Written => self.save_and_stop(),
            _ => self.shared.io.report(Report::Stopped),
        }
    }

    pub(crate) fn claim(&mut self, id: ConnectionId, claim: Claim) -> Result<Verdict, Refusal> {
        let shared = &mut self.shared;
        if !shared.note_claim(id, claim)? {
            return Ok(Verdict::Forward);
        }
        match &mut self.role {
            Role::Switch(switch) => Ok(switch.claim(shared, id, claim)),
            Role::Controller(controller) => controller.claim(shared, id, claim),
        }
    }

    pub(crate) fn channel_event(&mut self, id: ConnectionId, event: ChannelEvent) {
        let shared = &mut self.shared;
        match &mut self.role {
            Role::Switch(switch) => switch.channel_event(shared, id, &event),
            Role::Controller(controller) => controller.channel_event(shared, id, &event),
        }
        match event {
            ChannelEvent::LocalClosed { .. } => {
                shared.channels.entry(id).and_modify(|record| record.is_closing = true);
            }
            ChannelEvent::Ended(ending, cause) => {
                if let Some(record) = shared.remove_channel(id) {
                    shared.report_ending(&record, ending, cause);
                }
            }
            ChannelEvent::LocalSpoke | ChannelEvent::BridgeNamed(_) => {}
        }
    }

    pub(crate) fn request(&mut self, id: RequestId, request: Request) {
        let shared = &mut self.shared;
        match (request, &mut self.role) {
            (Request::CheckAnchor, _) => {
                // The heartbeat's reply comes first, and has the controllers.
                if shared.is_linked {
                    self.link.timer(shared, Timer::Heartbeat);
                }
                shared.post(Memo::Ask(Asker::Request(id), Question::Recheck(Vec::new())));
            }
            (Request::Associate(controller), Role::Switch(switch)) => {
                switch.associate(shared, id, controller);
            }
            (Request::Associate(_), Role::Controller(_)) => {
                shared.io.report(Report::Answered(id, Err(Refusal::NotAllowed)));
            }
        }
    }

    /// The pairs stay, since the next start needs them.
    pub(crate) fn stop(&mut self) {
        self.is_stopping = true;
        for (&id, _) in self.shared.channels.iter().filter(|(_, record)| record.plain.is_some()) {
            self.shared.io.act(Action::EndChannel(id, Refusal::ShuttingDown));
        }
        self.save_and_stop();
    }

    fn save_and_stop(&mut self) {
        self.shared.save();
        if !self.shared.store.is_saving() {
            self.shared.io.report(Report::Stopped);
        }
    }

    /// Delivers what the parts have told each other, until none has more to say.
    pub(crate) fn deliver_memos(&mut self) {
        while let Some(memo) = self.shared.memos.pop_front() {
            let shared = &mut self.shared;
            match (memo, &mut self.role) {
                (Memo::Ask(asker, question), _) => self.link.ask(shared, asker, question),
                (Memo::Tell(message), _) => self.link.tell(shared, message),
                (Memo::Answer(Asker::Request(id), answer), _) => {
                    let outcome = anchor_would_grant(shared, answer);
                    shared.io.report(Report::Answered(id, outcome));
                }
                (memo, Role::Switch(switch)) => switch.take_memo(shared, memo),
                (memo, Role::Controller(controller)) => controller.take_memo(shared, memo),
            }
        }
    }
}

fn anchor_would_grant(shared: &Shared, answer: AnswerResult) -> Result<(), Refusal> {
    match answer {
        Ok((Answer::Rulings(_), _)) => Ok(()),
        Ok((other, _)) => Err(other.unexpected()),
        Err(_) if shared.is_revoked => Err(Refusal::Revoked),
        Err(refusal) => Err(refusal),
    }
}
