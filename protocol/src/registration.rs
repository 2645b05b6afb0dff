//! Registration (the paper's Algorithm 3): from the anchor's keys to a device that holds them.
//!
//! The paper has it in section 4.6. The steps and formulas are those of `docs/protocol.md`,
//! "Registration", in its notation.

use anchor_crypto::{Key, Label, Prg};
use minicbor::{Decode, Encode};

use crate::codec::Sealed;
use crate::roster::Device;
use crate::token::Token;
use crate::{Address, Handle, Nonce, Refusal};

/// Steps 2 and 3: what the anchor makes for one device.
#[derive(Clone, Debug, Encode, Decode)]
pub struct LinkKeys {
    /// The manager's fresh choice, which serves as its nonce x_m.
    #[n(0)]
    pub handle: Handle,
    /// x_a, which the device shows in step 6.
    #[n(1)]
    pub nonce: Nonce,
    #[n(2)]
    pub root: Key,
}

impl LinkKeys {
    pub fn issue(handle: Handle, prg: &mut Prg) -> Self {
        // LinkKeys = [handle, x_a, root]
        Self { handle, nonce: Nonce::random(prg), root: prg.key() }
    }
}

/// Step 5: a new device's keys, which only the token opens.
#[derive(Debug, Encode, Decode)]
pub struct JoinParcel {
    #[n(0)]
    pub device: Device,
    #[n(1)]
    pub link: LinkKeys,
    #[n(2)]
    pub recovery: Key,
}

/// What the manager leaves at the anchor for a token's bearer.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Deposit {
    #[n(0)]
    pub handle: Handle,
    #[n(1)]
    pub fetch_root: Key,
    #[n(2)]
    pub parcel: Sealed,
    #[n(3)]
    pub valid_seconds: u64,
}

impl JoinParcel {
    /// Step 5, at the manager, which keeps none of these keys.
    pub fn seal(
        &self,
        addresses: &[Address],
        valid_seconds: u64,
        prg: &mut Prg,
    ) -> (Token, Deposit) {
        let handle = self.device.handle;
        // Token = [Kind, address*, handle, token key]
        let token = Token {
            kind: self.device.role.kind(),
            addresses: addresses.to_vec(),
            handle,
            key: prg.key(),
        };
        // parcel = Seal(token key, "join parcel", handle; [Device, LinkKeys, recovery key])
        let parcel = Sealed::new(&token.key, Label::JoinParcel, &[&handle.0], self, prg);
        // Deposit = [handle, claim root, parcel, seconds valid]
        let deposit = Deposit { handle, fetch_root: token.fetch_root(), parcel, valid_seconds };
        (token, deposit)
    }

    /// Step 6, at the device: opens `Seal(token key, "join parcel", handle; ...)`.
    pub fn open(parcel: &Sealed, token: &Token) -> Result<Self, Refusal> {
        parcel.open(&token.key, Label::JoinParcel, &[&token.handle.0])
    }
}

/// A random value that marks a token's first user. The device saves it before it asks for its
/// parcel, so that it alone can ask again.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Claim(pub Key);

/// The anchor's answer to a [`Claim`].
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum ClaimAnswer {
    #[n(0)]
    Parcel(#[n(0)] Sealed),
    #[n(1)]
    Refused(#[n(0)] Refusal),
}
