//! Secretboxes that stand alone: parcels, notices and the boxes of an association.

use dryoc::classic::crypto_secretbox::{
    crypto_secretbox_easy_inplace, crypto_secretbox_open_easy, crypto_secretbox_open_easy_inplace,
};
use zeroize::zeroize_stack;

pub use crate::kernel::layout::{NONCE_LEN, TAG_LEN};
use crate::{KEY_LEN, Key, Label, Prg, SecretBytes};

/// How deep a derivation and dryoc may leave keys on the stack.
const STACK: usize = 16 * 1024;

/// A box failed to open. Nothing in it may be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the box was changed, or sealed under another key")]
pub struct Forged;

/// Returns a random nonce and a NaCl secretbox, under a key derived from `label` and `context`.
pub fn seal(key: &Key, label: Label, context: &[&[u8]], plain: &[u8], prg: &mut Prg) -> Vec<u8> {
    let nonce: [u8; NONCE_LEN] = prg.bytes();
    let mut sealed = [&nonce[..], &[0; TAG_LEN], plain].concat();
    seal_in_place(key.derive(label, context).expose(), &nonce, &mut sealed[NONCE_LEN..]);
    zeroize_stack::<STACK>();
    sealed
}

pub fn open(
    key: &Key,
    label: Label,
    context: &[&[u8]],
    sealed: &[u8],
) -> Result<SecretBytes, Forged> {
    let (nonce, sealed) = sealed.split_first_chunk().ok_or(Forged)?;
    let mut plain = SecretBytes::zeroed(sealed.len().checked_sub(TAG_LEN).ok_or(Forged)?);
    let is_genuine = open_into(&mut plain, key.derive(label, context).expose(), nonce, sealed);
    zeroize_stack::<STACK>();
    is_genuine.then_some(plain).ok_or(Forged)
}

// None of these is inlined, so that the keys which it leaves lie in the stack that its caller wipes.

#[inline(never)]
fn open_into(
    plain: &mut [u8],
    key: &[u8; KEY_LEN],
    nonce: &[u8; NONCE_LEN],
    sealed: &[u8],
) -> bool {
    crypto_secretbox_open_easy(plain, sealed, nonce, key).is_ok()
}

/// `sealed` is room for a tag, and a body.
#[inline(never)]
pub(crate) fn seal_in_place(key: &[u8; KEY_LEN], nonce: &[u8; NONCE_LEN], sealed: &mut [u8]) {
    // dryoc wants the plain text at the front, and the room for the tag behind it.
    sealed.copy_within(TAG_LEN.., 0);
    crypto_secretbox_easy_inplace(sealed, nonce, key).expect("every box has a tag");
}

/// Returns whether the box is genuine, and leaves it as it came if not.
#[inline(never)]
pub(crate) fn open_in_place(
    key: &[u8; KEY_LEN],
    nonce: &[u8; NONCE_LEN],
    sealed: &mut [u8],
) -> bool {
    let is_genuine = crypto_secretbox_open_easy_inplace(sealed, nonce, key).is_ok();
    if is_genuine {
        sealed.copy_within(..sealed.len() - TAG_LEN, TAG_LEN);
    }
    is_genuine
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_box_opens_only_whole_and_under_its_own_label_and_context() {
        let key = Key::from_bytes(&[3; 32]);
        let sealed = seal(&key, Label::Notice, &[b"m"], b"hello", &mut Prg::from_seed(&key));
        assert_eq!(*open(&key, Label::Notice, &[b"m"], &sealed).unwrap(), *b"hello");
        assert!(open(&key, Label::JoinParcel, &[b"m"], &sealed).is_err());
        assert!(open(&key, Label::Notice, &[b"n"], &sealed).is_err());
        for len in 0..sealed.len() {
            assert!(open(&key, Label::Notice, &[b"m"], &sealed[..len]).is_err());
        }
    }
}
