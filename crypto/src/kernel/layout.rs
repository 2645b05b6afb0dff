//! What a kernel is given, and the sizes that NaCl's secretbox fixes.

use minicbor::{Decode, Encode};

pub const KEY_LEN: usize = 32;
pub const NONCE_LEN: usize = 24;
pub const TAG_LEN: usize = 16;
/// The bytes in a Salsa20 block, and so the bytes that a lane takes at a time.
pub(crate) const BLOCK_LEN: usize = 64;
/// Sixteen Salsa20 blocks. To an iDVV they are its next state, and 31 keys.
pub(crate) const STREAM_LEN: usize = 16 * BLOCK_LEN;
/// The most boxes that a kernel takes at once.
pub(crate) const CAPACITY: usize = 16;

/// Each is a tag and a body, or empty for a lane that is not in use.
pub(crate) type Boxes<'a> = [&'a mut [u8]; CAPACITY];

/// Whether a frame's body is hidden, or only protected from change.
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

/// A box's key and nonce, padded so that a kernel reads them at once.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Head(pub(crate) [u8; 64]);

impl Head {
    pub(crate) const EMPTY: Self = Self([0; 64]);

    pub(crate) fn bytes(&self) -> &[u8; 64] {
        &self.0
    }

    pub(crate) fn key(&self) -> &[u8; KEY_LEN] {
        self.bytes().first_chunk().expect("a head fits")
    }

    pub(crate) fn nonce(&self) -> &[u8; NONCE_LEN] {
        self.bytes()[KEY_LEN..].first_chunk().expect("a head fits")
    }
}
