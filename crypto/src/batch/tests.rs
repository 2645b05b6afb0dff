//! Every path against crypto_secretbox and the Salsa20 and Poly1305 that it is made of.

use std::io::Write;

use crypto_secretbox::{AeadInPlace, KeyInit, XSalsa20Poly1305};
use poly1305::Poly1305;
use proptest::collection::vec;
use proptest::prelude::*;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use salsa20::{Salsa20, XSalsa20};

use super::*;
use crate::KEY_LEN;
use crate::kernel::layout::STREAM_LEN;
use crate::key_stream::{STREAM_NONCE, key_stream};

const PROTECTIONS: [Protection; 2] = [Protection::Encrypt, Protection::Authenticate];
/// Lies between boxes, where a frame's header would, and must stay.
const GAP: [u8; 3] = [0xee; 3];

/// The kernels that can run here. Says which cannot, past the capture of a test's output.
fn kernels() -> Vec<Kernel> {
    #[cfg(all(feature = "fast", target_arch = "x86_64"))]
    let found = [Kernel::avx2(), Kernel::avx512(), Kernel::ifma()];
    #[cfg(not(all(feature = "fast", target_arch = "x86_64")))]
    let found = [None; 3];
    static SAID: std::sync::Once = std::sync::Once::new();
    SAID.call_once(|| {
        for (name, _) in ["AVX2", "AVX-512", "IFMA"].iter().zip(found).filter(|(_, k)| k.is_none())
        {
            let notice = format!("skipped the {name} kernel: not in this CPU or build\n");
            std::io::stderr().write_all(notice.as_bytes()).unwrap();
        }
    });
    found.into_iter().flatten().collect()
}

fn paths() -> Vec<Option<Kernel>> {
    kernels().into_iter().map(Some).chain([None]).collect()
}

/// Random boxes, and what crypto_secretbox makes of them.
struct Burst {
    protection: Protection,
    boxes: Vec<(Key, [u8; NONCE_LEN], usize, usize)>,
    plain: Vec<u8>,
    sealed: Vec<u8>,
}

impl Burst {
    fn new(protection: Protection, lens: &[usize], seed: u64) -> Self {
        let mut random = Salsa20::new(&[7; 32].into(), &seed.to_le_bytes().into());
        let (mut boxes, mut plain, mut sealed) = (Vec::new(), Vec::new(), Vec::new());
        for &len in lens {
            let mut key = [0; KEY_LEN];
            let mut nonce = [0; NONCE_LEN];
            let mut body = vec![0; len];
            for bytes in [&mut key[..], &mut nonce, &mut body] {
                random.apply_keystream(bytes);
            }
            boxes.push((Key::from_bytes(&key), nonce, plain.len() + GAP.len(), len));
            plain.extend([&GAP[..], &[0; TAG_LEN], &body].concat());
            let tag = match protection {
                Protection::Encrypt => XSalsa20Poly1305::new(&key.into())
                    .encrypt_in_place_detached(&nonce.into(), &[], &mut body)
                    .unwrap(),
                Protection::Authenticate => {
                    Poly1305::new(&one_time_key(&key, &nonce).into()).compute_unpadded(&body)
                }
            };
            sealed.extend([&GAP[..], &tag, &body].concat());
        }
        Self { protection, boxes, plain, sealed }
    }

    fn batch(&self, kernel: Option<Kernel>) -> Batch {
        let mut batch = Batch::new(self.protection);
        batch.kernel = kernel;
        self.fill(&mut batch);
        batch
    }

    fn fill(&self, batch: &mut Batch) {
        for (key, nonce, at, len) in &self.boxes {
            batch.push(KeySource::Held(key), *nonce, *at, *len);
        }
    }

    /// What opening leaves in a tag's place is of no use, so this blanks it.
    fn without_tags(&self, mut buffer: Vec<u8>) -> Vec<u8> {
        self.boxes.iter().for_each(|&(_, _, at, _)| buffer[at..][..TAG_LEN].fill(0));
        buffer
    }

