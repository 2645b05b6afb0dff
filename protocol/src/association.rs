//! Association (the paper's Algorithm 4) of a switch F and a controller C, through the anchor A.
//!
//! Steps 1 and 2 travel on F's link and steps 4 and 5 on C's; see `device_link`. The link's own
//! boxes are E_C, and a one-time key from step 2 is the key of E_F.
//!
//! The steps have the numbers of the paper's lines (section 4.7). The formulas are those of
//! `docs/protocol.md`, "Association", in its notation: `E` is the one-time key.

use anchor_crypto::{Digest, Key, Label, Prg, Ratchet, Tag, digest};
use minicbor::{Decode, Encode};

use crate::codec::Sealed;
use crate::step::Step;
use crate::ticket::Ticket;
use crate::{EnrolmentId, Handle, Moment, Nonce, Refusal, Terms};

/// What every step of one association is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Subject {
    #[n(0)]
    pub x_g: Nonce,
    #[n(1)]
    pub switch: EnrolmentId,
    #[n(2)]
    pub controller: EnrolmentId,
}

impl Subject {
    /// `S` = x_g, F's enrolment ID and C's, joined.
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [&self.x_g.0[..], &self.switch.0, &self.controller.0].concat()
    }

    fn is_about(&self, terms: &Terms) -> bool {
        (self.switch, self.controller) == (terms.switch.enrolment, terms.controller.enrolment)
    }
}

/// Step 3, from F to C, which C passes on in step 4.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Request {
    #[n(0)]
    pub subject: Subject,
    #[n(1)]
    pub(crate) ticket_number: u64,
    /// E_F(x_f)
    #[n(2)]
    for_anchor: Sealed,
    #[n(3)]
    ticket_proof: Tag,
}

impl Request {
    pub(crate) fn proves(&self, ticket: &Ticket) -> bool {
        ticket_proof(ticket, &self.for_anchor) == self.ticket_proof
    }

    /// `U = H("association transcript", the whole step 3 message, share)`
    fn transcript(&self, for_switch: &Sealed) -> Digest {
        digest(
            Label::AssociationTranscript,
            &[&Step::Request(self.clone()).to_bytes(), for_switch.bytes()],
        )
    }

    /// Steps 5 and 6, at the anchor, which has checked policy. It keeps nothing of the result.
    pub fn grant(
        &self,
        one_time: &Key,
        x_c: Nonce,
        terms: Terms,
        prg: &mut Prg,
    ) -> Result<Issued, Refusal> {
        let subject = self.subject.to_bytes();
        // Open box = Seal(E, "association request", S; x_f).
        let x_f = self.for_anchor.open(one_time, Label::AssociationRequest, &[&subject])?;
        let share = Share { nonce: x_f, aid: prg.key(), terms };
        // share = Seal(E, "association grant", S; [x_f, AiD, Terms])
        let for_switch = Sealed::new(one_time, Label::AssociationGrant, &[&subject], &share, prg);
        // Issued = [share, [x_c, AiD, Terms]]
        Ok(Issued { for_switch, for_controller: Share { nonce: x_c, ..share } })
    }
}

/// `D(ticket, "ticket proof", "ANCR\x01", box)`
fn ticket_proof(ticket: &Ticket, for_anchor: &Sealed) -> Tag {
    ticket.key.tag(Label::TicketProof, &[crate::step::PREAMBLE, for_anchor.bytes()])
}

/// What the anchor tells one end: that end's nonce, the AiD and the terms.
#[derive(Debug, Encode, Decode)]
struct Share {
    #[n(0)]
    nonce: Nonce,
    #[n(1)]
    aid: Key,
    #[n(2)]
    terms: Terms,
}

impl Share {
    /// Each end checks its own nonce, and that the terms name F and C.
    fn check(&self, nonce: Nonce, subject: &Subject) -> Result<(), Refusal> {
        let sound = self.nonce == nonce
            && subject.is_about(&self.terms)
            && self.terms.policy.check().is_ok();
        if sound { Ok(()) } else { Err(Refusal::BadProof) }
    }

    fn association(self, seed: &Key, transcript: &Digest, since: Moment) -> Association {
        // root = D(AiD, "association key", SEED, U)
        let root = self.aid.derive(Label::AssociationKey, &[seed.expose(), transcript]);
        Association {
            // handle = id(root, "association handle")
            handle: Handle(root.identifier(Label::AssociationHandle)),
            key: Ratchet::new(&root),
            expires: since + self.terms.policy.lease(),
            terms: self.terms,
        }
    }
}

