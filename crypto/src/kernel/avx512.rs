//! Sixteen lanes of 32 bits.

use std::arch::asm;
use std::arch::x86_64::{
    __m512i as Vector, _mm512_add_epi32 as add, _mm512_add_epi64 as add_wide,
    _mm512_and_si512 as and, _mm512_cmpgt_epi32_mask, _mm512_mask_blend_epi32,
    _mm512_mask_storeu_epi8, _mm512_maskz_loadu_epi8, _mm512_mul_epu32 as multiply_wide,
    _mm512_or_si512 as or, _mm512_permutex2var_epi32, _mm512_rolv_epi32,
    _mm512_set1_epi32 as splat, _mm512_set1_epi64 as splat_wide, _mm512_setr_epi32,
    _mm512_slli_epi32 as shift_left, _mm512_slli_epi64 as shift_left_wide,
    _mm512_sllv_epi32 as shift_left_by, _mm512_srli_epi32 as shift_right,
    _mm512_srli_epi64 as shift_right_wide, _mm512_xor_si512 as xor,
};

use super::BLOCK_LEN;

const LANES: usize = 16;

/// One lane's block, in the order of memory.
type Row = Vector;

super::salsa20::define!("avx512f,avx512bw");
super::poly1305::define!("avx512f,avx512bw");
super::secretbox::define!("avx512f,avx512bw");

#[inline]
#[target_feature(enable = "avx512f")]
fn rotate_left(x: Vector, bits: i32) -> Vector {
    _mm512_rolv_epi32(x, splat(bits))
}

/// In each lane, `then` if the signed `test` is above zero, or else `otherwise`.
#[inline]
#[target_feature(enable = "avx512f")]
fn if_positive(test: Vector, then: Vector, otherwise: Vector) -> Vector {
    _mm512_mask_blend_epi32(_mm512_cmpgt_epi32_mask(test, splat(0)), otherwise, then)
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn from_lanes(values: [i32; LANES]) -> Vector {
    load(values.map(i32::to_le_bytes).as_flattened())
}

/// A bit for each byte of `bytes` that lies within a block.
#[inline]
fn byte_mask(bytes: &[u8]) -> u64 {
    if bytes.len() < BLOCK_LEN { (1 << bytes.len()) - 1 } else { u64::MAX }
}

/// The first block of `bytes`, filled up with zeros.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn load(bytes: &[u8]) -> Row {
    // SAFETY: only the bytes that the mask selects are read, and they lie within the slice.
    unsafe { _mm512_maskz_loadu_epi8(byte_mask(bytes), bytes.as_ptr().cast()) }
}

/// Writes as much of `row` as fits.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn store(bytes: &mut [u8], row: Row) {
    // SAFETY: only the bytes that the mask selects are written, and they lie within the slice.
    unsafe { _mm512_mask_storeu_epi8(bytes.as_mut_ptr().cast(), byte_mask(bytes), row) }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn xor_rows(left: Row, right: Row) -> Row {
    xor(left, right)
}

/// Transposes, so that vector `i` holds word `i` of every row.
#[inline]
#[target_feature(enable = "avx512f")]
fn to_words(rows: [Row; LANES]) -> [Vector; 16] {
    interleave(interleave(interleave(interleave(rows))))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn to_rows(words: [Vector; 16]) -> [Row; LANES] {
    to_words(words)
}

/// A perfect shuffle of 256 words. It rotates a word's 8-bit index by one, so four transpose.
#[inline]
#[target_feature(enable = "avx512f")]
fn interleave(x: [Vector; 16]) -> [Vector; 16] {
    let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let high = add(low, splat(8));
    let mut out = x;
    for i in 0..8 {
        out[2 * i] = _mm512_permutex2var_epi32(x[i], low, x[i + 8]);
        out[2 * i + 1] = _mm512_permutex2var_epi32(x[i], high, x[i + 8]);
    }
    out
}

/// Little else uses the upper sixteen registers, so keys would stay in them for long.
#[inline]
#[target_feature(enable = "avx512f")]
fn clear_registers() {
    // SAFETY: it writes only vector registers, all of which the C convention lets a callee change.
    unsafe {
        asm!(
            "vzeroall",
            ".irp n, 16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            "vpxord zmm\\n, zmm\\n, zmm\\n",
            ".endr",
            clobber_abi("C"),
            options(nostack, preserves_flags),
        );
    }
}
