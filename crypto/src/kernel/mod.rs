//! Vector kernels that put a box, or a block of one, in each lane: the project's only `unsafe`.
//!
//! The boxes of a burst have independent keys, so the plain 32-bit algorithms run on many at once.
//! `salsa20`, `poly1305` and `secretbox` are written once, over the few operations that `avx2` and
//! `avx512` each supply. They are macros because a safe function that uses a CPU feature must name
//! it, which a generic one cannot.
//!
//! Only lengths, and the verdict on a tag, decide a branch or an address. A kernel clears the
//! vector registers when it ends; its caller scrubs the stack.
#![allow(unsafe_code)]
#![allow(clippy::needless_range_loop, reason = "the indices are those of the specifications")]

mod avx2;
mod avx512;
pub(crate) mod layout;
mod poly1305;
mod salsa20;
mod secretbox;

use std::env;
use std::sync::LazyLock;

use self::layout::{BLOCK_LEN, Boxes, CAPACITY, Head, KEY_LEN, Protection};

/// An instruction set that this CPU has. Only `avx2`, `avx512` and `ifma` make one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel(Instructions);

#[derive(Clone, Copy, Debug)]
enum Instructions {
    Avx2,
    Avx512,
    Ifma,
}

macro_rules! dispatch {
    ($kernel:expr, $function:ident($($argument:expr),*)) => {
        match $kernel.0 {
            // SAFETY: the kernel was made after detecting the features that the function enables.
            Instructions::Avx2 => unsafe { avx2::$function($($argument),*) },
            // SAFETY: as above.
            Instructions::Avx512 => unsafe { avx512::$function($($argument),*) },
            // SAFETY: as above.
            Instructions::Ifma => unsafe { avx512::ifma::$function($($argument),*) },
        }
    };
}

impl Kernel {
    /// The variable lets the benchmark stand in for a host without AVX-512.
    #[inline]
    pub(crate) fn best() -> Option<Self> {
        static BEST: LazyLock<Option<Kernel>> = LazyLock::new(|| {
            let widest = Kernel::ifma().or_else(Kernel::avx512);
            widest.filter(|_| env::var_os("ANCHOR_NO_AVX512").is_none()).or_else(Kernel::avx2)
        });
        *BEST
    }

    pub(crate) fn avx2() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(Instructions::Avx2))
    }

    pub(crate) fn avx512() -> Option<Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"))
            .then_some(Self(Instructions::Avx512))
    }

    pub(crate) fn ifma() -> Option<Self> {
        (Self::avx512().is_some() && is_x86_feature_detected!("avx512ifma"))
            .then_some(Self(Instructions::Ifma))
    }

    pub(crate) fn seal(self, protection: Protection, heads: &[Head; CAPACITY], boxes: &mut Boxes) {
        dispatch!(self, seal(protection, heads, boxes))
    }

    /// Opens the genuine boxes, and returns a bit for each other one, which is left as it came.
    #[must_use]
    pub(crate) fn open(
        self,
        protection: Protection,
        heads: &[Head; CAPACITY],
        boxes: &mut Boxes,
    ) -> u32 {
        dispatch!(self, open(protection, heads, boxes))
    }

    /// XORs one Salsa20 stream into `bytes`, from `first_block` on, with a block in each lane.
    pub(crate) fn apply_stream(
        self,
        key: &[u8; KEY_LEN],
        nonce: &[u8; 8],
        first_block: i32,
        bytes: &mut [u8],
    ) {
        dispatch!(self, apply_stream(key, nonce, first_block, bytes))
    }

    /// Poly1305 alone, so that tests can choose its keys.
    #[cfg(test)]
    pub(crate) fn authenticate(self, keys: &[Head; CAPACITY], boxes: &mut Boxes) {
        dispatch!(self, authenticate(keys, boxes))
    }
}