/// Step 5, from A to C.
#[derive(Debug, Encode, Decode)]
pub struct Issued {
    #[n(0)]
    for_switch: Sealed,
    #[n(1)]
    for_controller: Share,
}

/// Step 7, from C to F.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Grant {
    /// E_F(x_f, AiD, terms)
    #[n(0)]
    for_switch: Sealed,
    /// E_AiD(SEED)
    #[n(1)]
    seed: Sealed,
}

/// Step 8, from F to C: E_AiD(SEED xor x_g).
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct Confirm(Sealed);

/// The result. AiD and SEED are already gone.
#[derive(Debug)]
pub struct Association {
    pub handle: Handle,
    pub key: Ratchet,
    pub terms: Terms,
    pub expires: Moment,
}

/// F, between steps 3 and 7.
pub struct AwaitingGrant {
    request: Request,
    one_time: Key,
    x_f: Nonce,
    since: Moment,
}

impl AwaitingGrant {
    /// Step 3.
    pub fn request(
        subject: Subject,
        one_time: Key,
        ticket: &Ticket,
        now: Moment,
        prg: &mut Prg,
    ) -> (Self, Step) {
        let x_f = Nonce::random(prg);
        // box = Seal(E, "association request", S; x_f)
        let for_anchor =
            Sealed::new(&one_time, Label::AssociationRequest, &[&subject.to_bytes()], &x_f, prg);
        let ticket_proof = ticket_proof(ticket, &for_anchor);
        // Request = [[x_g, F, C], the ticket's number, box, the ticket's proof]
        let request = Request { subject, ticket_number: ticket.number, for_anchor, ticket_proof };
        (Self { request: request.clone(), one_time, x_f, since: now }, Step::Request(request))
    }

    /// Checks step 7, and makes step 8.
    pub fn confirm(self, answer: &Step, prg: &mut Prg) -> Result<(Association, Step), Refusal> {
        let Step::Grant(grant) = answer else { return Err(answer.unexpected()) };
        let subject = self.request.subject;
        // Open share = Seal(E, "association grant", S; [x_f, AiD, Terms]).
        let share: Share = grant.for_switch.open(
            &self.one_time,
            Label::AssociationGrant,
            &[&subject.to_bytes()],
        )?;
        share.check(self.x_f, &subject)?;
        let transcript = self.request.transcript(&grant.for_switch);
        // Open Seal(AiD, "association seed", U; SEED).
        let seed: Key = grant.seed.open(&share.aid, Label::AssociationSeed, &[&transcript])?;
        // Confirm = Seal(AiD, "association confirm", U; SEED xor x_g)
        let masked = seed.xor(&subject.x_g.0);
        let confirm = Confirm(Sealed::new(
            &share.aid,
            Label::AssociationConfirm,
            &[&transcript],
            &masked,
            prg,
        ));
        Ok((share.association(&seed, &transcript, self.since), Step::Confirm(confirm)))
    }
}

/// C, between steps 7 and 8.
pub struct AwaitingConfirm {
    share: Share,
    seed: Key,
    x_g: Nonce,
    transcript: Digest,
}

impl AwaitingConfirm {
    /// Checks step 5, and makes step 7.
    pub fn grant(
        request: &Request,
        x_c: Nonce,
        issued: Issued,
        prg: &mut Prg,
    ) -> Result<(Self, Step), Refusal> {
        let Issued { for_switch, for_controller: share } = issued;
        share.check(x_c, &request.subject)?;
        if for_switch.bytes().len() > crate::step::MAX_FROM_RESPONDER / 2 {
            return Err(Refusal::Malformed);
        }
        let seed = prg.key();
        let transcript = request.transcript(&for_switch);
        // Grant = [share, Seal(AiD, "association seed", U; SEED)]
        let sealed_seed =
            Sealed::new(&share.aid, Label::AssociationSeed, &[&transcript], &seed, prg);
        let grant = Step::Grant(Grant { for_switch, seed: sealed_seed });
        Ok((Self { share, seed, x_g: request.subject.x_g, transcript }, grant))
    }

    /// Checks step 8.
    pub fn finish(self, answer: &Step, now: Moment) -> Result<Association, Refusal> {
        let Step::Confirm(Confirm(sealed)) = answer else { return Err(Refusal::BadProof) };
        // Confirm must be Seal(AiD, "association confirm", U; SEED xor x_g).
        let masked: Key =
            sealed.open(&self.share.aid, Label::AssociationConfirm, &[&self.transcript])?;
        if masked != self.seed.xor(&self.x_g.0) {
            return Err(Refusal::BadProof);
        }
        Ok(self.share.association(&self.seed, &self.transcript, now))
    }
}
