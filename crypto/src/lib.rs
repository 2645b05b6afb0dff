//! Secret types, derivations, secretboxes and generators. Everything but `exchange` is symmetric,
//! with 256-bit keys. Every primitive comes from a library, but for the vector kernels behind
//! `batch`.

pub mod batch;
mod derive;
mod entropy;
pub mod exchange;
mod idvv;
#[cfg_attr(not(all(feature = "fast", target_arch = "x86_64")), path = "kernel/absent.rs")]
mod kernel;
mod key_stream;
mod label;
mod prg;
mod ratchet;
mod secret;
pub mod secretbox;
mod single_box;

pub use derive::{Digest, Tag, digest};
pub use entropy::{Entropy, Feed, NoSystemRandomness, system_key};
pub use idvv::{Generator, Idvv};
pub use label::Label;
pub use prg::Prg;
pub use ratchet::Ratchet;
pub use secret::{KEY_LEN, Key, SecretBytes};
