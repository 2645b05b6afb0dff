//! Salsa20 and HSalsa20, with word `i` of every lane's state in vector `i`.

/// "expand 32-byte k"
pub(super) const SIGMA: [i32; 4] = [0x6170_7865, 0x3320_646e, 0x7962_2d32, 0x6b20_6574];

/// Four quarter-rounds, step by step, so that no instruction waits for the one before.
macro_rules! round {
    ($x:ident, $([$a:literal, $b:literal, $c:literal, $d:literal]),*) => {
        $($x[$b] = xor($x[$b], rotate_left(add($x[$a], $x[$d]), 7));)*
        $($x[$c] = xor($x[$c], rotate_left(add($x[$b], $x[$a]), 9));)*
        $($x[$d] = xor($x[$d], rotate_left(add($x[$c], $x[$b]), 13));)*
        $($x[$a] = xor($x[$a], rotate_left(add($x[$d], $x[$c]), 18));)*
    };
}

macro_rules! define {
    ($features:literal) => {
        use super::salsa20::{SIGMA, round};

        /// A key in each lane.
        type Keys = [Vector; 8];

        #[inline]
        #[target_feature(enable = $features)]
        fn initial_state(k: &Keys, input: [Vector; 4]) -> [Vector; 16] {
            let [a, b, c, d] = SIGMA;
            let (a, b, c, d, n) = (splat(a), splat(b), splat(c), splat(d), input);
            [a, k[0], k[1], k[2], k[3], b, n[0], n[1], n[2], n[3], c, k[4], k[5], k[6], k[7], d]
        }

        #[inline]
        #[target_feature(enable = $features)]
        fn twenty_rounds(mut x: [Vector; 16]) -> [Vector; 16] {
            for _ in 0..10 {
                round!(x, [0, 4, 8, 12], [5, 9, 13, 1], [10, 14, 2, 6], [15, 3, 7, 11]);
                round!(x, [0, 1, 2, 3], [5, 6, 7, 4], [10, 11, 8, 9], [15, 12, 13, 14]);
            }
            x
        }

        #[inline]
        #[target_feature(enable = $features)]
        fn hsalsa20(keys: &Keys, input: [Vector; 4]) -> Keys {
            let x = twenty_rounds(initial_state(keys, input));
            [x[0], x[5], x[10], x[15], x[6], x[7], x[8], x[9]]
        }

        /// The block numbered `counter`. No box is long enough to need the counter's upper word.
        #[inline]
        #[target_feature(enable = $features)]
        fn salsa20(keys: &Keys, nonces: [Vector; 2], counter: Vector) -> [Vector; 16] {
            let initial = initial_state(keys, [nonces[0], nonces[1], counter, splat(0)]);
            let mut x = twenty_rounds(initial);
            for i in 0..16 {
                x[i] = add(x[i], initial[i]);
            }
            x
        }

        /// Transposes each square of four words by four, with two perfect shuffles.
        #[inline]
        #[target_feature(enable = $features)]
        fn transpose_squares(mut x: [Vector; 4]) -> [Vector; 4] {
            for _ in 0..2 {
                let [a, b, c, d] = x;
                x = [unpack_low(a, c), unpack_high(a, c), unpack_low(b, d), unpack_high(b, d)];
            }
            x
        }

        #[inline(never)]
        #[target_feature(enable = $features)]
        pub(in $crate::kernel) fn apply_stream(
            key: &[u8; super::layout::KEY_LEN],
            nonce: &[u8; 8],
            first_block: i32,
            bytes: &mut [u8],
        ) {
            let word = |bytes: &[u8], i: usize| splat(i32::from_le_bytes(bytes.as_chunks().0[i]));
            let mut keys = [splat(0); 8];
            for i in 0..8 {
                keys[i] = word(key, i);
            }
            let lanes = from_lanes(std::array::from_fn(|lane| lane as i32));
            let mut counter = add(lanes, splat(first_block));
            for blocks in bytes.chunks_mut(LANES * BLOCK_LEN) {
                let rows = to_rows(salsa20(&keys, [word(nonce, 0), word(nonce, 1)], counter));
                let (whole, last) = blocks.as_chunks_mut::<BLOCK_LEN>();
                if let Some(all) = whole.first_chunk_mut::<LANES>() {
                    // With every length known, this needs no masks or branches.
                    for lane in 0..LANES {
                        let row = xor_rows(load(&all[lane]), rows[lane]);
                        store(&mut all[lane], row);
                    }
                } else {
                    let blocks = whole.iter_mut().map(|block| &mut block[..]).chain([last]);
                    for (block, &row) in blocks.zip(&rows) {
                        store(block, xor_rows(load(block), row));
                    }
                }
                counter = add(counter, splat(LANES as i32));
            }
            clear_registers();
        }
    };
}

pub(super) use {define, round};
