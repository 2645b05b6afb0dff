//! Eight lanes of 32 bits.

use std::arch::asm;
use std::arch::x86_64::{
    __m256i as Vector, _mm256_add_epi32 as add, _mm256_add_epi64 as add_wide,
    _mm256_and_si256 as and, _mm256_blendv_epi8, _mm256_cmpgt_epi32,
    _mm256_mul_epu32 as multiply_wide, _mm256_or_si256 as or, _mm256_permute2x128_si256,
    _mm256_set1_epi32 as splat, _mm256_set1_epi64x as splat_wide, _mm256_setr_epi32,
    _mm256_slli_epi32 as shift_left, _mm256_slli_epi64 as shift_left_wide,
    _mm256_sllv_epi32 as shift_left_by, _mm256_srli_epi32 as shift_right,
    _mm256_srli_epi64 as shift_right_wide, _mm256_srlv_epi32, _mm256_unpackhi_epi32 as unpack_high,
    _mm256_unpacklo_epi32 as unpack_low, _mm256_xor_si256 as xor,
};
use std::mem::transmute;

use super::BLOCK_LEN;

const LANES: usize = 8;

/// One lane's block, in the order of memory.
type Row = [Vector; 2];

super::salsa20::define!("avx2");
super::poly1305::define!("avx2");
super::secretbox::define!("avx2");

#[inline]
#[target_feature(enable = "avx2")]
fn rotate_left(x: Vector, bits: i32) -> Vector {
    or(shift_left_by(x, splat(bits)), _mm256_srlv_epi32(x, splat(32 - bits)))
}

/// In each lane, `then` if the signed `test` is above zero, or else `otherwise`.
#[inline]
#[target_feature(enable = "avx2")]
fn if_positive(test: Vector, then: Vector, otherwise: Vector) -> Vector {
    _mm256_blendv_epi8(otherwise, then, _mm256_cmpgt_epi32(test, splat(0)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn from_lanes([a, b, c, d, e, f, g, h]: [i32; LANES]) -> Vector {
    _mm256_setr_epi32(a, b, c, d, e, f, g, h)
}

/// The first block of `bytes`, filled up with zeros.
#[inline]
fn load(bytes: &[u8]) -> Row {
    let block = bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; BLOCK_LEN];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    });
    // SAFETY: both types are 64 bytes, of which every value is valid.
    unsafe { transmute::<[u8; BLOCK_LEN], Row>(block) }
}

/// Writes as much of `row` as fits.
#[inline]
fn store(bytes: &mut [u8], row: Row) {
    // SAFETY: both types are 64 bytes, of which every value is valid.
    let block = unsafe { transmute::<Row, [u8; BLOCK_LEN]>(row) };
    match bytes.first_chunk_mut() {
        Some(whole) => *whole = block,
        None => bytes.copy_from_slice(&block[..bytes.len()]),
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn xor_rows(left: Row, right: Row) -> Row {
    [xor(left[0], right[0]), xor(left[1], right[1])]
}

/// Transposes, so that vector `i` holds word `i` of every row.
#[inline]
#[target_feature(enable = "avx2")]
fn to_words(rows: [Row; LANES]) -> [Vector; 16] {
    let mut words = [splat(0); 16];
    for half in 0..2 {
        words[8 * half..][..8].copy_from_slice(&transpose(rows.map(|row| row[half])));
    }
    words
}

#[inline]
#[target_feature(enable = "avx2")]
fn to_rows(words: [Vector; 16]) -> [Row; LANES] {
    let (halves, _) = words.as_chunks();
    let (first, second) = (transpose(halves[0]), transpose(halves[1]));
    std::array::from_fn(|lane| [first[lane], second[lane]])
}

/// Swaps the two off-diagonal quarters of the square, then transposes within each quarter.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(x: [Vector; 8]) -> [Vector; 8] {
    let mut out = x;
    for i in 0..4 {
        out[i] = _mm256_permute2x128_si256::<0x20>(x[i], x[i + 4]);
        out[i + 4] = _mm256_permute2x128_si256::<0x31>(x[i], x[i + 4]);
    }
    for quarters in out.as_chunks_mut().0 {
        *quarters = transpose_squares(*quarters);
    }
    out
}

#[inline]
#[target_feature(enable = "avx2")]
fn clear_registers() {
    // SAFETY: it writes only vector registers, all of which the C convention lets a callee change.
    unsafe { asm!("vzeroall", clobber_abi("C"), options(nostack, preserves_flags)) }
}
