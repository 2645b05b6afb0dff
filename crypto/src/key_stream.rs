//! The Salsa20 stream behind the iDVV generator of that name.

use salsa20::Salsa20;
use salsa20::cipher::{KeyIvInit, StreamCipher};
use zeroize::zeroize_stack;

use crate::KEY_LEN;
use crate::kernel::Kernel;
use crate::kernel::layout::STREAM_LEN;

pub(crate) const STREAM_NONCE: &[u8; 8] = b"idvv v1\0";

/// How deep the stream may leave its key on the stack. A test holds it to that.
const STREAM_STACK: usize = 4 * 1024;

pub(crate) fn key_stream(kernel: Option<Kernel>, key: &[u8; KEY_LEN], out: &mut [u8; STREAM_LEN]) {
    #[inline(never)]
    fn by_library(key: &[u8; KEY_LEN], out: &mut [u8; STREAM_LEN]) {
        Salsa20::new(key.into(), STREAM_NONCE.into()).apply_keystream(out);
    }
    out.fill(0);
    match kernel {
        Some(kernel) => kernel.apply_stream(key, STREAM_NONCE, 0, out),
        None => by_library(key, out),
    }
    zeroize_stack::<STREAM_STACK>();
}
