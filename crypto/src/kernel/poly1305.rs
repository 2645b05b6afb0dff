//! Poly1305 (RFC 8439), with a number modulo 2^130 - 5 as five limbs of 26 bits.
//!
//! Between blocks every limb of the sum is under 2^26 + 2^12. With a block added it is under 2^28,
//! and a limb of 5r is under 2^29, so five products add up to less than 2^60.

pub(super) const CLAMP: [i32; 4] = [0x0fff_ffff, 0x0fff_fffc, 0x0fff_fffc, 0x0fff_fffc];
pub(super) const LIMB_MASK: i32 = (1 << 26) - 1;

macro_rules! define {
    ($features:literal) => {
        type Limbs = [Vector; 5];

        struct Poly1305 {
            /// Products are 64 bits wide, so the even lanes and the odd ones take turns.
            r_even: Limbs,
            r_odd: Limbs,
            s: Limbs,
            sum: Limbs,
        }

        impl Poly1305 {
            #[inline]
            #[target_feature(enable = $features)]
            fn new(keys: &Keys) -> Self {
                let mut r = [splat(0); 4];
                for i in 0..4 {
                    r[i] = and(keys[i], splat(super::poly1305::CLAMP[i]));
                }
                let r = to_limbs(r);
                let s = to_limbs([keys[4], keys[5], keys[6], keys[7]]);
                Self { r_even: r, r_odd: odd_lanes(r), s, sum: [splat(0); 5] }
            }

            /// Takes in 16 padded bytes, in each lane whose message has `bits_left`.
            #[inline]
            #[target_feature(enable = $features)]
            fn absorb(&mut self, words: [Vector; 4], bits_left: Vector) {
                let mut x = to_limbs(words);
                x[4] = if_positive(add(bits_left, splat(-127)), or(x[4], splat(1 << 24)), x[4]);
                for i in 0..5 {
                    x[i] = add(x[i], self.sum[i]);
                }
                let (even, odd) = (multiply(x, &self.r_even), multiply(odd_lanes(x), &self.r_odd));
                for i in 0..5 {
                    let product = or(even[i], shift_left_wide::<32>(odd[i]));
                    self.sum[i] = if_positive(bits_left, product, self.sum[i]);
                }
            }

            #[inline]
            #[target_feature(enable = $features)]
            fn tags(&self) -> [Vector; 4] {
                // The sum is under twice the prime, and reaches it just when 5 more reaches 2^130.
                // Taking the prime away is then adding 5, since only 128 bits are kept.
                let mut x = self.sum;
                x[0] = add(x[0], splat(5));
                let over = shift_right::<26>(carry(x)[4]);
                x = self.sum;
                x[0] = if_positive(over, add(x[0], splat(5)), x[0]);
                for i in 0..5 {
                    x[i] = add(x[i], self.s[i]);
                }
                x = carry(x);
                [
                    or(x[0], shift_left::<26>(x[1])),
                    or(shift_right::<6>(x[1]), shift_left::<20>(x[2])),
                    or(shift_right::<12>(x[2]), shift_left::<14>(x[3])),
                    or(shift_right::<18>(x[3]), shift_left::<8>(x[4])),
                ]
            }
        }

        #[inline]
        #[target_feature(enable = $features)]
        fn to_limbs(words: [Vector; 4]) -> Limbs {
            let mask = splat(super::poly1305::LIMB_MASK);
            [
                and(words[0], mask),
                and(or(shift_right::<26>(words[0]), shift_left::<6>(words[1])), mask),
                and(or(shift_right::<20>(words[1]), shift_left::<12>(words[2])), mask),
                and(or(shift_right::<14>(words[2]), shift_left::<18>(words[3])), mask),
                shift_right::<8>(words[3]),
            ]
        }

        /// Moves each odd lane to the even one below it, where `multiply_wide` looks.
        #[inline]
        #[target_feature(enable = $features)]
        fn odd_lanes(mut x: Limbs) -> Limbs {
            for limb in &mut x {
                *limb = shift_right_wide::<32>(*limb);
            }
            x
        }

        /// Brings the lower four limbs under 2^26, and leaves the excess in the fifth.
        #[inline]
        #[target_feature(enable = $features)]
        fn carry(mut x: Limbs) -> Limbs {
            for i in 0..4 {
                x[i + 1] = add(x[i + 1], shift_right::<26>(x[i]));
                x[i] = and(x[i], splat(super::poly1305::LIMB_MASK));
            }
            x
        }

        /// The products of the even lanes, with zero in the odd ones.
        #[inline]
        #[target_feature(enable = $features)]
        fn multiply(x: Limbs, r: &Limbs) -> Limbs {
            let mut product = [splat(0); 5];
            for j in 0..5 {
                // What passes 2^130 comes round times five.
                let five_r = add(r[j], shift_left::<2>(r[j]));
                for i in 0..5 {
                    let term = multiply_wide(x[i], if i + j < 5 { r[j] } else { five_r });
                    product[(i + j) % 5] = add_wide(product[(i + j) % 5], term);
                }
            }
            // Two chains of carries, side by side.
            for i in [0, 3, 1, 4, 2, 0, 3] {
                let mut excess = shift_right_wide::<26>(product[i]);
                if i == 4 {
                    excess = add_wide(excess, shift_left_wide::<2>(excess));
                }
                product[i] = and(product[i], splat_wide(super::poly1305::LIMB_MASK.into()));
                product[(i + 1) % 5] = add_wide(product[(i + 1) % 5], excess);
            }
            product
        }
    };
}

pub(super) use define;
