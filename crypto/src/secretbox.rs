//! Secretboxes that stand alone: parcels, notices and the boxes of an association.

use crypto_secretbox::{AeadInPlace, KeyInit, XSalsa20Poly1305};
use zeroize::zeroize_stack;

pub use crate::kernel::layout::{NONCE_LEN, TAG_LEN};
use crate::{KEY_LEN, Key, Label, Prg, SecretBytes};

/// How deep crypto_secretbox may leave keys on the stack.
pub(crate) const STACK: usize = 16 * 1024;

/// A box failed to open. Nothing in it may be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the box was changed, or sealed under another key")]
pub struct Forged;

/// Returns a random nonce and a NaCl secretbox, under a key derived from `label` and `context`.
pub fn seal(key: &Key, label: Label, context: &[&[u8]], plain: &[u8], prg: &mut Prg) -> Vec<u8> {
    let nonce: [u8; NONCE_LEN] = prg.bytes();
    let mut sealed = [&nonce[..], &[0; TAG_LEN], plain].concat();
    let (tag, body) = sealed[NONCE_LEN..].split_at_mut(TAG_LEN);
    tag.copy_from_slice(&seal_detached(key.derive(label, context).expose(), &nonce, body));
    zeroize_stack::<STACK>();
    sealed
}

pub fn open(
    key: &Key,
    label: Label,
    context: &[&[u8]],
    sealed: &[u8],
) -> Result<SecretBytes, Forged> {
    let (nonce, rest) = sealed.split_first_chunk().ok_or(Forged)?;
    let (tag, body) = rest.split_first_chunk().ok_or(Forged)?;
    let mut plain = SecretBytes::from(body);
    let opened = open_detached(key.derive(label, context).expose(), nonce, tag, &mut plain);
    zeroize_stack::<STACK>();
    opened.map(|()| plain)
}

#[inline(never)]
pub(crate) fn seal_detached(
    key: &[u8; KEY_LEN],
    nonce: &[u8; NONCE_LEN],
    body: &mut [u8],
) -> [u8; TAG_LEN] {
    XSalsa20Poly1305::new(key.into())
        .encrypt_in_place_detached(nonce.into(), &[], body)
        .expect("only associated data can fail a seal")
        .into()
}

#[inline(never)]
pub(crate) fn open_detached(
    key: &[u8; KEY_LEN],
    nonce: &[u8; NONCE_LEN],
    tag: &[u8; TAG_LEN],
    body: &mut [u8],
) -> Result<(), Forged> {
    XSalsa20Poly1305::new(key.into())
        .decrypt_in_place_detached(nonce.into(), &[], body, tag.into())
        .map_err(|_| Forged)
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
