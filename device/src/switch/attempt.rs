//! The switch's side of association, and of a channel's handshake, on one connection.

use anchor_crypto::Key;
use anchor_protocol::association::{AwaitingGrant, Subject};
use anchor_protocol::device_link::Referral;
use anchor_protocol::frame::{Frame, Opener};
use anchor_protocol::handshake::{Initiator, Session};
use anchor_protocol::step::{MAX_FROM_RESPONDER, PREAMBLE, Step};
use anchor_protocol::ticket::Ticket;
use anchor_protocol::{Address, Features, Handle, Moment, Nonce, Party, Refusal, Service};
use bytes::BytesMut;

use crate::io::connection::Unread;
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Target};
use crate::io::{Fault, Input, Timer};
use crate::pairs::PairsVersion;
use crate::shared::{AnswerResult, Frames, Granted, Shared};
use crate::timing;

/// One try at a channel to one controller.
pub(super) struct Attempt {
    pub id: ConnectionId,
    /// The race that it runs in, which may be over.
    pub race: u64,
    pub controller: Party,
    pub service: Service,
    /// When its stage began.
    pub progressed: Moment,
    stage: Stage,
    unread: Unread,
}

/// Step 2 of association, with when it was asked for and the version of the pairs when it came.
pub(super) struct Referred {
    pub referral: Referral,
    pub asked: Moment,
    pub version: PairsVersion,
}

/// What one controller needs from a referral.
struct Ticketed {
    x_g: Nonce,
    one_time: Key,
    ticket: Ticket,
    asked: Moment,
    version: PairsVersion,
}

/// What an attempt waits for.
#[derive(Default)]
enum Stage {
    /// Another attempt's association with the same controller.
    #[default]
    Queued,
    Referral,
    ConnectionToAssociate(Box<Ticketed>),
    Grant(Box<AwaitingGrant>, Subject, PairsVersion),
    /// The controller's proof shows that it holds the association, so only then is it installed.
    FirstChallenge(Box<Initiator>, Box<Granted>),
    /// The anchor's word on an association that has missed a recheck. The step is our proof.
    Ruling(Box<Granted>, Box<(Session, Step)>),
    ConnectionToResume,
    Challenge(Box<Initiator>, Handle),
    /// The controller's first frame. Until it comes, none of the bridge's bytes has left, so
    /// another controller can still be given the whole stream.
    Accept(Box<Frames>, Option<Handle>),
    /// Whoever it was made for.
    Accepted(Box<Frames>),
}

impl Attempt {
    /// It stays queued until `resume` or `await_referral`.
    pub(super) fn new(
        id: ConnectionId,
        race: u64,
        controller: Party,
        service: Service,
        now: Moment,
    ) -> Self {
        let stage = Stage::Queued;
        Self { id, race, controller, service, progressed: now, stage, unread: Unread::default() }
    }

    pub(super) fn is_queued(&self) -> bool {
        matches!(self.stage, Stage::Queued)
    }

    pub(super) fn is_accepted(&self) -> bool {
        matches!(self.stage, Stage::Accepted(_))
    }

    /// Whether the controller has spoken or hung up since it accepted. A keepalive is neither.
    pub(super) fn has_heard(&self) -> bool {
        Opener::announces_data(self.unread.peek()) || self.has_heard_close()
    }

    pub(super) fn has_heard_close(&self) -> bool {
        Opener::announces_close(self.unread.peek())
    }

    /// Whether it is making an association that has not been installed yet.
    pub(super) fn is_associating(&self) -> bool {
        use Stage::{ConnectionToAssociate, FirstChallenge, Grant, Referral, Ruling};
        matches!(
            self.stage,
            Referral | ConnectionToAssociate(_) | Grant(..) | FirstChallenge(..) | Ruling(..)
        )
    }

    /// Whether it waits on the path to the controller alone, so that its wait measures that path.
    pub(super) fn waits_on_controller(&self) -> bool {
        use Stage::{Accepted, Grant, Queued, Referral, Ruling};
        !matches!(self.stage, Queued | Referral | Grant(..) | Ruling(..) | Accepted(_))
    }

    /// Whether its wait may be for one service's server, which says nothing against the controller.
    pub(super) fn waits_on_server(&self) -> bool {
        matches!(self.stage, Stage::Accept(..)) && self.service.name().is_some()
    }

    /// The association that it has offered, if that was one made earlier.
    pub(super) fn resumed(&self) -> Option<Handle> {
        match self.stage {
            Stage::Challenge(_, handle) => Some(handle),
            Stage::Accept(_, handle) => handle,
            _ => None,
        }
    }

