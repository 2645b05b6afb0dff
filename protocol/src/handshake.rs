//! The ratchet handshake, which opens links and channels alike.
//!
//! 1. The initiator says which key it holds and at which epoch, with a nonce.
//! 2. The responder takes the later of the two epochs, and proves that epoch's key.
//! 3. The initiator checks, steps past the epoch, and proves the key in turn.
//! 4. The responder checks, steps past the epoch, and sends the first frame.
//!
//! The initiator sends no traffic before that frame: until then the responder may still hold the
//! epoch's key, which would open it.
//!
//! Any later epoch can be proved, so a restored backup always catches up. But a key follows a jump
//! only as far as [`RESERVE`], so whoever has copied it cannot use it up.
//!
//! The formulas are those of `docs/protocol.md`, "The ratchet handshake", in its notation.

use anchor_crypto::{Digest, Idvv, Key, Label, Prg, Ratchet, Tag, digest};
use minicbor::{Decode, Encode};

use crate::exchange::KeyExchange;
use crate::frame::{Opener, Sealer};
pub use crate::services::reserved as service;
use crate::step::Step;
use crate::{Features, Handle, Moment, Nonce, Policy, Refusal};

/// The first of the epochs that no jump skips. Honest use never gets this far.
pub const RESERVE: u32 = 0xf000_0000;
/// How far one handshake moves a key within the reserve. At two, an end that lags still catches up.
const RESERVE_STEP: u32 = 2;
/// More epochs than an honest end is likely to miss while a backup ages.
const LIKELY_GAP: u32 = 1 << 16;

/// Step 1: the initiator names its key and its epoch.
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

/// Step 2: the responder chooses the epoch, and proves its key.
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
#[derive(Debug)]
struct Secrets {
    transcript: Digest,
    responder_proof: Tag,
    initiator_proof: Tag,
    initiator_seed: Key,
    responder_seed: Key,
    secret: Key,
    epoch: u32,
    epoch_jumped: bool,
    features: Features,
}

impl Secrets {
    fn derive(key: &Ratchet, hello: &Hello, epoch: u32, nonce: &Nonce) -> Result<Self, Refusal> {
        let epoch_jumped = epoch >= RESERVE || epoch.saturating_sub(key.epoch()) > LIKELY_GAP;
        let features = Features::of(&hello.nonce).shared_with(Features::of(nonce));
        // K = the key of epoch n, worked out on a copy
        let key = key.key_at(epoch).ok_or(Refusal::BadProof)?;
        let hello = Step::Hello(hello.clone()).to_bytes();
        // T = H("transcript", the whole Hello message, u32 n, responder's nonce)
        let transcript = digest(Label::Transcript, &[&hello, &epoch.to_be_bytes(), &nonce.0]);
        Ok(Self {
            transcript,
            // D(K, "responder proof", T)
            responder_proof: key.tag(Label::ResponderProof, &[&transcript]),
            // D(K, "initiator proof", T)
            initiator_proof: key.tag(Label::InitiatorProof, &[&transcript]),
            // D(K, "initiator seed", T)
            initiator_seed: key.derive(Label::InitiatorSeed, &[&transcript]),
            // D(K, "responder seed", T)
            responder_seed: key.derive(Label::ResponderSeed, &[&transcript]),
            // D(K, "traffic secret", T)
            secret: key.derive(Label::TrafficSecret, &[&transcript]),
            epoch,
            epoch_jumped,
            features,
        })
    }

    /// Erases the proved epoch from `key`. The very last epoch has no successor, and stays in use:
    /// refusing it would lock the key's owner out.
    fn advance(&self, key: &mut Ratchet) {
        // Move to n + 1, but no further than 0xf0000000 or two epochs on, whichever is later.
        let furthest = RESERVE.max(key.epoch().saturating_add(RESERVE_STEP));
        key.advance_to(self.epoch.saturating_add(1).min(furthest));
    }
}

/// The dialling end, after step 1. It works on a copy of the key, so that several can run side by
/// side. The copy opens every channel of its epoch, so do not keep an unanswered one for long.
pub struct Initiator {
    hello: Hello,
    copy: Ratchet,
}

impl Initiator {
    /// Step 1, as release 0.1.0 sends it.
    pub fn start(service: &str, handle: Handle, key: &Ratchet, prg: &mut Prg) -> (Self, Step) {
        Self::start_with(Features::NONE, service, handle, key, prg)
    }

