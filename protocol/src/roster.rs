//! A manager's roster: its devices, its groups and its revocations. The roster is the truth, and
//! the anchor's registry follows it.

use std::fmt;

use anchor_crypto::{Digest, Label, digest};
use minicbor::{Decode, Encode};
use serde::Serialize;

use crate::codec::encode;
use crate::{Address, DpidSet, EnrolmentId, Exchange, Features, Handle, Name, Party, Policy};

pub const DEFAULT_PRIORITY: u16 = 100;

/// Which end of a channel a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    #[n(0)]
    Switch,
    #[n(1)]
    Controller,
}

impl Kind {
    pub fn peer(self) -> Self {
        match self {
            Self::Switch => Self::Controller,
            Self::Controller => Self::Switch,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Switch => "switch",
            Self::Controller => "controller",
        })
    }
}

/// A device's kind, with the settings that belong to that kind.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
pub enum Role {
    #[n(0)]
    Switch {
        #[n(0)]
        group: Name,
        #[n(1)]
        dpids: DpidSet,
    },
    #[n(1)]
    Controller {
        #[n(0)]
        groups: Vec<Name>,
        #[n(1)]
        address: Address,
        /// The lowest is preferred.
        #[n(2)]
        priority: u16,
    },
}

impl Role {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Switch { .. } => Kind::Switch,
            Self::Controller { .. } => Kind::Controller,
        }
    }

    pub fn groups(&self) -> &[Name] {
        match self {
            Self::Switch { group, .. } => std::slice::from_ref(group),
            Self::Controller { groups, .. } => groups,
        }
    }

    pub fn dpids(&self) -> Option<&DpidSet> {
        match self {
            Self::Switch { dpids, .. } => Some(dpids),
            Self::Controller { .. } => None,
        }
    }

    pub fn address(&self) -> Option<&Address> {
        match self {
            Self::Switch { .. } => None,
            Self::Controller { address, .. } => Some(address),
        }
    }

    pub fn priority(&self) -> Option<u16> {
        match self {
            Self::Switch { .. } => None,
            Self::Controller { priority, .. } => Some(*priority),
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = self.groups().iter().map(Name::as_str).collect::<Vec<_>>().join(",");
        match self {
            Self::Switch { dpids, .. } => write!(f, "switch in {groups} with {dpids}"),
            Self::Controller { address, priority, .. } => {
                write!(f, "controller in {groups} at {address} with priority {priority}")
            }
        }
    }
}

/// One enrolment. A name that is enrolled again gets a new one.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Device {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub enrolment: EnrolmentId,
    /// Names the device's present link key.
    #[n(2)]
    pub handle: Handle,
    #[n(3)]
    pub role: Role,
}

impl Device {
    pub fn party(&self) -> Party {
        Party { name: self.name.clone(), enrolment: self.enrolment }
    }
}

/// Switches and controllers that may associate, and the policy of their channels.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
pub struct Group {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    #[serde(flatten)]
    pub policy: Policy,
    /// Other managers whose devices may be members.
    #[n(2)]
    pub shared_with: Vec<Name>,
}

impl Group {
    pub fn new(name: Name) -> Self {
        Self { name, policy: Policy::default(), shared_with: Vec::new() }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, policy, shared_with } = self;
        write!(
            f,
            "group {name}: protection {}, rekey {}, generator {}, lease {}s",
            policy.protection_name(),
            policy.rekey,
            policy.generator_name(),
            policy.lease_seconds
        )?;
        if policy.strict {
            f.write_str(", strict")?;
        }
        if let Some(limit) = policy.rate_limit {
            write!(f, ", at most {limit} messages a second")?;
        }
        if policy.exchange != Exchange::Auto {
            write!(f, ", exchange {}", policy.exchange)?;
        }
        shared_with.iter().try_for_each(|manager| write!(f, ", shared with {manager}"))
    }
}

/// Everything that one manager has decided. It is always submitted whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Roster {
    /// Rises with every change.
    #[n(0)]
    pub serial: u64,
    #[n(1)]
    pub devices: Vec<Device>,
    #[n(2)]
    pub groups: Vec<Group>,
    #[n(3)]
    pub revoked: Vec<Device>,
    /// The groups of other managers that this one has agreed to use, each with its owner. A name
    /// alone would let whoever took it first capture the devices.
    #[n(4)]
    pub borrowed: Vec<(Name, Name)>,
}

impl Roster {
    pub fn device(&self, name: &Name) -> Option<&Device> {
        self.devices.iter().find(|device| device.name.matches(name))
    }

    pub fn digest(&self) -> Digest {
        digest(Label::RosterDigest, &[&encode(self)])
    }

    /// The digest that a peer with `features` finds, having dropped the settings that it lacks.
    pub fn digest_with(&self, features: Features) -> Digest {
        if features.contains(Features::EXCHANGE) || self.groups_with_exchange().next().is_none() {
            return self.digest();
        }
        let mut stripped = self.clone();
        stripped.groups.iter_mut().for_each(|group| group.policy.exchange = Exchange::Auto);
        stripped.digest()
    }

    /// The groups whose `exchange` is set, which the first release would drop.
    pub fn groups_with_exchange(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| group.policy.exchange != Exchange::Auto)
    }

    /// Gives the group that has the name of `from` its `exchange` back. Returns whether it lacked it.
    pub fn restore_exchange(&mut self, from: &Group) -> bool {
        let own = self.groups.iter_mut().find(|group| group.name == from.name);
        let lacking = own.filter(|group| {
            group.policy.exchange == Exchange::Auto && from.policy.exchange != Exchange::Auto
        });
        lacking.map(|group| group.policy.exchange = from.policy.exchange).is_some()
    }
}
