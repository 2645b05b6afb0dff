//! Random identifiers. None of them is a secret.

use std::fmt;
use std::str::FromStr;

use anchor_crypto::Prg;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use minicbor::{Decode, Encode};

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
        #[cbor(transparent)]
        pub struct $name(#[cbor(with = "minicbor::bytes")] pub [u8; $len]);

        impl $name {
            pub fn random(prg: &mut Prg) -> Self {
                Self(prg.bytes())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&HEXLOWER.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

identifier!(
    /// What a key is called on the wire, in place of its owner's name.
    Handle, 16
);
identifier!(
    /// One enrolment of a device. A name that is enrolled again gets a new one.
    EnrolmentId, 16
);
identifier!(
    /// Where a recovery parcel or a notice waits at the anchor.
    Slot, 16
);
identifier!(Nonce, 32);
identifier!(
    /// Tells what was made under one master key from what was made under another.
    NetworkId, 16
);
identifier!(
    /// Passed by hand from the administrator to each manager, to name one recovery.
    RecoveryId, 16
);

crate::codec::json_text!(EnrolmentId);

/// Text that is not a [`RecoveryId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a recovery ID is the 32 hexadecimal digits that `anchor recover` printed")]
pub struct BadRecoveryId;

impl FromStr for RecoveryId {
    type Err = BadRecoveryId;

    fn from_str(text: &str) -> Result<Self, BadRecoveryId> {
        let digits: Vec<u8> = text.bytes().filter(u8::is_ascii_alphanumeric).collect();
        let bytes = HEXLOWER_PERMISSIVE.decode(&digits).map_err(|_| BadRecoveryId)?;
        bytes.try_into().map(Self).map_err(|_| BadRecoveryId)
    }
}