    pub(super) fn resume(&mut self, shared: &mut Shared, address: &Address) {
        shared.io.dial(self.id, Target::Network(address.clone()));
        self.enter(shared, Stage::ConnectionToResume);
    }

    pub(super) fn await_referral(&mut self, shared: &mut Shared) {
        self.enter(shared, Stage::Referral);
    }

    pub(super) fn associate(
        &mut self,
        shared: &mut Shared,
        referred: Referred,
    ) -> Result<(), Fault> {
        let Referred { referral: Referral { x_g, one_time, controllers }, asked, version } =
            referred;
        let mut listed = controllers.into_iter();
        let own =
            listed.find(|(listed, _)| listed.controller.enrolment == self.controller.enrolment);
        let (candidate, ticket) = own.ok_or(Refusal::NotAllowed)?;
        let ticket = ticket.ok_or(candidate.obstacle.unwrap_or(Refusal::ControllerOffline))?;
        shared.io.dial(self.id, Target::Network(candidate.address));
        let ticketed = Ticketed { x_g, one_time, ticket, asked, version };
        self.enter(shared, Stage::ConnectionToAssociate(ticketed.into()));
        Ok(())
    }

    pub(super) fn handle(&mut self, shared: &mut Shared, input: Input<'_>) -> Result<(), Fault> {
        let next = match input {
            Input::Connected(_) => self.send_first_step(shared)?,
            Input::Received(bytes) => {
                self.unread.extend(&mut shared.io, self.id, bytes);
                let read = self.read(shared).map_err(|refusal| match refusal {
                    Refusal::WrongService if !self.service.is_in_release_0_1_0() => {
                        Refusal::NoServices
                    }
                    other => other,
                });
                let Some(next) = read? else { return Ok(()) };
                next
            }
            Input::Closed(cause) => {
                let is_dialling = matches!(
                    self.stage,
                    Stage::ConnectionToAssociate(_) | Stage::ConnectionToResume
                );
                return Err(Fault::closed(!is_dialling, cause));
            }
            Input::Timer if matches!(self.stage, Stage::Referral | Stage::Ruling(..)) => {
                return Err(Refusal::NoLink.into());
            }
            Input::Timer => return Err(Refusal::Timeout.into()),
        };
        self.enter(shared, next);
        Ok(())
    }

    pub(super) fn take_ruling(
        &mut self,
        shared: &mut Shared,
        answer: AnswerResult,
    ) -> Result<(), Fault> {
        let Stage::Ruling(mut granted, proved) = std::mem::take(&mut self.stage) else {
            return Err(Refusal::Malformed.into());
        };
        granted.confirm(answer)?;
        let next = self.install(shared, granted, proved)?;
        self.enter(shared, next);
        Ok(())
    }

    pub(super) fn close(&self, shared: &mut Shared) {
        shared.io.close(self.id);
        shared.remove_channel(self.id);
    }

    /// The keys of an accepted attempt, and what has arrived behind the controller's first frame.
    pub(super) fn into_channel(mut self) -> Option<(Box<Frames>, BytesMut)> {
        let Stage::Accepted(frames) = self.stage else { return None };
        Some((frames, self.unread.bytes().split()))
    }

    fn enter(&mut self, shared: &mut Shared, stage: Stage) {
        let limit = match stage {
            Stage::Accept(..) => timing::ACCEPT,
            Stage::Accepted(_) => timing::SPARE_CHANNEL,
            _ => timing::HANDSHAKE_STAGE,
        };
        self.stage = stage;
        self.progressed = shared.io.now;
        shared.io.set_after(Timer::Connection(self.id), limit);
    }

    fn send_first_step(&mut self, shared: &mut Shared) -> Result<Stage, Refusal> {
        let controller = self.controller.enrolment;
        let now = shared.io.now;
        let mut prg = shared.io.prg();
        if let Stage::ConnectionToAssociate(ticketed) = std::mem::take(&mut self.stage) {
            // Step 3.
            let Ticketed { x_g, one_time, ticket, asked, version } = *ticketed;
            let subject = Subject { x_g, switch: shared.identity.device.enrolment, controller };
            let (awaiting, request) =
                AwaitingGrant::request(subject, one_time, &ticket, asked, &mut prg);
            shared.io.send_steps(self.id, &[request]);
            return Ok(Stage::Grant(awaiting.into(), subject, version));
        }
        let pair = shared.pairs.get(controller).ok_or(Refusal::UnknownAssociation)?;
        let handle = pair.current(now).ok_or(Refusal::UnknownAssociation)?;
        let features = shared.features_for(&self.service, &pair.terms.policy);
        let (_, key) = shared.pairs.key(handle, now)?;
        let (initiator, hello) =
            Initiator::start_with(features, &self.service.to_string(), handle, key, &mut prg);
        expect_exchange(shared, features);
        shared.io.send_steps(self.id, &[hello]);
        Ok(Stage::Challenge(initiator.into(), handle))
    }

