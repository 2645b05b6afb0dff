//! Named services: streams that a pair carries beside OpenFlow.
//!
//! Only a name travels. The address behind it is in the offering sidecar's own configuration.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use serde::Serialize;

use self::reserved::{CLAIM, CONTROL, DEVICE, MANAGER, OPENFLOW, RENEW};
use crate::{BadName, EnrolmentId, Name, Refusal};

/// The protocol's own names for what a connection is for. No named service can have one.
pub mod reserved {
    pub const DEVICE: &str = "device";
    pub const MANAGER: &str = "manager";
    pub const CLAIM: &str = "claim";
    pub const OPENFLOW: &str = "openflow";
    /// Confirms a new association, and carries nothing.
    pub const RENEW: &str = "renew";
    /// Lets a controller call for a service that the switch offers.
    pub const CONTROL: &str = "control";
}

/// Keeps a pair's terms within one handshake message.
pub const MAX_SERVICES: usize = 32;
/// The longest message on a control connection.
pub const MAX_CONTROL: usize = 4096;

const RESERVED: [&str; 6] = [CLAIM, CONTROL, DEVICE, MANAGER, OPENFLOW, RENEW];
const OPENFLOW_PREFIX: &str = "openflow.";
/// No name has a colon, so this starts none.
const CALLBACK_PREFIX: &str = "callback:";

/// Why text is not a service's name, or some names are not a set of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadService {
    #[error(transparent)]
    Name(#[from] BadName),
    #[error(
        "the name {0} is the protocol's own; choose another, or for a bridge that its controller dials, {OPENFLOW_PREFIX}BRIDGE"
    )]
    Reserved(Name),
    #[error("a group may allow {MAX_SERVICES} services, and a sidecar may offer as many")]
    TooMany,
}

/// A [`Name`] in lower case that the protocol does not use itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceName(Name);

impl ServiceName {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// Whether it is a bridge that its controller dials. The name decides, so that the switch has
    /// no say in whether its datapath ID is checked.
    pub fn is_openflow(&self) -> bool {
        self.as_str().starts_with(OPENFLOW_PREFIX)
    }
}

impl FromStr for ServiceName {
    type Err = BadService;

    fn from_str(text: &str) -> Result<Self, BadService> {
        let name: Name = text.to_ascii_lowercase().parse()?;
        match RESERVED.contains(&name.as_str()) {
            true => Err(BadService::Reserved(name)),
            false => Ok(Self(name)),
        }
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::codec::as_text!(ServiceName);

/// The services that a group allows, or that a sidecar offers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Services(BTreeSet<ServiceName>);

impl Services {
    pub const NONE: Self = Self(BTreeSet::new());

    pub fn new(names: impl IntoIterator<Item = ServiceName>) -> Result<Self, BadService> {
        let names: BTreeSet<_> = names.into_iter().collect();
        if names.len() > MAX_SERVICES { Err(BadService::TooMany) } else { Ok(Self(names)) }
    }

    pub fn contains(&self, name: &ServiceName) -> bool {
        self.0.contains(name)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServiceName> {
        self.0.iter()
    }
}

impl fmt::Display for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().map(ServiceName::as_str).collect::<Vec<_>>().join(","))
    }
}

/// An empty set is null, and so left out: what has none encodes as in release 0.1.0.
impl<C> Encode<C> for Services {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.encode((!self.is_empty()).then_some(&self.0))?.ok()
    }

    fn is_nil(&self) -> bool {
        self.is_empty()
    }
}

impl<'b, C> Decode<'b, C> for Services {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        // Before any is read, since a message could hold millions.
        if d.probe().array().is_ok_and(|len| len.is_none_or(|len| len > MAX_SERVICES as u64)) {
            return Err(decode::Error::message(BadService::TooMany));
        }
        Ok(Self(d.decode::<Option<_>>()?.unwrap_or_default()))
    }

    fn nil() -> Option<Self> {
        Some(Self::NONE)
    }
}

