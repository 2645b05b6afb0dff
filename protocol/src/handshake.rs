//! The ratchet handshake, which opens links and channels alike.
//!
//! 1. The initiator says which key it holds and at which epoch, with a nonce.
//! 2. The responder takes the later of the two epochs, and proves that epoch's key.
//! 3. The initiator checks, steps past the epoch, and proves the key in turn.
//! 4. The responder checks, steps past the epoch, and sends the first frame.
//!
//! The initiator sends no traffic before that frame: until then the responder may still hold the
//! epoch's key, which would open it.

use anchor_crypto::{Idvv, Key, Label, Prg, Ratchet, Tag, digest};
use minicbor::{Decode, Encode};

use crate::frame::{Opener, Sealer};
use crate::step::Step;
use crate::{Handle, Moment, Nonce, Policy, Refusal};

/// What a connection is for.
pub mod service {
    pub const DEVICE: &str = "device";
    pub const MANAGER: &str = "manager";
    pub const CLAIM: &str = "claim";
    pub const OPENFLOW: &str = "openflow";
    /// Confirms a new association, and carries nothing.
    pub const RENEW: &str = "renew";
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Hello {
    #[n(0)]
    pub service: String,
    #[n(1)]
    pub handle: Handle,
    #[n(2)]
    pub epoch: u32,
    #[n(3)]
    nonce: Nonce,
}

#[derive(Clone, Debug, Encode, Decode)]
pub struct Challenge {
    #[n(0)]
    epoch: u32,
    #[n(1)]
    nonce: Nonce,
    #[n(2)]
    proof: Tag,
}

/// Everything that follows from one epoch's key and one transcript.
struct Secrets {
    responder_proof: Tag,
    initiator_proof: Tag,
    initiator_seed: Key,
    responder_seed: Key,
    secret: Key,
    next_epoch: u32,
}

impl Secrets {
    fn derive(key: &Ratchet, hello: &Hello, epoch: u32, nonce: &Nonce) -> Result<Self, Refusal> {
        let next_epoch = epoch.checked_add(1).ok_or(Refusal::BadProof)?;
        let key = key.key_at(epoch).ok_or(Refusal::BadProof)?;
        let hello = Step::Hello(hello.clone()).to_bytes();
        let transcript = digest(Label::Transcript, &[&hello, &epoch.to_be_bytes(), &nonce.0]);
        Ok(Self {
            responder_proof: key.tag(Label::ResponderProof, &[&transcript]),
            initiator_proof: key.tag(Label::InitiatorProof, &[&transcript]),
            initiator_seed: key.derive(Label::InitiatorSeed, &[&transcript]),
            responder_seed: key.derive(Label::ResponderSeed, &[&transcript]),
            secret: key.derive(Label::TrafficSecret, &[&transcript]),
            next_epoch,
        })
    }
}

/// Has sent step 1. It works on a copy of the key, so that several can run side by side. The
/// copy opens every channel of its epoch, so do not keep an unanswered one for long.
pub struct Initiator {
    hello: Hello,
    copy: Ratchet,
}

impl Initiator {
    pub fn start(service: &str, handle: Handle, key: &Ratchet, prg: &mut Prg) -> (Self, Step) {
        let hello = Hello {
            service: service.into(),
            handle,
            epoch: key.epoch(),
            nonce: Nonce::random(prg),
        };
        (Self { hello: hello.clone(), copy: key.clone() }, Step::Hello(hello))
    }

    /// Step 3. `key` moves only if the responder has proved it, and never backwards.
    pub fn finish(self, answer: &Step, key: &mut Ratchet) -> Result<(Session, Step), Refusal> {
        let Step::Challenge(challenge) = answer else { return Err(answer.unexpected()) };
        let secrets = Secrets::derive(&self.copy, &self.hello, challenge.epoch, &challenge.nonce)?;
        if secrets.responder_proof != challenge.proof {
            return Err(Refusal::BadProof);
        }
        key.advance_to(secrets.next_epoch);
        let Secrets { initiator_seed: sending, responder_seed: receiving, secret, .. } = secrets;
        Ok((Session { sending, receiving, secret }, Step::Proof(secrets.initiator_proof)))
    }
}

/// Has sent step 2. It holds only secrets bound to this transcript.
pub struct Responder(Secrets);

impl Responder {
    pub fn answer(hello: &Hello, key: &Ratchet, prg: &mut Prg) -> Result<(Self, Step), Refusal> {
        let (epoch, nonce) = (hello.epoch.max(key.epoch()), Nonce::random(prg));
        let secrets = Secrets::derive(key, hello, epoch, &nonce)?;
        let challenge = Challenge { epoch, nonce, proof: secrets.responder_proof };
        Ok((Self(secrets), Step::Challenge(challenge)))
    }

    /// The epoch that the two ends are proving.
    pub fn epoch(&self) -> u32 {
        self.0.next_epoch - 1
    }

    /// Step 4. `key` moves only if the initiator has proved it, and never backwards.
    pub fn finish(self, answer: &Step, key: &mut Ratchet) -> Result<Session, Refusal> {
        // A stranger does not choose the reason that we record.
        let Step::Proof(proof) = answer else { return Err(Refusal::BadProof) };
        if *proof != self.0.initiator_proof {
            return Err(Refusal::BadProof);
        }
        key.advance_to(self.0.next_epoch);
        let Secrets { responder_seed: sending, initiator_seed: receiving, secret, .. } = self.0;
        Ok(Session { sending, receiving, secret })
    }
}

/// The traffic secrets. Only a verified proof makes one.
#[derive(Debug)]
pub struct Session {
    sending: Key,
    receiving: Key,
    secret: Key,
}

impl Session {
    pub fn into_frames(self, policy: &Policy, now: Moment) -> (Sealer, Opener) {
        let chain = |seed| Idvv::setup(policy.generator, seed, &self.secret);
        (
            Sealer::new(chain(&self.sending), policy, now),
            Opener::new(chain(&self.receiving), policy),
        )
    }
}
