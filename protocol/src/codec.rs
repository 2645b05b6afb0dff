//! CBOR, the encoding of every message and file. A struct is an array of its fields in order.

use anchor_crypto::{Key, Label, Prg, SecretBytes, secretbox};
use minicbor::{Decode, Decoder, Encode};

use crate::Refusal;

/// Anything that is read from CBOR, and keeps no reference to it.
pub trait Readable: for<'b> Decode<'b, ()> {}

impl<T: for<'b> Decode<'b, ()>> Readable for T {}

/// Anything that is both written and read as CBOR.
pub trait Value: Encode<()> + Readable {}

impl<T: Encode<()> + Readable> Value for T {}

/// Why bytes are not a value. One from a newer release is told apart, since it is no damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undecodable {
    #[error("it is malformed")]
    Malformed,
    #[error("it comes from a newer release")]
    Newer,
}

pub fn encode(value: &impl Encode<()>) -> SecretBytes {
    let mut bytes = SecretBytes::default();
    minicbor::encode(value, &mut bytes).expect("writing to memory cannot fail");
    bytes
}

/// Reads one value that fills `bytes`. Fields that a later release appends are skipped.
pub fn decode<T: Readable>(bytes: &[u8]) -> Result<T, Undecodable> {
    let mut decoder = Decoder::new(bytes);
    match decoder.decode() {
        Ok(value) if decoder.position() == bytes.len() => Ok(value),
        Err(error) if error.is_unknown_variant() => Err(Undecodable::Newer),
        _ => Err(Undecodable::Malformed),
    }
}

/// Reads a field, or passes over all of it if it is null or cannot be understood.
pub(crate) fn understood<T: Value, C>(
    d: &mut Decoder<'_>,
    _: &mut C,
) -> Result<Option<T>, minicbor::decode::Error> {
    let start = d.position();
    d.skip()?;
    Ok(decode(&d.input()[start..d.position()]).ok())
}

/// A value in a secretbox.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Sealed(#[cbor(with = "minicbor::bytes")] Vec<u8>);

impl Sealed {
    pub fn new(
        key: &Key,
        label: Label,
        context: &[&[u8]],
        value: &impl Value,
        prg: &mut Prg,
    ) -> Self {
        Self(secretbox::seal(key, label, context, &encode(value), prg))
    }

    pub fn open<T: Value>(&self, key: &Key, label: Label, context: &[&[u8]]) -> Result<T, Refusal> {
        let plain = secretbox::open(key, label, context, &self.0).map_err(|_| Refusal::BadProof)?;
        decode(&plain).map_err(|_| Refusal::Malformed)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Carries a type as its text in CBOR and JSON, and checks it again on the way in.
macro_rules! as_text {
    ($type:ty) => {
        impl<C> minicbor::Encode<C> for $type {
            fn encode<W: minicbor::encode::Write>(
                &self,
                e: &mut minicbor::Encoder<W>,
                _: &mut C,
            ) -> Result<(), minicbor::encode::Error<W::Error>> {
                e.str(&self.to_string())?.ok()
            }
        }

        impl<'b, C> minicbor::Decode<'b, C> for $type {
            fn decode(
                d: &mut minicbor::Decoder<'b>,
                _: &mut C,
            ) -> Result<Self, minicbor::decode::Error> {
                d.str()?.parse().map_err(minicbor::decode::Error::message)
            }
        }

        $crate::codec::json_text!($type);
    };
}

macro_rules! json_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

pub(crate) use {as_text, json_text};
