//! A device's entry in its manager's roster.

use std::fmt;

use minicbor::{Decode, Encode};

use crate::{Address, DpidSet, EnrolmentId, Handle, Kind, Name, Party};

pub const DEFAULT_PRIORITY: u16 = 100;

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
