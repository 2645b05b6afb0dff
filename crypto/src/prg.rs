//! The paper's pseudorandom generator (section 4.3, Algorithm 2), on HMAC-SHA-512.
//!
//! Half of each HMAC replaces the state and the other half is output, so the state moves one way
//! and is never seen.

use zeroize::Zeroizing;

use crate::derive::derive_into;
use crate::secret::scrub_stack;
use crate::{Entropy, KEY_LEN, Key, Label, NoSystemRandomness};

/// A pseudorandom generator of keys and nonces. Its state reveals nothing of its earlier output.
pub struct Prg {
    state: Key,
    counter: u64,
}

impl Prg {
    pub fn setup(entropy: &mut Entropy) -> Result<Self, NoSystemRandomness> {
        let mut prg = Self::from_seed(&entropy.get()?);
        entropy.update()?;
        prg.refresh(&entropy.get()?);
        Ok(prg)
    }

    /// A generator whose whole output follows from `seed`.
    pub fn from_seed(seed: &Key) -> Self {
        Self { state: seed.clone(), counter: 0 }
    }

    /// Mixes in `fresh`, which cannot weaken the state whoever chose it.
    pub fn refresh(&mut self, fresh: &Key) {
        self.state = self.state.derive(Label::PrgRefresh, &[fresh.expose()]);
    }

    pub fn fill(&mut self, out: &mut [u8]) {
        let mut wide = Zeroizing::new([[0; KEY_LEN]; 2]);
        for chunk in out.chunks_mut(KEY_LEN) {
            let counter = self.counter.to_be_bytes();
            derive_into(self.state.expose(), Label::PrgNext, &[&counter], wide.as_flattened_mut());
            self.state = Key::from_bytes(&wide[0]);
            self.counter = self.counter.wrapping_add(1);
            chunk.copy_from_slice(&wide[1][..chunk.len()]);
        }
        scrub_stack();
    }

    pub fn key(&mut self) -> Key {
        Key::filled(|key| self.fill(key))
    }

    /// Random bytes that are no secret, such as a nonce.
    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_state_moves_on_each_call_and_is_never_output() {
        let mut prg = Prg::from_seed(&Key::from_bytes(&[0; 32]));
        let before = prg.state.clone();
        let output = prg.key();
        assert!(before != prg.state && output != before && output != prg.state);
    }

    #[test]
    fn a_refresh_depends_on_both_the_old_state_and_the_new_input() {
        let after = |seed: u8, fresh: u8| {
            let mut prg = Prg::from_seed(&Key::from_bytes(&[seed; 32]));
            prg.refresh(&Key::from_bytes(&[fresh; 32]));
            prg.key()
        };
        assert_eq!(after(1, 2), after(1, 2));
        assert_ne!(after(1, 2), after(3, 2));
        assert_ne!(after(1, 2), after(1, 3));
    }
}
