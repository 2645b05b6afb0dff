//! Vector kernels that put one box in each lane, and the project's only `unsafe`.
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

use self::layout::{Boxes, CAPACITY, Head, KEY_LEN, Protection, STREAM_LEN};

/// The bytes in a Salsa20 block, and so the bytes that a lane takes at a time.
const BLOCK_LEN: usize = 64;

/// An instruction set that this CPU has. Only `avx2` and `avx512` make one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel(Instructions);

#[derive(Clone, Copy, Debug)]
enum Instructions {
    Avx2,
    Avx512,
}

macro_rules! dispatch {
    ($kernel:expr, $function:ident($($argument:expr),*)) => {
        match $kernel.0 {
            // SAFETY: the kernel was made after detecting the features that the function enables.
            Instructions::Avx2 => unsafe { avx2::$function($($argument),*) },
            // SAFETY: as above.
            Instructions::Avx512 => unsafe { avx512::$function($($argument),*) },
        }
    };
}

impl Kernel {
    pub(crate) fn best() -> Option<Self> {
        Self::avx512().or_else(Self::avx2)
    }

    pub(crate) fn avx2() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(Instructions::Avx2))
    }

    pub(crate) fn avx512() -> Option<Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"))
            .then_some(Self(Instructions::Avx512))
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

    /// The start of a Salsa20 stream, with one block in each lane.
    pub(crate) fn key_stream(
        self,
        key: &[u8; KEY_LEN],
        nonce: &[u8; 8],
        out: &mut [u8; STREAM_LEN],
    ) {
        dispatch!(self, key_stream(key, nonce, out))
    }

    /// Poly1305 alone, so that tests can choose its keys.
    #[cfg(test)]
    pub(crate) fn authenticate(self, keys: &[Head; CAPACITY], boxes: &mut Boxes) {
        dispatch!(self, authenticate(keys, boxes))
    }
}
