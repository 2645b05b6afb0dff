//! What a group's channels must be like, and the terms of one association.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anchor_crypto::batch::Protection;
use anchor_crypto::{Digest, Generator, Label, digest};
use minicbor::{Decode, Encode};
use serde::ser::SerializeStruct;

use crate::codec::encode;
use crate::{DpidSet, EnrolmentId, Kind, Name};

const MIN_LEASE_SECONDS: u32 = 2;
const MAX_SECONDS: u32 = 366 * 24 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPolicy {
    #[error(
        "rekey is `message`, `burst`, `session`, or whole seconds from 1s to a year, as in 30s or 5m"
    )]
    Rekey,
    #[error("a lease is whole seconds from 2s to a year, as in 90s or 24h")]
    Lease,
    #[error("a rate limit is at least one message a second")]
    RateLimit,
}

/// How often a channel moves to its next iDVV key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
pub enum Rekey {
    #[default]
    #[n(0)]
    Message,
    #[n(1)]
    Burst,
    #[n(2)]
    Seconds(#[n(0)] u32),
    #[n(3)]
    Session,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Policy {
    #[n(0)]
    pub protection: Protection,
    #[n(1)]
    pub rekey: Rekey,
    #[n(2)]
    pub generator: Generator,
    #[n(3)]
    pub lease_seconds: u32,
    /// Whether live channels end when the lease runs out unrenewed.
    #[n(4)]
    pub strict: bool,
    /// Messages a second from each switch to each controller.
    #[n(5)]
    pub rate_limit: Option<u32>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            protection: Protection::default(),
            rekey: Rekey::default(),
            generator: Generator::default(),
            lease_seconds: 24 * 3600,
            strict: false,
            rate_limit: None,
        }
    }
}

impl Policy {
    pub fn lease(&self) -> Duration {
        Duration::from_secs(self.lease_seconds.into())
    }

    pub fn parse_lease(text: &str) -> Result<u32, BadPolicy> {
        whole_seconds(text).filter(|&seconds| seconds >= MIN_LEASE_SECONDS).ok_or(BadPolicy::Lease)
    }

    pub fn check(&self) -> Result<(), BadPolicy> {
        if !(MIN_LEASE_SECONDS..=MAX_SECONDS).contains(&self.lease_seconds) {
            Err(BadPolicy::Lease)
        } else if matches!(self.rekey, Rekey::Seconds(seconds) if !(1..=MAX_SECONDS).contains(&seconds))
        {
            Err(BadPolicy::Rekey)
        } else if self.rate_limit == Some(0) {
            Err(BadPolicy::RateLimit)
        } else {
            Ok(())
        }
    }

    pub fn protection_name(&self) -> &'static str {
        match self.protection {
            Protection::Encrypt => "encrypt",
            Protection::Authenticate => "authenticate",
        }
    }

    pub fn generator_name(&self) -> &'static str {
        match self.generator {
            Generator::Salsa20 => "salsa20",
            Generator::Sha512 => "sha512",
        }
    }
}

impl serde::Serialize for Policy {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut policy = serializer.serialize_struct("Policy", 6)?;
        policy.serialize_field("protection", self.protection_name())?;
        policy.serialize_field("rekey", &self.rekey.to_string())?;
        policy.serialize_field("generator", self.generator_name())?;
        policy.serialize_field("lease_seconds", &self.lease_seconds)?;
        policy.serialize_field("strict", &self.strict)?;
        policy.serialize_field("rate_limit", &self.rate_limit)?;
        policy.end()
    }
}

fn whole_seconds(text: &str) -> Option<u32> {
    let duration = humantime::parse_duration(text).ok().filter(|d| d.subsec_nanos() == 0)?;
    u32::try_from(duration.as_secs()).ok().filter(|seconds| (1..=MAX_SECONDS).contains(seconds))
}

impl FromStr for Rekey {
    type Err = BadPolicy;

    fn from_str(text: &str) -> Result<Self, BadPolicy> {
        match text {
            "message" => Ok(Self::Message),
            "burst" => Ok(Self::Burst),
            "session" => Ok(Self::Session),
            _ => whole_seconds(text).map(Self::Seconds).ok_or(BadPolicy::Rekey),
        }
    }
}

impl fmt::Display for Rekey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message => f.write_str("message"),
            Self::Burst => f.write_str("burst"),
            Self::Seconds(seconds) => write!(f, "{seconds}s"),
            Self::Session => f.write_str("session"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Party {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub enrolment: EnrolmentId,
}

/// What the anchor tells both ends of an association. They negotiate nothing.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Terms {
    #[n(0)]
    pub switch: Party,
    #[n(1)]
    pub controller: Party,
    #[n(2)]
    pub dpids: DpidSet,
    #[n(3)]
    pub policy: Policy,
}

impl Terms {
    /// The other end, as seen by a device of kind `own`.
    pub fn peer(&self, own: Kind) -> &Party {
        match own {
            Kind::Switch => &self.controller,
            Kind::Controller => &self.switch,
        }
    }

    pub fn digest(&self) -> Digest {
        digest(Label::Terms, &[&encode(self)])
    }
}
