//! NaCl's secretbox, with one box in each lane. A pass costs what its longest box costs.

macro_rules! define {
    ($features:literal) => {
        use subtle::ConstantTimeEq;

        use super::layout::{Boxes, CAPACITY, Head, Protection, TAG_LEN};

        type Lanes<'a> = [&'a mut [u8]; LANES];

        #[inline(never)]
        #[target_feature(enable = $features)]
        pub(super) fn seal(protection: Protection, heads: &[Head; CAPACITY], boxes: &mut Boxes) {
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
        pub(super) fn open(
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
                    let expected = u128::from_le_bytes(expected[lane]);
                    if u128::from_le_bytes(tag).ct_ne(&expected).into() {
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
        pub(super) fn authenticate(keys: &[Head; CAPACITY], boxes: &mut Boxes) {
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
                    poly1305.absorb(words, bits_left);
                    bits_left = add(bits_left, splat(-128));
                }
            }
            let mut words = [splat(0); 16];
            words[..4].copy_from_slice(&poly1305.tags());
            let rows = to_rows(words);
            let mut tags = [[0; TAG_LEN]; LANES];
            for lane in 0..LANES {
                store(&mut tags[lane], rows[lane]);
            }
            tags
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