    fn check_every_path(&self) {
        for path in paths() {
            let mut buffer = self.plain.clone();
            self.batch(path).seal(&mut buffer);
            assert!(buffer == self.sealed, "{path:?} sealed {:?}", self.boxes);
            assert_eq!(self.batch(path).open(&mut buffer), self.boxes.len(), "{path:?}");
            assert!(self.without_tags(buffer) == self.plain, "{path:?} opened {:?}", self.boxes);
        }
        // A batch takes few or long boxes alone, so force these into lanes as well.
        for kernel in kernels() {
            let batch = self.batch(None);
            let mut buffer = self.plain.clone();
            kernel.seal(self.protection, &batch.heads, &mut self.lanes(&mut buffer));
            assert!(buffer == self.sealed, "{kernel:?} alone sealed {:?}", self.boxes);
            assert_eq!(kernel.open(self.protection, &batch.heads, &mut self.lanes(&mut buffer)), 0);
            assert!(self.without_tags(buffer) == self.plain, "{kernel:?} opened {:?}", self.boxes);
        }
    }

    fn lanes<'a>(&self, mut buffer: &'a mut [u8]) -> Boxes<'a> {
        let mut lanes = Boxes::default();
        for (lane, (_, _, _, len)) in lanes.iter_mut().zip(&self.boxes) {
            (*lane, buffer) = buffer[GAP.len()..].split_at_mut(TAG_LEN + len);
        }
        lanes
    }

    /// Flips a bit of the box's tag or body, and expects opening to stop there.
    fn check_forgery(&self, index: usize, bit: usize) {
        let (_, _, at, len) = self.boxes[index];
        let mut forged = self.sealed.clone();
        forged[at + bit / 8 % (TAG_LEN + len)] ^= 1 << (bit % 8);
        for path in paths() {
            let mut buffer = forged.clone();
            assert_eq!(self.batch(path).open(&mut buffer), index, "{path:?}");
            assert_eq!(buffer[at..][..TAG_LEN + len], forged[at..][..TAG_LEN + len], "{path:?}");
            assert_eq!(self.without_tags(buffer)[..at], self.plain[..at], "{path:?}");
        }
    }
}

fn one_time_key(key: &[u8; KEY_LEN], nonce: &[u8; NONCE_LEN]) -> [u8; KEY_LEN] {
    let mut one_time = [0; KEY_LEN];
    XSalsa20::new(key.into(), nonce.into()).apply_keystream(&mut one_time);
    one_time
}

#[test]
fn every_length_matches_alone_and_in_every_lane() {
    for protection in PROTECTIONS {
        for len in 0..=528_usize {
            let rising: Vec<usize> = (0..CAPACITY).map(|lane| len.saturating_sub(lane)).collect();
            for lens in [&[len][..], &[len; CAPACITY], &rising] {
                Burst::new(protection, lens, len as u64).check_every_path();
            }
        }
    }
}

#[test]
fn every_length_matches_around_the_end_of_each_pass_over_a_lone_box() {
    for end in [STREAM_LEN, STREAM_LEN + STREAM_LEN / 2, 2 * STREAM_LEN] {
        for len in end - 100..end + 100 {
            Burst::new(Protection::Encrypt, &[len], len as u64).check_every_path();
        }
    }
}

#[test]
fn large_boxes_match_among_small_ones() {
    for protection in PROTECTIONS {
        let lens = [8, 65_535, 106, 1023, 1024, 1025, 0, 16_384, 96, 1500, 131_072];
        Burst::new(protection, &lens, 0).check_every_path();
    }
}

#[test]
fn any_wrong_bit_of_a_tag_stops_the_opening_at_its_lane() {
    for protection in PROTECTIONS {
        let burst = Burst::new(protection, &[106; CAPACITY], 0);
        for lane in 0..CAPACITY {
            (0..8 * TAG_LEN).for_each(|bit| burst.check_forgery(lane, bit));
        }
    }
}

#[test]
fn a_batch_serves_again_with_fewer_boxes() {
    for path in paths() {
        let [full, few] =
            [CAPACITY, 5].map(|n| Burst::new(Protection::Encrypt, &vec![40; n], n as u64));
        let mut batch = full.batch(path);
        let mut buffer = few.sealed.clone();
        assert!(batch.is_full());
        batch.seal(&mut full.plain.clone());
        assert!(batch.is_empty());
        few.fill(&mut batch);
        assert_eq!(batch.open(&mut buffer), 5);
        assert_eq!(batch.open(&mut buffer), 0);
        assert_eq!(few.without_tags(buffer), few.plain);
    }
}

#[test]
fn lanes_take_the_boxes_that_are_many_and_alike() {
    for kernel in kernels() {
        let cut = |lens: &[usize]| {
            Burst::new(Protection::Encrypt, lens, 0).batch(Some(kernel)).fastest_cut()
        };
        assert_eq!(cut(&[106; 2]), None);
        assert_eq!(cut(&[106; 3]), Some(128));
        assert_eq!(cut(&[106, 1542, 96, 8, 106]), Some(128));
        assert_eq!(cut(&[1542; CAPACITY]), Some(1664));
        assert_eq!(cut(&[9000; CAPACITY]), None);
    }
}