    /// Returns the next stage, once all that this one waits for has arrived.
    fn read(&mut self, shared: &mut Shared) -> Result<Option<Stage>, Refusal> {
        match &mut self.stage {
            Stage::Accepted(_) => return Ok(None),
            // A controller that refuses our proof says so in a step, which no frame resembles.
            Stage::Accept(frames, _) if !self.unread.bytes().starts_with(&PREAMBLE[..1]) => {
                if !read_accept(frames, self.unread.bytes())? {
                    return Ok(None);
                }
                // A controller that accepts what the terms forbid must not win the race. It may be
                // lying, or may not have heard of a change.
                if let Some(name) = self.service.name() {
                    shared.check_stream(self.controller.enrolment, name, 0)?;
                }
                let Stage::Accept(frames, _) = std::mem::take(&mut self.stage) else {
                    return Ok(None);
                };
                return Ok(Some(Stage::Accepted(frames)));
            }
            _ => {}
        }
        let Some(step) = self.unread.next_step(MAX_FROM_RESPONDER)? else { return Ok(None) };
        let next = match std::mem::take(&mut self.stage) {
            Stage::Grant(awaiting, subject, version) => {
                // Step 8, and the channel's hello right behind it.
                let mut prg = shared.io.prg();
                let (association, confirm) = awaiting.confirm(&step, &mut prg)?;
                let features = shared.features_for(&self.service, &association.terms.policy);
                expect_exchange(shared, features);
                let (initiator, hello) = Initiator::start_with(
                    features,
                    &self.service.to_string(),
                    association.handle,
                    &association.key,
                    &mut prg,
                );
                shared.io.send_steps(self.id, &[confirm, hello]);
                Stage::FirstChallenge(
                    initiator.into(),
                    Granted { association, subject, version }.into(),
                )
            }
            Stage::FirstChallenge(initiator, mut granted) => {
                let proved = initiator.finish(&step, &mut granted.association.key)?;
                self.install(shared, granted, proved.into())?
            }
            Stage::Challenge(initiator, handle) => {
                let (_, key) = shared.pairs.key(handle, shared.io.now)?;
                let (session, proof) = initiator.finish(&step, key)?;
                Stage::Accept(self.prove(shared, session, proof)?, Some(handle))
            }
            _ => return Err(step.unexpected()),
        };
        Ok(Some(next))
    }

    fn install(
        &self,
        shared: &mut Shared,
        granted: Box<Granted>,
        proved: Box<(Session, Step)>,
    ) -> Result<Stage, Refusal> {
        let lease = granted.association.terms.policy.lease_seconds;
        if let Some(granted) = shared.install(granted, self.id)? {
            return Ok(Stage::Ruling(granted, proved));
        }
        tracing::info!("associated with {} for {lease} s", self.controller.name);
        let (session, proof) = *proved;
        Ok(Stage::Accept(self.prove(shared, session, proof)?, None))
    }

    fn prove(
        &self,
        shared: &mut Shared,
        session: Session,
        proof: Step,
    ) -> Result<Box<Frames>, Refusal> {
        let mut frames = shared.add_channel(
            self.id,
            self.controller.enrolment,
            self.service.clone(),
            session,
        )?;
        if self.service != Service::Renewal {
            shared.check_exchange(self.id)?;
        }
        if let Some(offer) = shared.take_unsent_offer() {
            frames.opener.use_offer(offer);
        }
        // Our public keys go right behind the proof, so the exchange costs no round trip.
        let bytes = [proof.to_bytes(), frames.exchange(&shared.io)?].concat();
        shared.io.act(Action::Send(self.id, bytes.into()));
        Ok(frames)
    }
}

/// A timer, so that the hello leaves first.
fn expect_exchange(shared: &mut Shared, features: Features) {
    if features.contains(Features::EXCHANGE) {
        shared.io.set(Timer::PrepareExchange, shared.io.now);
    }
}

/// Reads the controller's frames up to its `accept`. False means that it has not arrived yet.
fn read_accept(frames: &mut Frames, unread: &mut BytesMut) -> Result<bool, Refusal> {
    let mut is_accepted = false;
    while !is_accepted
        && frames.open_one(unread, |frame| match frame {
            Frame::Accept => {
                is_accepted = true;
                Ok(())
            }
            Frame::Close(Some(refusal)) => Err(refusal),
            _ => Err(Refusal::Malformed),
        })?
    {}
    Ok(is_accepted)
}
