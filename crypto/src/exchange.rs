//! The key exchange: X25519 and ML-KEM-768 side by side, each key used once.
//!
//! Its secret is safe while either primitive holds. It proves nobody's identity, so it only ever
//! travels inside frames that the symmetric keys protect, and is only ever mixed into those keys.
//! The formulas are those of `docs/protocol.md`, "The key exchange".

use ml_kem::{Decapsulate, KeyExport, MlKem768};
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use crate::{Digest, Key, Label, Prg};

const X25519_LEN: usize = 32;
/// An X25519 public key, then an ML-KEM-768 encapsulation key.
pub const OFFER_LEN: usize = X25519_LEN + 1184;
/// An X25519 public key, then an ML-KEM-768 ciphertext.
pub const ANSWER_LEN: usize = X25519_LEN + 1088;

/// The peer's half of an exchange is one that no honest peer sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadExchange {
    #[error("it has the wrong length")]
    Length,
    #[error("its encapsulation key fails the check of FIPS 203")]
    EncapsulationKey,
    #[error("its X25519 key gives an all-zero secret")]
    LowOrderPoint,
}

/// The initiator's half, until the answer comes. Both private keys wipe when it is dropped.
pub struct Offer {
    x25519: Box<StaticSecret>,
    ml_kem: Box<ml_kem::DecapsulationKey<MlKem768>>,
    public: Vec<u8>,
}

impl Offer {
    pub fn new(prg: &mut Prg) -> Self {
        leaving_no_trace(|| {
            let x25519 = Box::new(StaticSecret::from(*prg.key().expose()));
            let mut seed = Zeroizing::new([0; 64]);
            prg.fill(&mut *seed);
            let ml_kem = Box::new(ml_kem::DecapsulationKey::from_seed((*seed).into()));
            let encapsulation_key = ml_kem.encapsulation_key().to_bytes();
            // Step 1: offer = X25519's public key, then ML-KEM's encapsulation key
            let public = [PublicKey::from(&*x25519).as_bytes(), &encapsulation_key[..]].concat();
            Self { x25519, ml_kem, public }
        })
    }

    /// What to send. It holds nothing secret.
    pub fn public(&self) -> &[u8] {
        &self.public
    }

    /// The shared secret. `transcript` is that of the handshake on this connection.
    pub fn finish(self, answer: &[u8], transcript: &Digest) -> Result<Key, BadExchange> {
        leaving_no_trace(|| {
            let (peer, ciphertext) = answer.split_first_chunk().ok_or(BadExchange::Length)?;
            let ciphertext = ciphertext.try_into().map_err(|_| BadExchange::Length)?;
            let ml_kem = Key::from_bytes(&self.ml_kem.decapsulate(ciphertext).into());
            combine(&ml_kem, &self.x25519, peer, [&self.public, answer, transcript])
        })
    }
}

/// The responder's whole part: what to send back, and the shared secret.
pub fn answer(
    offer: &[u8],
    transcript: &Digest,
    prg: &mut Prg,
) -> Result<(Vec<u8>, Key), BadExchange> {
    leaving_no_trace(|| {
        let (peer, key) = offer.split_first_chunk().ok_or(BadExchange::Length)?;
        let key = key.try_into().map_err(|_| BadExchange::Length)?;
        // This makes the check of FIPS 203, section 7.2.
        let key = ml_kem::EncapsulationKey::<MlKem768>::new(key);
        let key = key.map_err(|_| BadExchange::EncapsulationKey)?;
        let x25519 = StaticSecret::from(*prg.key().expose());
        let (ciphertext, ml_kem) = key.encapsulate_deterministic(prg.key().expose().into());
        // Step 2: answer = X25519's public key, then ML-KEM's ciphertext
        let answer = [PublicKey::from(&x25519).as_bytes(), &ciphertext[..]].concat();
        let ml_kem = Key::from_bytes(&ml_kem.into());
        let secret = combine(&ml_kem, &x25519, peer, [offer, &answer, transcript])?;
        Ok((answer, secret))
    })
}

/// Binds both secrets to everything that was sent: both public keys, the encapsulation key, the
/// ciphertext and the handshake's transcript.
fn combine(
    ml_kem: &Key,
    own: &StaticSecret,
    peer: &[u8; X25519_LEN],
    [offer, answer, transcript]: [&[u8]; 3],
) -> Result<Key, BadExchange> {
    let x25519 = own.diffie_hellman(&PublicKey::from(*peer));
    // A point of small order gives all zeros (RFC 7748, section 6.1).
    if !x25519.was_contributory() {
        return Err(BadExchange::LowOrderPoint);
    }
    // Z = D(ML-KEM's shared secret, "exchange secret", X25519's shared secret, offer, answer, T)
    Ok(ml_kem.derive(Label::ExchangeSecret, &[x25519.as_bytes(), offer, answer, transcript]))
}

/// Runs `work` in a frame of its own, and then overwrites what the libraries left on the stack.
fn leaving_no_trace<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn run<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = run(work);
    zeroize::zeroize_stack::<{ 96 * 1024 }>();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRANSCRIPT: Digest = [7; 32];

    fn prg(seed: u8) -> Prg {
        Prg::from_seed(&Key::from_bytes(&[seed; 32]))
    }

    fn offer() -> Offer {
        Offer::new(&mut prg(1))
    }

    #[test]
    fn both_ends_get_one_secret_which_every_input_changes() {
        let (sent, secret) = answer(offer().public(), &TRANSCRIPT, &mut prg(2)).unwrap();
        assert_eq!((offer().public().len(), sent.len()), (OFFER_LEN, ANSWER_LEN));
        assert_eq!(offer().finish(&sent, &TRANSCRIPT), Ok(secret.clone()));
        assert_ne!(offer().finish(&sent, &[8; 32]), Ok(secret.clone()));
        // X25519 itself ignores the top bit of a key, so only the binding can notice that one.
        for (at, bit) in [(0, 1), (X25519_LEN - 1, 0x80), (X25519_LEN, 1), (ANSWER_LEN - 1, 1)] {
            let mut changed = sent.clone();
            changed[at] ^= bit;
            assert_ne!(offer().finish(&changed, &TRANSCRIPT), Ok(secret.clone()));
        }
    }

    #[test]
    fn what_no_honest_peer_sends_is_refused() {
        let answered = |change: fn(&mut Vec<u8>)| {
            let mut public = offer().public().to_vec();
            change(&mut public);
            answer(&public, &TRANSCRIPT, &mut prg(2)).err()
        };
        assert_eq!(
            answered(|public| public[..X25519_LEN].fill(0)),
            Some(BadExchange::LowOrderPoint)
        );
        // The first coefficient becomes 4095, and the modulus is 3329.
        let unreduced = |public: &mut Vec<u8>| public[X25519_LEN..][..2].fill(0xff);
        assert_eq!(answered(unreduced), Some(BadExchange::EncapsulationKey));
        assert_eq!(answered(|public| public.push(0)), Some(BadExchange::Length));
        assert_eq!(offer().finish(&[0; ANSWER_LEN], &TRANSCRIPT), Err(BadExchange::LowOrderPoint));
        assert_eq!(offer().finish(&[1; 31], &TRANSCRIPT), Err(BadExchange::Length));
    }
}