    /// Step 1, offering `features`.
    pub fn start_with(
        features: Features,
        service: &str,
        handle: Handle,
        key: &Ratchet,
        prg: &mut Prg,
    ) -> (Self, Step) {
        // Hello = [service, handle, epoch, nonce]
        let hello = Hello {
            service: service.into(),
            handle,
            epoch: key.epoch(),
            nonce: features.nonce(prg),
        };
        (Self { hello: hello.clone(), copy: key.clone() }, Step::Hello(hello))
    }

    /// Step 3. `key` moves only if the responder has proved it, and never backwards.
    pub fn finish(self, answer: &Step, key: &mut Ratchet) -> Result<(Session, Step), Refusal> {
        let Step::Challenge(challenge) = answer else { return Err(answer.unexpected()) };
        let secrets = Secrets::derive(&self.copy, &self.hello, challenge.epoch, &challenge.nonce)?;
        // The challenge must hold D(K, "responder proof", T).
        if secrets.responder_proof != challenge.proof {
            return Err(Refusal::BadProof);
        }
        secrets.advance(key);
        // Proof = D(K, "initiator proof", T)
        let proof = Step::Proof(secrets.initiator_proof);
        Ok((Session { secrets, is_initiator: true }, proof))
    }
}

/// The listening end, after step 2. It holds only secrets bound to this transcript.
pub struct Responder(Secrets);

impl Responder {
    /// Step 2, as release 0.1.0 sends it.
    pub fn answer(hello: &Hello, key: &Ratchet, prg: &mut Prg) -> Result<(Self, Step), Refusal> {
        Self::answer_with(Features::NONE, hello, key, prg)
    }

    /// Step 2, offering `features`.
    pub fn answer_with(
        features: Features,
        hello: &Hello,
        key: &Ratchet,
        prg: &mut Prg,
    ) -> Result<(Self, Step), Refusal> {
        // n = the greater of the two epochs
        let epoch = hello.epoch.max(key.epoch());
        let nonce = features.nonce(prg);
        let secrets = Secrets::derive(key, hello, epoch, &nonce)?;
        // Challenge = [n, nonce, D(K, "responder proof", T)]
        let challenge = Challenge { epoch, nonce, proof: secrets.responder_proof };
        Ok((Self(secrets), Step::Challenge(challenge)))
    }

    /// The epoch that the two ends are proving.
    pub fn epoch(&self) -> u32 {
        self.0.epoch
    }

    /// Step 4. `key` moves only if the initiator has proved it, and never backwards.
    pub fn finish(self, answer: &Step, key: &mut Ratchet) -> Result<Session, Refusal> {
        // A stranger does not choose the reason that we record.
        let Step::Proof(proof) = answer else { return Err(Refusal::BadProof) };
        // The proof must be D(K, "initiator proof", T).
        if *proof != self.0.initiator_proof {
            return Err(Refusal::BadProof);
        }
        self.0.advance(key);
        Ok(Session { secrets: self.0, is_initiator: false })
    }
}

/// The traffic secrets. Only a verified proof makes one.
#[derive(Debug)]
pub struct Session {
    secrets: Secrets,
    is_initiator: bool,
}

impl Session {
    /// What both ends have offered.
    pub fn features(&self) -> Features {
        self.secrets.features
    }

    /// Whether the proved epoch was implausibly far ahead, which suggests that the key has been
    /// copied. The session is sound; report it, and have the key replaced.
    pub fn epoch_jumped(&self) -> bool {
        self.secrets.epoch_jumped
    }

    /// If both ends have offered the key exchange, the frames start with it: see
    /// [`Sealer::exchange`].
    pub fn into_frames(self, policy: &Policy, now: Moment) -> (Sealer, Opener) {
        let Secrets { initiator_seed, responder_seed, secret, transcript, features, .. } =
            self.secrets;
        // Each direction's chain = setup(that direction's seed, the traffic secret)
        let chains = [initiator_seed, responder_seed];
        let [initiator, responder] =
            chains.map(|seed| Idvv::setup(policy.generator, &seed, &secret));
        let (sending, receiving) =
            if self.is_initiator { (initiator, responder) } else { (responder, initiator) };
        let has_exchange = features.contains(Features::EXCHANGE);
        let exchange = has_exchange.then(|| KeyExchange::new(self.is_initiator, transcript));
        (Sealer::new(sending, policy, has_exchange, now), Opener::new(receiving, policy, exchange))
    }
}
