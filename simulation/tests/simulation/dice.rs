//! The schedule's one source of chance (SplitMix64), from which its keys come too.

use std::cell::Cell;
use std::time::Duration;

use anchor_crypto::{Key, Prg};

thread_local!(static STATE: Cell<u64> = const { Cell::new(0) });

pub(crate) fn seed(seed: u64) {
    STATE.set(seed);
}

pub(crate) fn roll() -> u64 {
    STATE.set(STATE.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    let mut mixed = STATE.get();
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

pub(crate) fn below(bound: usize) -> usize {
    (roll() % bound as u64) as usize
}

/// Never, if `times` is zero.
pub(crate) fn one_in(times: usize) -> bool {
    times > 0 && below(times) == 0
}

pub(crate) fn pick<T: Clone>(choices: &[T]) -> T {
    choices[below(choices.len())].clone()
}

pub(crate) fn pick_any<T: Clone>(choices: &[T]) -> Option<T> {
    (!choices.is_empty()).then(|| pick(choices))
}

pub(crate) fn up_to(longest: Duration) -> Duration {
    Duration::from_micros(roll() % longest.as_micros().max(1) as u64)
}

/// Spread over four orders of magnitude, so that events both collide and settle.
pub(crate) fn any_scale_up_to(longest: Duration) -> Duration {
    up_to(longest / (1 << below(13)))
}

pub(crate) fn prg() -> Prg {
    let words = [roll(), roll(), roll(), roll()].map(u64::to_le_bytes);
    Prg::from_seed(&Key::from_bytes(&std::array::from_fn(|i| words[i / 8][i % 8])))
}
