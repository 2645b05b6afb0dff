//! NaCl's secretbox, with one box in each lane. A pass costs what its longest box costs.

use std::arch::x86_64::{__m128i, _mm_cmpeq_epi8, _mm_movemask_epi8};
use std::mem::transmute;

use super::layout::TAG_LEN;

/// Compares all sixteen bytes in one instruction, and so in constant time.
#[inline]
#[target_feature(enable = "sse2")]
pub(super) fn same_tag(given: [u8; TAG_LEN], expected: [u8; TAG_LEN]) -> bool {
    // SAFETY: both types are 32 bytes, of which every value is valid.
    let [given, expected] =
        unsafe { transmute::<[[u8; TAG_LEN]; 2], [__m128i; 2]>([given, expected]) };
    _mm_movemask_epi8(_mm_cmpeq_epi8(given, expected)) == 0xffff
}

macro_rules! define {
    ($features:literal) => {
        use $crate::kernel::layout::{Boxes, CAPACITY, Head, Protection, TAG_LEN};

        type Lanes<'a> = [&'a mut [u8]; LANES];

        #[inline(never)]
        #[target_feature(enable = $features)]
        pub(in $crate::kernel) fn seal(
            protection: Protection,
            heads: &[Head; CAPACITY],
            boxes: &mut Boxes,
        ) {
            for (heads, boxes) in heads.as_chunks().0.iter().zip(boxes.as_chunks_mut().0) {
                let Some(longest) = longest_body(boxes) else { continue };
                let stream = Stream::new(heads);
                if protection == Protection::Encrypt {
                    stream.apply(boxes, longest);
                }
                write_tags(stream.one_time_keys(), boxes, longest);
            }
            clear_registers();
        }

        #[inline(never)]
        #[target_feature(enable = $features)]
        pub(in $crate::kernel) fn open(
            protection: Protection,
            heads: &[Head; CAPACITY],
            boxes: &mut Boxes,
        ) -> u32 {
            let mut forged = 0;
            let passes = heads.as_chunks().0.iter().zip(boxes.as_chunks_mut().0);
            for (pass, (heads, boxes)) in passes.enumerate() {
                let Some(longest) = longest_body(boxes) else { continue };
                let stream = Stream::new(heads);
                let expected = tags(stream.one_time_keys(), boxes, longest);
                for lane in 0..LANES {
                    let Some(&tag) = boxes[lane].first_chunk() else { continue };
                    if !$crate::kernel::secretbox::same_tag(tag, expected[lane]) {
                        forged |= 1 << (pass * LANES + lane);
                        boxes[lane] = &mut [];
                    }
                }
                if protection == Protection::Encrypt {
                    stream.apply(boxes, longest);
                }
            }
            clear_registers();
            forged
        }

        #[cfg(test)]
        #[target_feature(enable = $features)]
        pub(in $crate::kernel) fn authenticate(keys: &[Head; CAPACITY], boxes: &mut Boxes) {
            for (keys, boxes) in keys.as_chunks().0.iter().zip(boxes.as_chunks_mut().0) {
                let Some(longest) = longest_body(boxes) else { continue };
                write_tags(&head_words(keys).as_chunks().0[0], boxes, longest);
            }
        }

        /// XSalsa20. Its first 32 bytes are the key for Poly1305, and the rest encrypts.
        struct Stream {
            subkeys: Keys,
            nonces: [Vector; 2],
            first_block: [Vector; 16],
        }

        impl Stream {
            #[inline]
            #[target_feature(enable = $features)]
            fn new(heads: &[Head; LANES]) -> Self {
                let [keys @ .., n0, n1, n2, n3, n4, n5, _, _] = head_words(heads);
                let subkeys = hsalsa20(&keys, [n0, n1, n2, n3]);
                let nonces = [n4, n5];
                Self { subkeys, nonces, first_block: salsa20(&subkeys, nonces, splat(0)) }
            }

            fn one_time_keys(&self) -> &Keys {
                &self.first_block.as_chunks().0[0]
            }

            #[target_feature(enable = $features)]
            fn apply(&self, boxes: &mut Lanes, longest: usize) {
                let mut block = self.first_block;
                for index in 0..longest.div_ceil(BLOCK_LEN) {
                    // The body lies half a block into the stream.
                    let at = index * BLOCK_LEN;
                    let mut words = block;
                    words.copy_within(8.., 0);
                    if longest > at + BLOCK_LEN / 2 {
                        block = salsa20(&self.subkeys, self.nonces, splat(index as i32 + 1));
                        words[8..].copy_from_slice(&block[..8]);
                    }
                    let rows = to_rows(words);
                    for lane in 0..LANES {
                        if let Some(bytes @ [_, ..]) = boxes[lane].get_mut(TAG_LEN + at..) {
                            store(bytes, xor_rows(load(bytes), rows[lane]));
                        }
                    }
                }
            }
        }

        #[inline]
        #[target_feature(enable = $features)]
        fn head_words(heads: &[Head; LANES]) -> [Vector; 16] {
            let mut rows = [load(&[0; BLOCK_LEN]); LANES];
            for lane in 0..LANES {
                rows[lane] = load(heads[lane].bytes());
            }
            to_words(rows)
        }

        #[inline]
        fn longest_body(boxes: &Lanes) -> Option<usize> {
            boxes.iter().fold(0, |longest, sealed| sealed.len().max(longest)).checked_sub(TAG_LEN)
        }

        #[target_feature(enable = $features)]
        fn tags(keys: &Keys, boxes: &Lanes, longest: usize) -> [[u8; TAG_LEN]; LANES] {
            let mut poly1305 = Poly1305::new(keys);
            let mut bits = [0; LANES];
            for lane in 0..LANES {
                bits[lane] = 8 * (boxes[lane].len() as i32 - TAG_LEN as i32);
            }
            let mut bits_left = from_lanes(bits);
            for index in 0..longest.div_ceil(BLOCK_LEN) {
                let at = index * BLOCK_LEN;
                let mut rows = [load(&[0; BLOCK_LEN]); LANES];
                for lane in 0..LANES {
                    if let Some(bytes @ [_, ..]) = boxes[lane].get(TAG_LEN + at..) {
                        rows[lane] = load(bytes);
                    }
                }
                for &words in to_words(rows).as_chunks().0.iter().take((longest - at).div_ceil(16))
                {
                    poly1305.absorb(pad(words, bits_left), bits_left);
                    bits_left = add(bits_left, splat(-128));
                }
            }
            let squares: [[[u8; TAG_LEN]; LANES / 4]; 4] =
                // SAFETY: the types have one size, and every value of either is valid.
                unsafe { std::mem::transmute(transpose_squares(poly1305.tags())) };
            std::array::from_fn(|lane| squares[lane % 4][lane / 4])
        }

        /// Puts a one after a message's last byte, if that is among these sixteen.
        #[inline]
        #[target_feature(enable = $features)]
        fn pad(mut words: [Vector; 4], bits_left: Vector) -> [Vector; 4] {
            // A shift by less than 0 or more than 31 gives zero.
            for i in 0..4 {
                let position = add(bits_left, splat(-32 * i as i32));
                words[i] = or(words[i], shift_left_by(splat(1), position));
            }
            words
        }

        #[inline]
        #[target_feature(enable = $features)]
        fn write_tags(keys: &Keys, boxes: &mut Lanes, longest: usize) {
            let tags = tags(keys, boxes, longest);
            for lane in 0..LANES {
                if let Some(tag) = boxes[lane].first_chunk_mut() {
                    *tag = tags[lane];
                }
            }
        }
    };
}

pub(super) use define;