fn ragged_lens() -> impl Strategy<Value = Vec<usize>> {
    vec(prop_oneof![8 => 0..=300_usize, 1 => 300..3000_usize], 1..=CAPACITY)
}

proptest! {
    #[test]
    fn ragged_batches_match(lens in ragged_lens(), seed: u64) {
        for protection in PROTECTIONS {
            Burst::new(protection, &lens, seed).check_every_path();
        }
    }

    #[test]
    fn a_forgery_is_left_as_it_came(lens in ragged_lens(), seed: u64, index: usize, bit: usize) {
        for protection in PROTECTIONS {
            Burst::new(protection, &lens, seed).check_forgery(index % lens.len(), bit);
        }
    }

    #[test]
    fn key_streams_match(key: [u8; KEY_LEN]) {
        let mut expected = [0; STREAM_LEN];
        Salsa20::new(&key.into(), STREAM_NONCE.into()).apply_keystream(&mut expected);
        for path in paths() {
            let mut stream = [0xff; STREAM_LEN];
            key_stream(path, &key, &mut stream);
            prop_assert_eq!(stream, expected, "{:?}", path);
        }
    }
}

/// Random keys all but never bring a sum near the prime, or run a carry through every limb.
#[cfg(all(feature = "fast", target_arch = "x86_64"))]
mod carries {
    use super::*;

    fn check(cases: &[(u128, u128, Vec<u8>)]) {
        let mut keys = [Head::EMPTY; CAPACITY];
        for (key, (r, s, _)) in keys.iter_mut().zip(cases) {
            key.0[..KEY_LEN].copy_from_slice([r.to_le_bytes(), s.to_le_bytes()].as_flattened());
        }
        for kernel in kernels() {
            let mut boxes: Vec<_> =
                cases.iter().map(|(_, _, body)| [&[0; TAG_LEN], &body[..]].concat()).collect();
            let mut lanes = Boxes::default();
            lanes.iter_mut().zip(&mut boxes).for_each(|(lane, sealed)| *lane = sealed);
            kernel.authenticate(&keys, &mut lanes);
            for ((key, case), sealed) in keys.iter().zip(cases).zip(&boxes) {
                let expected = Poly1305::new(key.key().into()).compute_unpadded(&case.2);
                assert_eq!(sealed[..TAG_LEN], expected[..], "{kernel:?} on {case:x?}");
            }
        }
    }

    #[test]
    fn sums_on_both_sides_of_the_prime_and_of_its_power_of_two() {
        // With r = 1 the sum is that of the blocks, each with 2^128 added: 2^130 - 1 - below + 8.
        for s in [0, 1, 5, u128::MAX - 4, u128::MAX] {
            let body = |below| [u128::MAX - below, 8, 0].map(u128::to_le_bytes).concat();
            check(&(0..16).map(|below| (1, s, body(below))).collect::<Vec<_>>());
        }
    }

    #[test]
    fn the_largest_limbs_for_many_blocks() {
        check(&(0..16).map(|i| (u128::MAX, u128::MAX, vec![0xff; 4096 - i])).collect::<Vec<_>>());
    }

    /// Numbers next to a power of two, and their complements.
    fn edge() -> impl Strategy<Value = u128> {
        (prop_oneof![Just(0), 0..128], 0..8_u128, any::<bool>()).prop_map(|(bit, less, invert)| {
            let near = (1_u128 << bit).wrapping_sub(less).wrapping_add(2);
            if invert { !near } else { near }
        })
    }

    fn edge_body() -> impl Strategy<Value = Vec<u8>> {
        (vec(edge(), 1..6), prop_oneof![Just(0), 0..16_usize]).prop_map(|(blocks, cut)| {
            let bytes = blocks.iter().flat_map(|block| block.to_le_bytes());
            bytes.take(16 * blocks.len() - cut).collect()
        })
    }

    proptest! {
        #[test]
        fn long_runs_of_ones_and_zeros(cases in vec((edge(), edge(), edge_body()), CAPACITY)) {
            check(&cases);
        }
    }
}

/// Reads the dead part of the stack back through the kernel's view of our memory.
#[cfg(target_os = "linux")]
mod stack {
    use std::collections::HashSet;
    use std::fs::File;
    use std::hint::black_box;
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::{Generator, Label, Prg, secretbox};

