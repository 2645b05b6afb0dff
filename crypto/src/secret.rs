//! The types that hold secrets. They wipe when dropped and print nothing of their contents.

use std::convert::Infallible;
use std::fmt;
use std::ops::{Deref, DerefMut};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, zeroize_bytes};

pub use crate::kernel::layout::KEY_LEN;

/// A 256-bit secret. It lives on the heap, so that moving it leaves no copy behind.
#[derive(Clone)]
pub struct Key(Box<[u8; KEY_LEN]>);

impl Key {
    pub fn from_bytes(bytes: &[u8; KEY_LEN]) -> Self {
        Self::filled(|key| key.copy_from_slice(bytes))
    }

    pub(crate) fn filled(fill: impl FnOnce(&mut [u8; KEY_LEN])) -> Self {
        let mut key = Self(Box::new([0; KEY_LEN]));
        fill(&mut key.0);
        key
    }

    pub fn expose(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    pub fn xor(&self, mask: &[u8; KEY_LEN]) -> Self {
        Self::filled(|key| *key = std::array::from_fn(|i| self.0[i] ^ mask[i]))
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(redacted)")
    }
}

impl<C> Encode<C> for Key {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.bytes(self.expose())?.ok()
    }
}

impl<'b, C> Decode<'b, C> for Key {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        let bytes = d.bytes()?.try_into();
        bytes.map(Self::from_bytes).map_err(|_| decode::Error::message("a key has 32 bytes"))
    }
}

/// Bytes that may hold keys. Unlike a `Vec`, it also wipes what it outgrows or discards.
#[derive(Clone, Default)]
pub struct SecretBytes(Vec<u8>);

impl SecretBytes {
    pub fn zeroed(len: usize) -> Self {
        Self(vec![0; len])
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.0.extend_from_slice(bytes);
    }

    /// Runs `append` on the underlying vector, with room made for `at_most` more bytes.
    pub fn append_with<T>(&mut self, at_most: usize, append: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.reserve(at_most);
        let capacity = self.0.capacity();
        let result = append(&mut self.0);
        debug_assert_eq!(capacity, self.0.capacity(), "a reallocation left a copy behind");
        result
    }

    pub fn truncate(&mut self, len: usize) {
        if let Some(tail) = self.0.get_mut(len..) {
            zeroize_bytes(tail);
        }
        self.0.truncate(len);
    }

    /// Discards the first `count` bytes, and frees the allocation once none are left.
    pub fn consume(&mut self, count: usize) {
        if count >= self.0.len() {
            *self = Self::default();
        } else if count > 0 {
            self.0.copy_within(count.., 0);
            self.truncate(self.0.len() - count);
        }
    }

    fn reserve(&mut self, more: usize) {
        let needed = self.0.len() + more;
        if needed > self.0.capacity() {
            let mut larger = Vec::with_capacity(needed.max(2 * self.0.capacity()).max(128));
            larger.extend_from_slice(&self.0);
            *self = Self(larger);
        }
    }
}

impl Drop for SecretBytes {
    fn drop(&mut self) {
        zeroize_bytes(&mut self.0);
    }
}

impl From<Vec<u8>> for SecretBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl From<&[u8]> for SecretBytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl Deref for SecretBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for SecretBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl fmt::Debug for SecretBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretBytes({} redacted)", self.0.len())
    }
}

impl<C> Encode<C> for SecretBytes {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.bytes(self)?.ok()
    }
}

impl<'b, C> Decode<'b, C> for SecretBytes {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        d.bytes().map(Self::from)
    }
}

impl encode::Write for SecretBytes {
    type Error = Infallible;

    fn write_all(&mut self, bytes: &[u8]) -> Result<(), Infallible> {
        self.extend(bytes);
        Ok(())
    }
}

/// Overwrites what a library left on the stack below the caller: padded keys and hash states.
pub(crate) fn scrub_stack() {
    zeroize::zeroize_stack::<4096>();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_print_nothing_of_their_contents() {
        let secrets = (Key::from_bytes(&[0xab; 32]), SecretBytes::from(vec![0xab; 3]));
        assert_eq!(format!("{secrets:x?}"), "(Key(redacted), SecretBytes(3 redacted))");
    }

    #[test]
    fn secret_bytes_keep_their_contents_through_growth_and_consumption() {
        let all: Vec<u8> = (0..=255).cycle().take(1000).collect();
        let mut bytes = SecretBytes::default();
        all.chunks(7).for_each(|chunk| bytes.extend(chunk));
        bytes.consume(300);
        assert_eq!(*bytes, all[300..]);
        bytes.consume(701);
        assert!(bytes.is_empty());
    }
}
