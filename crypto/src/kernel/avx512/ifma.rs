//! The same sixteen lanes, with Poly1305 on IFMA's 52-bit multiplier.
//!
//! A number modulo 2^130 - 5 is limbs of 44, 44 and 42 bits. Between blocks only the first limb of
//! the sum is wider than that, and is under 2^51. So with a block added, every factor fits 52 bits.

use std::arch::x86_64::{
    _mm512_castps_si512, _mm512_castsi512_ps, _mm512_cmpgt_epi64_mask, _mm512_madd52hi_epu64,
    _mm512_madd52lo_epu64, _mm512_mask_blend_epi64, _mm512_mask_or_epi64, _mm512_shuffle_ps,
};

pub(in crate::kernel) use super::apply_stream;
use super::*;
use crate::kernel::poly1305::CLAMP;

crate::kernel::secretbox::define!("avx512f,avx512bw,avx512ifma");

const MASK_44: i64 = (1 << 44) - 1;
const MASK_42: i64 = (1 << 42) - 1;

type Limbs = [Vector; 3];

/// A limb takes 64 bits, so each vector holds half of the lanes.
struct Poly1305 {
    r: [Limbs; 2],
    s: [Limbs; 2],
    sum: [Limbs; 2],
}

impl Poly1305 {
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,avx512ifma")]
    fn new(keys: &Keys) -> Self {
        let mut r = [splat(0); 4];
        for i in 0..4 {
            r[i] = and(keys[i], splat(CLAMP[i]));
        }
        let s = to_limbs([keys[4], keys[5], keys[6], keys[7]]);
        Self { r: to_limbs(r), s, sum: [[splat(0); 3]; 2] }
    }

    /// Takes in 16 padded bytes, in each lane whose message has `bits_left`.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,avx512ifma")]
    fn absorb(&mut self, words: [Vector; 4], bits_left: Vector) {
        // In the upper word of a wide lane, the count keeps its sign.
        let bits_left = widen(splat(0), bits_left);
        for (half, mut x) in to_limbs(words).into_iter().enumerate() {
            let is_begun = _mm512_cmpgt_epi64_mask(bits_left[half], splat(0));
            let is_whole = _mm512_cmpgt_epi64_mask(bits_left[half], splat_wide(127 << 32));
            x[2] = _mm512_mask_or_epi64(x[2], is_whole, x[2], splat_wide(1 << 40));
            let sum = &mut self.sum[half];
            let product = multiply(add_limbs(x, *sum), self.r[half]);
            for i in 0..3 {
                sum[i] = _mm512_mask_blend_epi64(is_begun, sum[i], product[i]);
            }
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,avx512ifma")]
    fn tags(&self) -> [Vector; 4] {
        let (mut low, mut high) = ([splat(0); 2], [splat(0); 2]);
        for half in 0..2 {
            // The sum is under twice the prime, and reaches it just when 5 more reaches 2^130.
            // Taking the prime away is then adding 5, since only 128 bits are kept.
            let [a, b, c] = self.sum[half];
            let over = shift_right_wide::<42>(carry([add_wide(a, splat_wide(5)), b, c])[2]);
            let a = _mm512_madd52lo_epu64(a, over, splat_wide(5));
            let [a, b, c] = carry(add_limbs([a, b, c], self.s[half]));
            low[half] = or(a, shift_left_wide::<44>(b));
            high[half] = or(shift_right_wide::<20>(b), shift_left_wide::<24>(c));
        }
        let ([a, b], [c, d]) = (narrow(low), narrow(high));
        [a, b, c, d]
    }
}

/// Joins two words of each lane into one of 64 bits. Each result has half of the lanes.
#[inline]
#[target_feature(enable = "avx512f")]
fn widen(lower: Vector, upper: Vector) -> [Vector; 2] {
    [unpack_low(lower, upper), unpack_high(lower, upper)]
}

/// Undoes [`widen`].
#[inline]
#[target_feature(enable = "avx512f")]
fn narrow([first, second]: [Vector; 2]) -> [Vector; 2] {
    let (first, second) = (_mm512_castsi512_ps(first), _mm512_castsi512_ps(second));
    [
        _mm512_castps_si512(_mm512_shuffle_ps::<0b10_00_10_00>(first, second)),
        _mm512_castps_si512(_mm512_shuffle_ps::<0b11_01_11_01>(first, second)),
    ]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn to_limbs([a, b, c, d]: [Vector; 4]) -> [Limbs; 2] {
    let (low, high, mask) = (widen(a, b), widen(c, d), splat_wide(MASK_44));
    let mut limbs = [[splat(0); 3]; 2];
    for half in 0..2 {
        let middle = or(shift_right_wide::<44>(low[half]), shift_left_wide::<20>(high[half]));
        limbs[half] = [and(low[half], mask), and(middle, mask), shift_right_wide::<24>(high[half])];
    }
    limbs
}

#[inline]
#[target_feature(enable = "avx512f")]
fn add_limbs(x: Limbs, y: Limbs) -> Limbs {
    [add_wide(x[0], y[0]), add_wide(x[1], y[1]), add_wide(x[2], y[2])]
}

/// Brings the lower two limbs under 2^44, and leaves the excess in the third.
#[inline]
#[target_feature(enable = "avx512f")]
fn carry(mut x: Limbs) -> Limbs {
    for i in 0..2 {
        x[i + 1] = add_wide(x[i + 1], shift_right_wide::<44>(x[i]));
        x[i] = and(x[i], splat_wide(MASK_44));
    }
    x
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn multiply(x: Limbs, r: Limbs) -> Limbs {
    // The lower and the upper 52 bits of the products, summed apart.
    let (mut low, mut high) = ([splat(0); 3], [splat(0); 3]);
    for j in 0..3 {
        // What passes 2^132 comes round times twenty.
        let twenty_r = _mm512_madd52lo_epu64(splat(0), r[j], splat_wide(20));
        for i in 0..3 {
            let (at, factor) = ((i + j) % 3, if i + j < 3 { r[j] } else { twenty_r });
            low[at] = _mm512_madd52lo_epu64(low[at], x[i], factor);
            high[at] = _mm512_madd52hi_epu64(high[at], x[i], factor);
        }
    }
    for i in 0..2 {
        low[i + 1] = add_wide(low[i + 1], shift_left_wide::<8>(high[i]));
    }
    let [a, b, c] = carry(low);
    // Clamping keeps r under 2^124, and so this under 2^48.
    let excess = add_wide(shift_right_wide::<42>(c), shift_left_wide::<10>(high[2]));
    [_mm512_madd52lo_epu64(a, excess, splat_wide(5)), b, and(c, splat_wide(MASK_42))]
}
