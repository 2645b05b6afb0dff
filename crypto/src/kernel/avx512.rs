//! Sixteen lanes of 32 bits.

pub(super) mod ifma;

use std::arch::asm;
use std::arch::x86_64::{
    __m512i as Vector, _mm512_add_epi32 as add, _mm512_add_epi64 as add_wide,
    _mm512_and_si512 as and, _mm512_cmpgt_epi32_mask, _mm512_mask_blend_epi32,
    _mm512_mask_storeu_epi8, _mm512_maskz_loadu_epi8, _mm512_mul_epu32 as multiply_wide,
    _mm512_or_si512 as or, _mm512_rolv_epi32, _mm512_set1_epi32 as splat,
    _mm512_set1_epi64 as splat_wide, _mm512_shuffle_i32x4, _mm512_slli_epi32 as shift_left,
    _mm512_slli_epi64 as shift_left_wide, _mm512_sllv_epi32 as shift_left_by,
    _mm512_srli_epi32 as shift_right, _mm512_srli_epi64 as shift_right_wide,
    _mm512_unpackhi_epi32 as unpack_high, _mm512_unpacklo_epi32 as unpack_low,
    _mm512_xor_si512 as xor,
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
#[target_feature(enable = "avx512f,avx512bw")]
fn to_words(rows: [Row; LANES]) -> [Vector; 16] {
    // Squares of four words by four are transposed where they lie, and then change places.
    let mut x = rows;
    for four in x.as_chunks_mut().0 {
        *four = transpose_squares(*four);
    }
    for i in 0..4 {
        [x[i], x[i + 4], x[i + 8], x[i + 12]] = deal(deal([x[i], x[i + 4], x[i + 8], x[i + 12]]));
    }
    x
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn to_rows(words: [Vector; 16]) -> [Row; LANES] {
    to_words(words)
}

/// Puts the even quarters of four vectors before the odd ones. Twice transposes the quarters.
#[inline]
#[target_feature(enable = "avx512f")]
fn deal([a, b, c, d]: [Vector; 4]) -> [Vector; 4] {
    const EVEN: i32 = 0b10_00_10_00;
    const ODD: i32 = 0b11_01_11_01;
    [
        _mm512_shuffle_i32x4::<EVEN>(a, b),
        _mm512_shuffle_i32x4::<EVEN>(c, d),
        _mm512_shuffle_i32x4::<ODD>(a, b),
        _mm512_shuffle_i32x4::<ODD>(c, d),
    ]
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
