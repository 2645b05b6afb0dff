//! A change to a large roster that travels and is stored apart from it, so that it costs what it
//! holds and not what the roster does.
//!
//! Amendments form a chain, which starts at the digest of a roster that was submitted whole. Two
//! sides that have reached the same digest hold the same roster.

use std::collections::BTreeSet;

use anchor_crypto::{Digest, Label, digest};
use anchor_protocol::Author;
use anchor_protocol::codec::{Sealed, encode};
use anchor_protocol::registration::Deposit;
use anchor_protocol::roster::Device;
use minicbor::{Decode, Encode};

use super::roster::Roster;

/// Enrolments and revocations. Any other change needs the whole roster.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Amendment {
    /// One above the serial of the roster that it amends.
    #[n(0)]
    pub serial: u64,
    #[n(1)]
    pub enrolled: Vec<Device>,
    #[n(2)]
    pub revoked: Vec<Device>,
}

impl Amendment {
    /// The chain's digest with this amendment, given the digest without it.
    pub fn digest_after(&self, before: &Digest) -> Digest {
        digest(Label::RosterChain, &[before, &encode(self)])
    }

    pub fn apply_to(&self, roster: &mut Roster) {
        if !self.revoked.is_empty() {
            let revoked: BTreeSet<_> = self.revoked.iter().map(|device| device.enrolment).collect();
            roster.devices.retain(|device| !revoked.contains(&device.enrolment));
        }
        roster.serial = self.serial;
        roster.devices.extend_from_slice(&self.enrolled);
        roster.revoked.extend_from_slice(&self.revoked);
    }
}

/// An amendment in its place in the chain, as a manager sends it and the anchor stores it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Chained {
    /// The chain's digest without it.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub follows: Digest,
    #[n(1)]
    pub amendment: Amendment,
    /// The same under the key of the roster's copy, for a manager that loses its own.
    #[n(2)]
    pub sealed: Sealed,
}

/// An amendment, which the anchor takes or leaves as one, and the tokens of the devices that it enrols.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Proposal {
    #[n(0)]
    pub chained: Chained,
    #[n(1)]
    pub deposits: Vec<Deposit>,
    /// For the audit log.
    #[n(2)]
    pub author: Option<Author>,
}