/// What a channel is for, as the switch names it in its hello.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    OpenFlow,
    /// Confirms a new association, and carries nothing.
    Renewal,
    /// Carries [`Control`] messages, for a switch that offers services.
    Control,
    /// A stream to a server beside the controller's sidecar.
    Stream(ServiceName),
    /// A stream to a server beside the switch's sidecar, which the controller has called for.
    Callback(ServiceName),
}

impl Service {
    /// The name that the group must allow.
    pub fn name(&self) -> Option<&ServiceName> {
        match self {
            Self::Stream(name) | Self::Callback(name) => Some(name),
            Self::OpenFlow | Self::Renewal | Self::Control => None,
        }
    }

    pub fn is_in_release_0_1_0(&self) -> bool {
        matches!(self, Self::OpenFlow | Self::Renewal)
    }

    pub fn carries_openflow(&self) -> bool {
        *self == Self::OpenFlow || self.name().is_some_and(ServiceName::is_openflow)
    }
}

impl FromStr for Service {
    type Err = BadService;

    fn from_str(text: &str) -> Result<Self, BadService> {
        Ok(match (text, text.strip_prefix(CALLBACK_PREFIX)) {
            (OPENFLOW, _) => Self::OpenFlow,
            (RENEW, _) => Self::Renewal,
            (CONTROL, _) => Self::Control,
            (_, Some(name)) => Self::Callback(name.parse()?),
            (name, None) => Self::Stream(name.parse()?),
        })
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OpenFlow => f.write_str(OPENFLOW),
            Self::Renewal => f.write_str(RENEW),
            Self::Control => f.write_str(CONTROL),
            Self::Stream(name) => name.fmt(f),
            Self::Callback(name) => write!(f, "{CALLBACK_PREFIX}{name}"),
        }
    }
}

/// A message on a control connection, by which a switch is reached without opening a port.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
pub enum Control {
    /// From the switch: at first, and then as a probe.
    #[n(0)]
    Serves(#[n(0)] Services),
    /// The controller's answer to that.
    #[n(1)]
    Noted,
    /// The controller asks for one [`Service::Callback`].
    #[n(2)]
    Call(#[n(0)] ServiceName),
    /// One call will get none.
    #[n(3)]
    Decline(#[n(0)] ServiceName, #[n(1)] Refusal),
}

/// What a sidecar serves, by its own word. It guides a choice, and grants nothing.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
pub struct Offering {
    #[n(0)]
    pub openflow: bool,
    #[n(1)]
    pub offers: Services,
}

/// A sidecar's open streams of one service with one peer.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct StreamCount {
    #[n(0)]
    pub peer: EnrolmentId,
    #[n(1)]
    pub service: ServiceName,
    #[n(2)]
    pub count: u32,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn the_protocols_own_names_are_no_service_in_any_case() {
        for name in ["openflow", "OpenFlow", "renew", "control", "device", "manager", "CLAIM"] {
            assert!(matches!(name.parse::<ServiceName>(), Err(BadService::Reserved(_))), "{name}");
            assert!(format!("callback:{name}").parse::<Service>().is_err(), "{name}");
            assert!(decode::<Services>(&encode(&[name])).is_err(), "{name}");
        }
        assert!("OpenFlow.br0".parse::<Service>().unwrap().carries_openflow());
        assert!(!"callback:openflowd".parse::<Service>().unwrap().carries_openflow());
    }

    #[test]
    fn a_set_is_bounded_however_it_is_made() {
        let names = |count| (0..count).map(|n| format!("s{n}")).collect::<Vec<_>>();
        let parsed = |count| Services::new(names(count).iter().map(|name| name.parse().unwrap()));
        assert_eq!(decode(&encode(&names(MAX_SERVICES))).ok(), Some(parsed(MAX_SERVICES).unwrap()));
        assert_eq!(parsed(MAX_SERVICES + 1), Err(BadService::TooMany));
        assert!(decode::<Services>(&encode(&names(MAX_SERVICES + 1))).is_err());
    }
}
