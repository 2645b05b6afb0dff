use anchor_crypto::{Key, Prg, Ratchet};
use anchor_protocol::association::{Association, AwaitingConfirm, AwaitingGrant, Subject};
use anchor_protocol::handshake::{Initiator, Responder, Session, service};
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::ticket::{Ticket, TicketVerifier};
use anchor_protocol::{
    EnrolmentId, Features, Handle, Moment, Nonce, Party, Policy, Refusal, Terms,
};

pub(crate) const SWITCH: EnrolmentId = EnrolmentId([0x5f; 16]);
pub(crate) const CONTROLLER: EnrolmentId = EnrolmentId([0xc0; 16]);
pub(crate) const HANDLE: Handle = Handle([0x48; 16]);

pub(crate) fn key(byte: u8) -> Key {
    Key::from_bytes(&[byte; 32])
}

pub(crate) fn prg(seed: u8) -> Prg {
    Prg::from_seed(&key(seed))
}

pub(crate) fn ratchet(epoch: u32) -> Ratchet {
    let mut ratchet = Ratchet::new(&key(1));
    ratchet.advance_to(epoch);
    ratchet
}

pub(crate) fn terms() -> Terms {
    Terms {
        services: Default::default(),
        switch: Party { name: "s1".parse().unwrap(), enrolment: SWITCH },
        controller: Party { name: "c0".parse().unwrap(), enrolment: CONTROLLER },
        dpids: "0x1..0x2".parse().unwrap(),
        policy: Policy::default(),
    }
}

/// Carries messages as bytes, keeps a recording, and may flip one bit of the whole conversation.
#[derive(Default)]
pub(crate) struct Path {
    pub recording: Vec<Vec<u8>>,
    pub flip: Option<usize>,
}

impl Path {
    pub(crate) fn carry(&mut self, step: &Step) -> Result<Step, Refusal> {
        let mut bytes = step.to_bytes();
        if let Some(bit) = self.flip.and_then(|bit| bit.checked_sub(self.bits()))
            && let Some(byte) = bytes.get_mut(bit / 8)
        {
            *byte ^= 1 << (bit % 8);
        }
        self.recording.push(bytes.clone());
        Ok(Step::parse(&bytes, MAX_FROM_RESPONDER)?.ok_or(Refusal::Timeout)?.0)
    }

    pub(crate) fn bits(&self) -> usize {
        8 * self.recording.iter().map(Vec::len).sum::<usize>()
    }
}

/// The initiator's session and the responder's, when neither offers a feature.
pub(crate) fn handshake(
    ours: &mut Ratchet,
    theirs: &mut Ratchet,
    path: &mut Path,
    prg: &mut Prg,
) -> Result<(Session, Session), Refusal> {
    handshake_with([Features::NONE; 2], ours, theirs, path, prg)
}

/// The same when each offers its `features`, the initiator's first.
pub(crate) fn handshake_with(
    features: [Features; 2],
    ours: &mut Ratchet,
    theirs: &mut Ratchet,
    path: &mut Path,
    prg: &mut Prg,
) -> Result<(Session, Session), Refusal> {
    let (initiator, hello) =
        Initiator::start_with(features[0], service::OPENFLOW, HANDLE, ours, prg);
    let Step::Hello(hello) = path.carry(&hello)? else { return Err(Refusal::Malformed) };
    let (responder, challenge) = Responder::answer_with(features[1], &hello, theirs, prg)?;
    let (session, proof) = initiator.finish(&path.carry(&challenge)?, ours)?;
    Ok((session, responder.finish(&path.carry(&proof)?, theirs)?))
}

pub(crate) fn sessions(seed: u8) -> (Session, Session) {
    handshake(&mut ratchet(0), &mut ratchet(0), &mut Path::default(), &mut prg(seed)).unwrap()
}

pub(crate) const TICKET_KEY: u8 = 2;
pub(crate) const ONE_TIME_KEY: u8 = 3;

pub(crate) fn request(number: u64, prg: &mut Prg) -> (AwaitingGrant, Step) {
    let subject = Subject { x_g: Nonce::random(prg), switch: SWITCH, controller: CONTROLLER };
    let ticket = Ticket::issue(&key(TICKET_KEY), number, &subject);
    AwaitingGrant::request(subject, key(ONE_TIME_KEY), &ticket, Moment::ZERO, prg)
}

pub(crate) fn booth() -> TicketVerifier {
    TicketVerifier::new(key(TICKET_KEY), CONTROLLER)
}

/// The switch's association and the controller's.
pub(crate) fn associate(
    terms: Terms,
    path: &mut Path,
    prg: &mut Prg,
) -> Result<(Association, Association), Refusal> {
    let (switch, request) = request(1, prg);
    let Step::Request(request) = path.carry(&request)? else { return Err(Refusal::Malformed) };
    booth().admit(&request)?;
    let x_c = Nonce::random(prg);
    let issued = request.grant(&key(ONE_TIME_KEY), x_c, terms, prg)?;
    let (controller, grant) = AwaitingConfirm::grant(&request, x_c, issued, prg)?;
    let (association, confirm) = switch.confirm(&path.carry(&grant)?, prg)?;
    Ok((association, controller.finish(&path.carry(&confirm)?, Moment::ZERO)?))
}
