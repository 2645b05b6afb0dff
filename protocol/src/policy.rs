//! What a group's channels must be like, and the terms of one association.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anchor_crypto::batch::Protection;
use anchor_crypto::{Digest, Generator, Label, digest};
use minicbor::{Decode, Decoder, Encode, Encoder};
use serde::ser::SerializeStruct;

use crate::codec::encode;
use crate::{DpidSet, EnrolmentId, Kind, Name, Services};

const MIN_LEASE_SECONDS: u32 = 2;
const MAX_SECONDS: u32 = 366 * 24 * 3600;

/// A setting that no group may have.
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
    #[error("exchange is `auto`, `hybrid` or `none`")]
    Exchange,
}

/// Whether a group's channels mix X25519 and ML-KEM into their keys, so that a stolen key heals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Exchange {
    /// Wherever both ends can.
    #[default]
    Auto,
    /// Always: there is no channel without it.
    Hybrid,
    /// Never, as in the paper, whose keys are all symmetric.
    None,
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

/// The settings of one group, which the anchor gives to both ends of each association.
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
    #[n(6)]
    pub exchange: Exchange,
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
            exchange: Exchange::default(),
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
        let mut policy = serializer.serialize_struct("Policy", 7)?;
        policy.serialize_field("protection", self.protection_name())?;
        policy.serialize_field("rekey", &self.rekey.to_string())?;
        policy.serialize_field("generator", self.generator_name())?;
        policy.serialize_field("lease_seconds", &self.lease_seconds)?;
        policy.serialize_field("strict", &self.strict)?;
        policy.serialize_field("rate_limit", &self.rate_limit)?;
        policy.serialize_field("exchange", &self.exchange.to_string())?;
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

impl FromStr for Exchange {
    type Err = BadPolicy;

    fn from_str(text: &str) -> Result<Self, BadPolicy> {
        let mut all = [Self::Auto, Self::Hybrid, Self::None].into_iter();
        all.find(|exchange| exchange.to_string() == text).ok_or(BadPolicy::Exchange)
    }
}

impl fmt::Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Hybrid => "hybrid",
            Self::None => "none",
        })
    }
}

/// `Auto` is null, and so left out: a policy that has it encodes as in release 0.1.0.
impl<C> Encode<C> for Exchange {
    fn encode<W: minicbor::encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        match self {
            Self::Auto => e.null()?.ok(),
            Self::Hybrid => e.u8(1)?.ok(),
            Self::None => e.u8(2)?.ok(),
        }
    }

    fn is_nil(&self) -> bool {
        *self == Self::Auto
    }
}

impl<'b, C> Decode<'b, C> for Exchange {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, minicbor::decode::Error> {
        match d.decode::<Option<u8>>()? {
            None => Ok(Self::Auto),
            Some(1) => Ok(Self::Hybrid),
            Some(2) => Ok(Self::None),
            Some(later) => Err(minicbor::decode::Error::unknown_variant(later.into())),
        }
    }

    fn nil() -> Option<Self> {
        Some(Self::Auto)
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

/// One end of an association.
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
    #[n(4)]
    pub services: Services,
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
