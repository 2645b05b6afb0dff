//! Labelled derivations (HMAC-SHA-512) and digests (SHA-512).

use hmac::digest::{FixedOutput, Update};
use hmac::{Hmac, KeyInit};
use minicbor::{Decode, Encode};
use sha2::Sha512;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::secret::scrub_stack;
use crate::{KEY_LEN, Key, Label};

/// The first half of a labelled SHA-512 hash. It names data, and is no secret.
pub type Digest = [u8; 32];

/// A message authentication code, which proves that its maker holds a key. It is public once sent,
/// but compares in constant time.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct Tag(#[cbor(with = "minicbor::bytes")] [u8; 32]);

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Key {
    pub fn derive(&self, label: Label, parts: &[&[u8]]) -> Key {
        let key = Key::filled(|out| derive_into(self.expose(), label, parts, out));
        scrub_stack();
        key
    }

    pub fn tag(&self, label: Label, parts: &[&[u8]]) -> Tag {
        Tag(*self.derive(label, parts).expose())
    }

    /// A public name that only the key's holders can compute.
    pub fn identifier(&self, label: Label) -> [u8; 16] {
        let derived = self.derive(label, &[]);
        std::array::from_fn(|i| derived.expose()[i])
    }
}

pub fn digest(label: Label, parts: &[&[u8]]) -> Digest {
    let wide = wide_digest(label, parts);
    scrub_stack();
    std::array::from_fn(|i| wide[i])
}

pub(crate) type Wide = Zeroizing<[u8; 64]>;

#[inline(never)]
pub(crate) fn wide_digest(label: Label, parts: &[&[u8]]) -> Wide {
    absorb(Sha512::default(), label, parts)
}

/// Fills `out` with the start of the HMAC. The caller scrubs the stack when it is done.
#[inline(never)]
pub(crate) fn derive_into(key: &[u8; KEY_LEN], label: Label, parts: &[&[u8]], out: &mut [u8]) {
    let mac = Hmac::<Sha512>::new_from_slice(key).expect("HMAC takes a key of any length");
    out.copy_from_slice(&absorb(mac, label, parts)[..out.len()]);
}

/// Each field follows its length, so that no two inputs read alike.
fn absorb<H>(mut hash: H, label: Label, parts: &[&[u8]]) -> Wide
where
    H: Update + FixedOutput<OutputSize = hmac::digest::consts::U64>,
{
    for field in [label.text().as_bytes()].iter().chain(parts) {
        let len = u32::try_from(field.len()).expect("every field is bounded far below 4 GiB");
        hash.update(&len.to_be_bytes());
        hash.update(field);
    }
    let mut out = Zeroizing::new([0; 64]);
    hash.finalize_into((&mut *out).into());
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moving_a_field_boundary_changes_the_result() {
        let key = Key::from_bytes(&[1; 32]);
        assert_ne!(
            key.derive(Label::Ticket, &[b"ab", b"c"]),
            key.derive(Label::Ticket, &[b"a", b"bc"])
        );
        assert_ne!(key.derive(Label::Ticket, &[]), key.derive(Label::Ticket, &[b""]));
    }
}
