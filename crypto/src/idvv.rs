//! The iDVV generators: a chain of one-time keys that both ends of a channel compute alike.

use minicbor::{Decode, Encode};
use sha2::{Digest, Sha512};
use zeroize::{Zeroizing, zeroize_bytes, zeroize_stack};

use crate::kernel::Kernel;
use crate::kernel::layout::STREAM_LEN;
use crate::key_stream::key_stream;
use crate::{KEY_LEN, Key, Label};

/// How deep SHA-512 may leave its state on the stack. A test holds it to that.
const HASH_STACK: usize = 2048;

/// The function that takes an [`Idvv`] from one state to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Generator {
    /// A key stream that overwrites its own key.
    #[default]
    #[n(0)]
    Salsa20,
    /// The paper's hash chain (section 6.3).
    #[n(1)]
    Sha512,
}

/// A chain of one-time keys, which the paper calls integrated device verification values (iDVVs).
///
/// Both ends of a channel compute the same chain, so every message can have a key of its own
/// without one being sent. A key is erased as it is handed out. `setup` and `next_key` are the
/// paper's `idvv_setup` and `idvv_next` (section 4.4).
pub struct Idvv {
    generator: Generator,
    /// The state, then keys made ahead. Those before `next` are spent, and zero.
    keys: Zeroizing<Box<[[u8; KEY_LEN]]>>,
    next: usize,
}

impl Idvv {
    pub fn setup(generator: Generator, seed: &Key, secret: &Key) -> Self {
        let count = match generator {
            Generator::Salsa20 => STREAM_LEN / KEY_LEN,
            Generator::Sha512 => 2,
        };
        let keys = Zeroizing::new(vec![[0; KEY_LEN]; count].into_boxed_slice());
        let mut idvv = Self { generator, keys, next: count };
        // s = D(secret, "idvv setup", seed, u8 generator)
        idvv.restart(&secret.derive(Label::IdvvSetup, &[seed.expose(), &[generator as u8]]));
        idvv
    }

    /// Moves the next value into `key`, keeping nothing that could give it again.
    #[inline(always)]
    pub(crate) fn next_into(&mut self, key: &mut [u8; KEY_LEN]) {
        if self.next == self.keys.len() {
            self.refill();
        }
        let slot = &mut self.keys[self.next];
        *key = *slot;
        // The buffer is live, so a plain store stays; a volatile wipe would go byte by byte.
        *slot = [0; KEY_LEN];
        zeroize::optimization_barrier(slot);
        self.next += 1;
    }

    pub fn next_key(&mut self) -> Key {
        Key::filled(|key| self.next_into(key))
    }

    /// Mixes `fresh` into the state, and discards the keys made ahead.
    pub fn reseed(&mut self, fresh: &[u8]) {
        // s = D(s, "idvv reseed", fresh)
        self.restart(&Key::from_bytes(&self.keys[0]).derive(Label::IdvvReseed, &[fresh]));
    }

    fn restart(&mut self, state: &Key) {
        zeroize_bytes(self.keys.as_flattened_mut());
        self.keys[0].copy_from_slice(state.expose());
        self.next = self.keys.len();
    }

    /// The generator's output is the new `s`, and then keys.
    #[inline(never)]
    fn refill(&mut self) {
        let mut state = self.keys[0];
        let out = self.keys.as_flattened_mut();
        match self.generator {
            Generator::Salsa20 => {
                key_stream(Kernel::best(), &state, out.try_into().expect("sized at set-up"));
            }
            Generator::Sha512 => {
                hash_step(&state, out);
                zeroize_stack::<HASH_STACK>();
            }
        }
        zeroize_bytes(&mut state);
        self.next = 1;
    }
}

#[inline(never)]
fn hash_step(state: &[u8; KEY_LEN], out: &mut [u8]) {
    let hash = Sha512::new().chain_update(Label::IdvvNext.text()).chain_update(state);
    out.copy_from_slice(&hash.finalize());
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn chain(generator: Generator) -> Idvv {
        Idvv::setup(generator, &Key::from_bytes(&[1; 32]), &Key::from_bytes(&[2; 32]))
    }

    #[test]
    fn both_ends_agree_and_keep_no_value_that_they_gave() {
        for generator in [Generator::Salsa20, Generator::Sha512] {
            let mut ours = chain(generator);
            let mut theirs = chain(generator);
            let mut given = HashSet::new();
            for _ in 0..100 {
                let key = ours.next_key();
                assert_eq!(key, theirs.next_key());
                assert!(given.insert(*key.expose()));
                assert!(ours.keys.iter().all(|held| !given.contains(held)));
            }
        }
    }

    #[test]
    fn a_reseed_changes_the_very_next_value() {
        let (mut reseeded, mut plain) = (chain(Generator::Salsa20), chain(Generator::Salsa20));
        assert_eq!(reseeded.next_key(), plain.next_key());
        reseeded.reseed(b"fresh");
        assert_ne!(reseeded.next_key(), plain.next_key());
    }
}
