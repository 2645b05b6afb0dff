//! A manager's roster: its devices, its groups and its revocations. The roster is the truth, and
//! the anchor's registry follows it.

use std::fmt;

use anchor_crypto::{Digest, Label, digest};
use anchor_protocol::codec::encode;
use anchor_protocol::roster::Device;
use anchor_protocol::{Exchange, Features, Name, Policy, Services};
use minicbor::{Decode, Encode};
use serde::Serialize;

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
    /// What its pairs may carry beside OpenFlow.
    #[n(3)]
    pub services: Services,
}

impl Group {
    pub fn new(name: Name) -> Self {
        Self { name, policy: Policy::default(), shared_with: Vec::new(), services: Services::NONE }
    }

    /// The settings that a peer with `features` would drop, as a command line spells them.
    pub fn settings_beyond(&self, features: Features) -> Vec<String> {
        let known = self.known_to(features);
        let exchange = self.policy.exchange;
        let exchange =
            (exchange != known.policy.exchange).then(|| format!("--exchange {exchange}"));
        let services = self.services.iter().filter(|name| !known.services.contains(name));
        exchange.into_iter().chain(services.map(|name| format!("--allow-service {name}"))).collect()
    }

    /// The group as a peer with `features` reads it.
    pub fn known_to(&self, features: Features) -> Self {
        let mut known = self.clone();
        if !features.contains(Features::EXCHANGE) {
            known.policy.exchange = Exchange::Auto;
        }
        if !features.contains(Features::SERVICES) {
            known.services = Services::NONE;
        }
        known
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, policy, shared_with, services } = self;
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
        if !services.is_empty() {
            write!(f, ", services {services}")?;
        }
        shared_with.iter().try_for_each(|manager| write!(f, ", shared with {manager}"))
    }
}

/// Everything that one manager has decided. It is submitted whole, or [amended](crate::amendment).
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
        if self.groups_beyond(features).next().is_none() {
            return self.digest();
        }
        let mut stripped = self.clone();
        stripped.groups.iter_mut().for_each(|group| *group = group.known_to(features));
        stripped.digest()
    }

    /// The groups with a setting that a peer with `features` would drop.
    pub fn groups_beyond(&self, features: Features) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(move |group| !group.settings_beyond(features).is_empty())
    }

    /// Gives the group that has the name of `from` the settings that it lacks, of those that
    /// release 0.1.0 drops. Returns whether it lacked any.
    pub fn restore_settings(&mut self, from: &Group) -> bool {
        let Some(own) = self.groups.iter_mut().find(|group| group.name == from.name) else {
            return false;
        };
        let before = own.clone();
        if own.policy.exchange == Exchange::Auto {
            own.policy.exchange = from.policy.exchange;
        }
        if own.services.is_empty() {
            own.services = from.services.clone();
        }
        *own != before
    }
}
