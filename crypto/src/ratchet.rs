//! A key that only moves forward, and reaches any later epoch in at most 148 derivations.
//!
//! The state is one key per hexadecimal digit of the epoch. When a digit goes up, its key makes
//! new keys for the digits below it and then replaces itself.

use std::fmt;

use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

use crate::derive::derive_into;
use crate::secret::scrub_stack;
use crate::{Key, Label};

const LEVELS: usize = 8;

/// A sequence of keys, one for each numbered epoch. Advancing erases the earlier ones, so a stolen
/// ratchet opens no traffic from before the theft.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct Ratchet {
    #[n(0)]
    epoch: u32,
    #[n(1)]
    levels: [Key; LEVELS],
}

impl Ratchet {
    pub fn new(root: &Key) -> Self {
        // Ri = D(root, "ratchet setup", u8 i)
        let levels = std::array::from_fn(|level| {
            Key::filled(|out| {
                derive_into(root.expose(), Label::RatchetSetup, &[&[level as u8]], out)
            })
        });
        scrub_stack();
        Self { epoch: 0, levels }
    }

    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// The key of the current epoch. It gives no other epoch's key.
    pub fn key(&self) -> Key {
        // D(R7, "ratchet epoch")
        self.levels[LEVELS - 1].derive(Label::RatchetEpoch, &[])
    }

    /// The key of `epoch`, worked out on a copy, or `None` if that epoch is past.
    pub fn key_at(&self, epoch: u32) -> Option<Key> {
        if epoch <= self.epoch {
            return (epoch == self.epoch).then(|| self.key());
        }
        let mut copy = self.clone();
        copy.advance_to(epoch);
        Some(copy.key())
    }

    /// Erases every epoch before `target`. An earlier target changes nothing.
    pub fn advance_to(&mut self, target: u32) {
        if target <= self.epoch {
            return;
        }
        for level in 0..LEVELS {
            let shift = 4 * (LEVELS - 1 - level);
            let steps = (target >> shift) - (self.epoch >> shift);
            if steps == 0 {
                continue;
            }
            // Only the last step's lower keys are ever used.
            for _ in 1..steps {
                self.rekey(level, level);
            }
            for lower in (level..LEVELS).rev() {
                self.rekey(level, lower);
            }
            self.epoch = target >> shift << shift;
        }
        scrub_stack();
    }

    /// `Rj = D(Ri, "ratchet step", u8 j)`, where `i` is `from` and `j` is `to`.
    fn rekey(&mut self, from: usize, to: usize) {
        let mut next = Zeroizing::new([0; 32]);
        derive_into(self.levels[from].expose(), Label::RatchetStep, &[&[to as u8]], &mut *next);
        self.levels[to] = Key::from_bytes(&next);
    }
}

impl fmt::Debug for Ratchet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ratchet(epoch {})", self.epoch)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    fn at(epoch: u32) -> Ratchet {
        let mut ratchet = Ratchet::new(&Key::from_bytes(&[7; 32]));
        ratchet.advance_to(epoch);
        ratchet
    }

    #[test]
    fn single_steps_agree_with_jumps_and_never_repeat_a_key() {
        let mut walker = at(0);
        let mut seen = HashSet::new();
        for epoch in 0..600 {
            walker.advance_to(epoch);
            assert_eq!(walker, at(epoch));
            assert!(seen.insert(*walker.key().expose()));
        }
    }

    #[test]
    fn a_past_epoch_is_gone() {
        let mut ratchet = at(17);
        ratchet.advance_to(3);
        assert_eq!((ratchet.epoch(), ratchet.key_at(16)), (17, None));
        assert_eq!(ratchet.key_at(u32::MAX), Some(at(u32::MAX).key()));
    }

    proptest! {
        #[test]
        fn every_route_to_an_epoch_gives_one_state(first: u32, second: u32) {
            let mut ratchet = at(first);
            ratchet.advance_to(second);
            prop_assert_eq!(ratchet, at(first.max(second)));
        }
    }
}
