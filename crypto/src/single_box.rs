//! One box at a time, by a library: dryoc in a `fast` build, or else crypto_secretbox.

use salsa20::XSalsa20;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::kernel::layout::{Head, KEY_LEN, Protection, TAG_LEN};

/// `sealed` is room for a tag, and a body.
#[inline(never)]
pub(crate) fn seal(protection: Protection, head: &Head, sealed: &mut [u8]) {
    match protection {
        Protection::Encrypt => library::seal(head, sealed),
        Protection::Authenticate => {
            let (tag, body) = split(sealed);
            *tag = authenticator(head, body);
        }
    }
}

/// Returns whether the box is genuine, and leaves it as it came if not.
#[inline(never)]
pub(crate) fn open(protection: Protection, head: &Head, sealed: &mut [u8]) -> bool {
    match protection {
        Protection::Encrypt => library::open(head, sealed),
        Protection::Authenticate => {
            let (tag, body) = split(sealed);
            u128::from_le_bytes(authenticator(head, body)).ct_eq(&u128::from_le_bytes(*tag)).into()
        }
    }
}

fn split(sealed: &mut [u8]) -> (&mut [u8; TAG_LEN], &mut [u8]) {
    sealed.split_first_chunk_mut().expect("every box has a tag")
}

fn authenticator(head: &Head, body: &[u8]) -> [u8; TAG_LEN] {
    let mut one_time = Zeroizing::new([0; KEY_LEN]);
    XSalsa20::new(head.key().into(), head.nonce().into()).apply_keystream(&mut *one_time);
    library::poly1305(&one_time, body)
}

#[cfg(feature = "fast")]
mod library {
    use dryoc::classic::crypto_onetimeauth::crypto_onetimeauth;
    use dryoc::classic::crypto_secretbox::{
        crypto_secretbox_easy_inplace, crypto_secretbox_open_easy_inplace,
    };

    use super::{Head, KEY_LEN, TAG_LEN};

    // In place, dryoc wants the plain text at the front and the room for the tag behind it.

    pub(super) fn seal(head: &Head, sealed: &mut [u8]) {
        sealed.copy_within(TAG_LEN.., 0);
        crypto_secretbox_easy_inplace(sealed, head.nonce(), head.key())
            .expect("every box has a tag");
    }

    pub(super) fn open(head: &Head, sealed: &mut [u8]) -> bool {
        let genuine = crypto_secretbox_open_easy_inplace(sealed, head.nonce(), head.key()).is_ok();
        if genuine {
            sealed.copy_within(..sealed.len() - TAG_LEN, TAG_LEN);
        }
        genuine
    }

    pub(super) fn poly1305(key: &[u8; KEY_LEN], body: &[u8]) -> [u8; TAG_LEN] {
        let mut tag = [0; TAG_LEN];
        crypto_onetimeauth(&mut tag, body, key);
        tag
    }
}

#[cfg(not(feature = "fast"))]
mod library {
    use poly1305::Poly1305;
    use poly1305::universal_hash::KeyInit;

    use super::{Head, KEY_LEN, TAG_LEN, split};
    use crate::secretbox::{open_detached, seal_detached};

    pub(super) fn seal(head: &Head, sealed: &mut [u8]) {
        let (tag, body) = split(sealed);
        *tag = seal_detached(head.key(), head.nonce(), body);
    }

    pub(super) fn open(head: &Head, sealed: &mut [u8]) -> bool {
        let (tag, body) = split(sealed);
        open_detached(head.key(), head.nonce(), tag, body).is_ok()
    }

    pub(super) fn poly1305(key: &[u8; KEY_LEN], body: &[u8]) -> [u8; TAG_LEN] {
        Poly1305::new(key.into()).compute_unpadded(body).into()
    }
}