    const DEPTH: usize = 64 * 1024;

    /// Counts the 32-bit words of `secrets` that `work` leaves behind, since lanes scatter them.
    fn words_left(secrets: &[[u8; KEY_LEN]], work: &mut dyn FnMut()) -> usize {
        /// Keeps `work` below the frames of the read that follows it.
        #[inline(never)]
        fn lower_down(work: &mut dyn FnMut()) -> usize {
            let padding = black_box([0_u8; 4096]);
            black_box(work)();
            black_box(&padding).as_ptr().addr()
        }
        let memory = File::open("/proc/self/mem").unwrap();
        let mut dead = vec![0; DEPTH];
        zeroize_stack::<{ 2 * DEPTH }>();
        let top = lower_down(work);
        memory.read_exact_at(&mut dead, (top - DEPTH) as u64).unwrap();
        let words: HashSet<&[u8]> = secrets.as_flattened().chunks(4).collect();
        dead.windows(4).filter(|word| word != &[0; 4] && words.contains(word)).count()
    }

    fn secrets_of(burst: &Burst) -> Vec<[u8; KEY_LEN]> {
        let all = burst.boxes.iter().flat_map(|(key, nonce, _, _)| {
            let key = key.expose();
            let subkey =
                salsa20::hsalsa::<salsa20::cipher::consts::U10>(key.into(), nonce[..16].into());
            [*key, subkey.into(), one_time_key(key, nonce)]
        });
        all.collect()
    }

    #[test]
    fn the_search_finds_a_key_that_is_left() {
        let key = Key::from_bytes(&one_time_key(&[1; KEY_LEN], &[2; NONCE_LEN]));
        assert!(words_left(&[*key.expose()], &mut || _ = black_box(*key.expose())) >= 8);
    }

    #[test]
    fn no_path_leaves_a_key_of_a_box() {
        for protection in PROTECTIONS {
            for lens in [&[106][..], &[20_000], &[200; CAPACITY]] {
                let burst = Burst::new(protection, lens, 0);
                let secrets = secrets_of(&burst);
                for path in paths() {
                    let mut buffer = burst.plain.clone();
                    let mut in_place = |finish: fn(&mut Batch, &mut [u8])| {
                        let mut batch = Batch::new(protection);
                        batch.kernel = path;
                        burst.fill(&mut batch);
                        finish(&mut batch, &mut buffer);
                    };
                    let open =
                        |batch: &mut Batch, buffer: &mut [u8]| assert!(batch.open(buffer) > 0);
                    for finish in [Batch::seal, open, |_: &mut Batch, _: &mut [u8]| ()] {
                        assert_eq!(words_left(&secrets, &mut || in_place(finish)), 0, "{path:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_box_that_stands_alone_leaves_no_key() {
        let key = Key::from_bytes(&[1; KEY_LEN]);
        let seal =
            || secretbox::seal(&key, Label::Notice, &[], &[7; 900], &mut Prg::from_seed(&key));
        let (sealed, derived) = (seal(), *key.derive(Label::Notice, &[]).expose());
        let secrets = [derived, one_time_key(&derived, sealed.first_chunk().unwrap())];
        let open = || secretbox::open(&key, Label::Notice, &[], &sealed).unwrap();
        assert_eq!(words_left(&secrets, &mut || drop(seal())), 0);
        assert_eq!(words_left(&secrets, &mut || drop(open())), 0);
    }

    #[test]
    fn no_path_leaves_a_key_of_a_stream() {
        let key = one_time_key(&[1; KEY_LEN], &[2; NONCE_LEN]);
        let mut out = [0; STREAM_LEN];
        key_stream(None, &key, &mut out);
        let secrets = [&[key], out.as_chunks().0].concat();
        for path in paths() {
            assert_eq!(
                words_left(&secrets, &mut || key_stream(path, &key, &mut out)),
                0,
                "{path:?}"
            );
        }
    }

    #[test]
    fn no_generator_leaves_a_value() {
        let key = Key::from_bytes(&[1; KEY_LEN]);
        for generator in [Generator::Salsa20, Generator::Sha512] {
            let [mut chain, mut twin] = [(); 2].map(|()| Idvv::setup(generator, &key, &key));
            let value = *twin.next_key().expose();
            // SHA-512 keeps its state in big-endian words.
            let mut reversed = value;
            reversed.reverse();
            assert_eq!(words_left(&[value, reversed], &mut || drop(chain.next_key())), 0);
        }
    }
}
