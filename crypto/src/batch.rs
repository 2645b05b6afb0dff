//! Seals and opens the frames of a burst together, in place, each under its own key.

use minicbor::{Decode, Encode};
use poly1305::Poly1305;
use poly1305::universal_hash::KeyInit;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use salsa20::{Salsa20, XSalsa20};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::idvv::{STREAM_LEN, STREAM_NONCE};
use crate::secret::scrub_stack;
use crate::secretbox::{NONCE_LEN, TAG_LEN, open_detached, seal_detached};
use crate::{Idvv, KEY_LEN, Key};

const CAPACITY: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Protection {
    /// A NaCl secretbox.
    #[default]
    #[n(0)]
    Encrypt,
    /// The same one-time Poly1305 key, over a body left in the clear.
    #[n(1)]
    Authenticate,
}

/// Where a frame's key comes from.
pub enum KeySource<'a> {
    /// The chain's next value, which then exists only in the batch.
    Next(&'a mut Idvv),
    Held(&'a Key),
}

#[derive(Clone, Copy, Default)]
struct Job {
    key: [u8; KEY_LEN],
    nonce: [u8; NONCE_LEN],
    at: usize,
    len: usize,
}

pub struct Batch {
    protection: Protection,
    jobs: [Job; CAPACITY],
    count: usize,
}

impl Batch {
    pub fn new(protection: Protection) -> Self {
        Self { protection, jobs: [Job::default(); CAPACITY], count: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn is_full(&self) -> bool {
        self.count == CAPACITY
    }

    /// Adds the box whose tag starts at offset `at` and is followed by a body of `len` bytes.
    /// Boxes are added in ascending order and do not overlap.
    #[inline]
    pub fn push(&mut self, key: KeySource<'_>, nonce: [u8; NONCE_LEN], at: usize, len: usize) {
        let job = &mut self.jobs[self.count];
        match key {
            KeySource::Next(chain) => chain.next_into(&mut job.key),
            KeySource::Held(key) => job.key = *key.expose(),
        }
        (job.nonce, job.at, job.len) = (nonce, at, len);
        self.count += 1;
    }

    /// Seals every box in `buffer`, and empties the batch.
    pub fn seal(&mut self, buffer: &mut [u8]) {
        for job in &self.jobs[..self.count] {
            let (tag, body) = job.split(buffer);
            *tag = match self.protection {
                Protection::Encrypt => seal_detached(&job.key, &job.nonce, body),
                Protection::Authenticate => job.authenticator(body),
            };
        }
        self.clear();
    }

    /// Opens the boxes in `buffer`, and empties the batch. Returns how many precede the first
    /// forged one, whose body is left as it came; those after it must not be used.
    #[must_use]
    pub fn open(&mut self, buffer: &mut [u8]) -> usize {
        let genuine = |job: &&Job| {
            let (tag, body) = job.split(buffer);
            match self.protection {
                Protection::Encrypt => open_detached(&job.key, &job.nonce, tag, body).is_ok(),
                Protection::Authenticate => job.authenticator(body).ct_eq(tag).into(),
            }
        };
        let opened = self.jobs[..self.count].iter().take_while(genuine).count();
        self.clear();
        opened
    }

    fn clear(&mut self) {
        if self.count > 0 {
            self.jobs[..self.count].iter_mut().for_each(|job| job.key.zeroize());
            self.count = 0;
            scrub_stack();
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Job {
    fn split<'a>(&self, buffer: &'a mut [u8]) -> (&'a mut [u8; TAG_LEN], &'a mut [u8]) {
        buffer[self.at..][..TAG_LEN + self.len].split_first_chunk_mut().expect("sliced to fit")
    }

    fn authenticator(&self, body: &[u8]) -> [u8; TAG_LEN] {
        let mut one_time = Zeroizing::new([0; KEY_LEN]);
        XSalsa20::new((&self.key).into(), (&self.nonce).into()).apply_keystream(&mut *one_time);
        Poly1305::new((&*one_time).into()).compute_unpadded(body).into()
    }
}

/// The Salsa20 stream behind the iDVV generator of that name.
#[inline(never)]
pub(crate) fn key_stream(key: &[u8; KEY_LEN], out: &mut [u8; STREAM_LEN]) {
    out.fill(0);
    Salsa20::new(key.into(), STREAM_NONCE.into()).apply_keystream(out);
}
