//! One box at a time. A kernel takes its Salsa20 blocks side by side. The rest, or with no kernel
//! all of it, falls to dryoc.

use dryoc::classic::crypto_onetimeauth::crypto_onetimeauth;
use salsa20::cipher::consts::U10;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use salsa20::{XSalsa20, hsalsa};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::kernel::Kernel;
use crate::kernel::layout::{BLOCK_LEN, Head, KEY_LEN, Protection, STREAM_LEN, TAG_LEN};
use crate::secretbox::{open_in_place, seal_in_place};

/// `sealed` is room for a tag, and a body.
#[inline(never)]
pub(crate) fn seal(kernel: Option<Kernel>, protection: Protection, head: &Head, sealed: &mut [u8]) {
    let (tag, body) = split(sealed);
    match (protection, kernel) {
        (Protection::Encrypt, Some(kernel)) => with_stream(kernel, head, body.len(), |stream| {
            stream.apply(body);
            *tag = poly1305(stream.one_time_key, body);
        }),
        (Protection::Encrypt, None) => seal_in_place(head.key(), head.nonce(), sealed),
        (Protection::Authenticate, _) => *tag = authenticator(head, body),
    }
}

/// Returns whether the box is genuine, and leaves it as it came if not.
#[inline(never)]
pub(crate) fn open(
    kernel: Option<Kernel>,
    protection: Protection,
    head: &Head,
    sealed: &mut [u8],
) -> bool {
    let (tag, body) = split(sealed);
    let is_tag = |expected| u128::from_le_bytes(expected).ct_eq(&u128::from_le_bytes(*tag)).into();
    match (protection, kernel) {
        (Protection::Encrypt, Some(kernel)) => with_stream(kernel, head, body.len(), |stream| {
            let is_genuine = is_tag(poly1305(stream.one_time_key, body));
            if is_genuine {
                stream.apply(body);
            }
            is_genuine
        }),
        (Protection::Encrypt, None) => open_in_place(head.key(), head.nonce(), sealed),
        (Protection::Authenticate, _) => is_tag(authenticator(head, body)),
    }
}

/// A box's XSalsa20 stream, whose start has been made. It lives on the stack that a batch wipes.
struct Stream<'a> {
    kernel: Kernel,
    subkey: &'a [u8; KEY_LEN],
    nonce: &'a [u8; 8],
    one_time_key: &'a [u8; KEY_LEN],
    /// What follows that key, to the end of the body or of `STREAM_LEN`.
    start: &'a [u8],
}

#[inline]
fn with_stream<T>(kernel: Kernel, head: &Head, len: usize, work: impl FnOnce(Stream) -> T) -> T {
    let (input, nonce) = head.nonce().split_last_chunk().expect("a nonce has two parts");
    let subkey = &hsalsa::<U10>(head.key().into(), input.into()).into();
    let start = &mut [0; STREAM_LEN][..STREAM_LEN.min((KEY_LEN + len).next_multiple_of(BLOCK_LEN))];
    kernel.apply_stream(subkey, nonce, 0, start);
    let (one_time_key, start) = start.split_first_chunk().expect("it was made long enough");
    work(Stream { kernel, subkey, nonce, one_time_key, start })
}

impl Stream<'_> {
    #[inline]
    fn apply(&self, body: &mut [u8]) {
        body.iter_mut().zip(self.start).for_each(|(byte, key)| *byte ^= key);
        if let Some(rest @ [_, ..]) = body.get_mut(self.start.len()..) {
            self.kernel.apply_stream(
                self.subkey,
                self.nonce,
                (STREAM_LEN / BLOCK_LEN) as i32,
                rest,
            );
        }
    }
}

fn split(sealed: &mut [u8]) -> (&mut [u8; TAG_LEN], &mut [u8]) {
    sealed.split_first_chunk_mut().expect("every box has a tag")
}

fn authenticator(head: &Head, body: &[u8]) -> [u8; TAG_LEN] {
    let mut one_time = Zeroizing::new([0; KEY_LEN]);
    XSalsa20::new(head.key().into(), head.nonce().into()).apply_keystream(&mut *one_time);
    poly1305(&one_time, body)
}

fn poly1305(key: &[u8; KEY_LEN], body: &[u8]) -> [u8; TAG_LEN] {
    let mut tag = [0; TAG_LEN];
    crypto_onetimeauth(&mut tag, body, key);
    tag
}
