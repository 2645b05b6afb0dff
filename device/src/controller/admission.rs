//! The controller's side of association, and of a channel's handshake.

use anchor_protocol::association::{AwaitingConfirm, Request, Subject};
use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::handshake::{Hello, Responder};
use anchor_protocol::step::{MAX_FROM_INITIATOR, Step};
use anchor_protocol::ticket::TicketVerifier;
use anchor_protocol::{EnrolmentId, Features, Nonce, Refusal, Service};

use crate::io::connection::Unread;
use crate::io::id::ConnectionId;
use crate::io::interface::Action;
use crate::pairs::PairsVersion;
use crate::shared::{AnswerResult, Asker, Frames, Granted, Memo, Shared};

/// What a connection that has proved nothing yet waits for.
#[derive(Default)]
pub(super) enum Admission {
    /// A request for an association, or the hello of one that exists.
    #[default]
    FirstStep,
    /// Step 5 of association, from the anchor. The nonce is x_c.
    Issue(Box<Request>, Nonce),
    /// Step 8.
    Confirm(Box<AwaitingConfirm>, Subject, PairsVersion),
    /// The hello behind step 8. Refusing with it unread would reset the connection, and lose the
    /// reason.
    Hello(Box<Granted>),
    /// The anchor's word on an association that has missed a recheck.
    Ruling(Box<Granted>, Box<Hello>),
    Proof(Box<Responder>, Box<Hello>),
    /// The switch's public keys. They come behind its proof, so a stranger costs no work on them.
    Offer(Proved),
}

/// Where a step has led.
pub(super) enum Outcome {
    Waiting(Admission),
    Proved(Proved),
}

/// A connection that has proved an association.
pub(super) struct Proved {
    pub switch: EnrolmentId,
    pub frames: Box<Frames>,
    pub service: Service,
}

impl Admission {
    /// Takes what it waits for off `unread`, if all of that is there. `tickets` is absent while
    /// there is no link.
    pub(super) fn read(
        &mut self,
        shared: &mut Shared,
        id: ConnectionId,
        unread: &mut Unread,
        tickets: Option<&mut TicketVerifier>,
    ) -> Result<Option<Outcome>, Refusal> {
        if let Self::Offer(proved) = self {
            if !proved.frames.open_one(unread.bytes(), |_| Err(Refusal::Malformed))? {
                return Ok(None);
            }
            let answer = proved.frames.exchange(&shared.io)?;
            shared.io.act(Action::Send(id, answer.into()));
        }
        match std::mem::take(self) {
            Self::Offer(proved) => Ok(Some(Outcome::Proved(proved))),
            waiting => match unread.next_step(MAX_FROM_INITIATOR)? {
                Some(step) => waiting.step(shared, id, step, tickets).map(Some),
                None => {
                    *self = waiting;
                    Ok(None)
                }
            },
        }
    }

    fn step(
        self,
        shared: &mut Shared,
        id: ConnectionId,
        step: Step,
        tickets: Option<&mut TicketVerifier>,
    ) -> Result<Outcome, Refusal> {
        let now = shared.io.now;
        let next = match (self, step) {
            (Self::FirstStep, Step::Request(request)) => {
                tickets.ok_or(Refusal::ControllerOffline)?.admit(&request)?;
                let x_c = Nonce::random(&mut shared.io.prg());
                shared.post(Memo::Ask(Asker::Connection(id), Question::Aid(request.clone(), x_c)));
                Self::Issue(request.into(), x_c)
            }
            (Self::FirstStep, step) => challenge(shared, id, hello_of(shared, step)?)?,
            (Self::Confirm(awaiting, subject, version), step) => {
                let association = awaiting.finish(&step, now)?;
                Self::Hello(Granted { association, subject, version }.into())
            }
            (Self::Hello(granted), step) => install(shared, id, granted, hello_of(shared, step)?)?,
            (Self::Proof(responder, hello), step) => {
                let (switch, key) = shared.pairs.key(hello.handle, now)?;
                let session = responder.finish(&step, key)?;
                shared.pairs.retire_before(switch, hello.handle);
                let service = service_of(shared, &hello)?;
                let frames = shared.add_channel(id, switch, service.clone(), session)?;
                let proved = Proved { switch, frames, service };
                if !proved.frames.sealer.awaits_exchange() {
                    return Ok(Outcome::Proved(proved));
                }
                Self::Offer(proved)
            }
            (Self::Issue(..) | Self::Ruling(..) | Self::Offer(_), _) => {
                return Err(Refusal::Malformed);
            }
        };
        Ok(Outcome::Waiting(next))
    }

    pub(super) fn answer(
        self,
        shared: &mut Shared,
        id: ConnectionId,
        answer: AnswerResult,
    ) -> Result<Outcome, Refusal> {
        let next = match self {
            Self::Issue(request, x_c) => {
                let (answer, version) = answer.map_err(|_| Refusal::ControllerOffline)?;
                let Answer::Issued(issued) = answer else { return Err(answer.unexpected()) };
                let (awaiting, grant) =
                    AwaitingConfirm::grant(&request, x_c, issued, &mut shared.io.prg())?;
                shared.io.send_steps(id, &[grant]);
                Self::Confirm(awaiting.into(), request.subject, version)
            }
            Self::Ruling(mut granted, hello) => {
                granted.confirm(answer)?;
                install(shared, id, granted, hello)?
            }
            _ => return Err(Refusal::Malformed),
        };
        Ok(Outcome::Waiting(next))
    }
}

/// Whether a name is allowed or offered is told only to a switch that has proved its association.
fn service_of(shared: &Shared, hello: &Hello) -> Result<Service, Refusal> {
    let knows_services = shared.config.features.contains(Features::SERVICES);
    let service = hello.service.parse::<Service>().ok();
    service.filter(|it| knows_services || it.is_in_release_0_1_0()).ok_or(Refusal::WrongService)
}

fn hello_of(shared: &Shared, step: Step) -> Result<Box<Hello>, Refusal> {
    match step {
        Step::Hello(hello) => service_of(shared, &hello).map(|_| hello.into()),
        Step::Fetch(_) => Err(Refusal::WrongService),
        _ => Err(Refusal::Malformed),
    }
}

fn install(
    shared: &mut Shared,
    id: ConnectionId,
    granted: Box<Granted>,
    hello: Box<Hello>,
) -> Result<Admission, Refusal> {
    match shared.install(granted, id)? {
        Some(granted) => Ok(Admission::Ruling(granted, hello)),
        None => challenge(shared, id, hello),
    }
}

fn challenge(
    shared: &mut Shared,
    id: ConnectionId,
    hello: Box<Hello>,
) -> Result<Admission, Refusal> {
    let (switch, _) = shared.pairs.key(hello.handle, shared.io.now)?;
    let pair = shared.pairs.get(switch).ok_or(Refusal::UnknownAssociation)?;
    let features = shared.features_for(&service_of(shared, &hello)?, &pair.terms.policy);
    let (_, key) = shared.pairs.key(hello.handle, shared.io.now)?;
    let (responder, challenge) =
        Responder::answer_with(features, &hello, key, &mut shared.io.prg())?;
    shared.io.send_steps(id, &[challenge]);
    Ok(Admission::Proof(responder.into(), hello))
}
