//! `group`: channel policy.

use anchor_authority::Group;
use anchor_authority::report::{DeviceState, DeviceStatus};
use anchor_crypto::Generator;
use anchor_crypto::batch::Protection;
use anchor_manager::ManagerError;
use anchor_protocol::{Exchange, Name, Policy, Rekey, ServiceName, Services};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};

use super::{Outcome, report};
use crate::cli::arguments::{AsManager, Json};
use crate::cli::output::{self, listed};

/// The subcommands of `anchor group`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Change a group, or make one. Its channels reconnect if its policy changes
    Set {
        name: Name,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        manager: AsManager,
    },
    /// List the groups
    List {
        #[command(flatten)]
        json: Json,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Agree to put devices in a group that another manager has shared
    Use {
        name: Name,
        /// The group's owner, whose policy and controllers those devices then get
        #[arg(long, value_name = "MANAGER")]
        of: Name,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Remove a group that has no members, or stop using another manager's
    Remove {
        name: Name,
        #[command(flatten)]
        manager: AsManager,
    },
}

/// The options that change a group's policy. One that is not given changes nothing.
#[derive(Args, Debug)]
pub(crate) struct Settings {
    /// Whether messages are hidden, or only authenticated [at first: encrypt]
    #[arg(long, value_parser = PossibleValuesParser::new(["encrypt", "authenticate"]).map(|text| if text == "encrypt" { Protection::Encrypt } else { Protection::Authenticate }))]
    protection: Option<Protection>,
    /// How often the key changes: message, burst, session, or a duration [at first: message]
    #[arg(long, value_name = "WHEN")]
    rekey: Option<Rekey>,
    /// The iDVV generator [at first: salsa20]
    #[arg(long, value_parser = PossibleValuesParser::new(["salsa20", "sha512"]).map(|text| if text == "salsa20" { Generator::Salsa20 } else { Generator::Sha512 }))]
    generator: Option<Generator>,
    /// How long a pair may reconnect without the anchor [at first: 24h]
    #[arg(long, value_name = "DURATION", value_parser = Policy::parse_lease)]
    lease: Option<u32>,
    /// End live channels when a lease runs out unrenewed [at first: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    strict: Option<bool>,
    /// Messages a second from each switch to a controller, or `none` [at first: none]
    #[arg(long, value_name = "N", value_parser = rate_limit)]
    rate_limit: Option<u32>,
    /// Mix X25519 and ML-KEM into channels' keys: where both ends can, always, or never [at first: auto]
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "hybrid", "none"]).try_map(|text| text.parse::<Exchange>()))]
    exchange: Option<Exchange>,
    /// Let its pairs carry this named service beside OpenFlow; repeats
    #[arg(long, value_name = "NAME")]
    allow_service: Vec<ServiceName>,
    /// Take that back, and end that service's streams alone; repeats
    #[arg(long, value_name = "NAME")]
    deny_service: Vec<ServiceName>,
    /// Let another manager put its devices in this group; repeats
    #[arg(long, value_name = "MANAGER")]
    share: Vec<Name>,
    /// Take that back, and end those devices' channels; repeats
    #[arg(long, value_name = "MANAGER")]
    unshare: Vec<Name>,
}

/// Zero stands for no limit.
fn rate_limit(text: &str) -> Result<u32, &'static str> {
    match text {
        "none" => Ok(0),
        _ => text
            .parse()
            .ok()
            .filter(|&limit| limit > 0)
            .ok_or("write a whole number from 1, or `none`"),
    }
}

impl Settings {
    fn apply(&self, group: &mut Group) -> Result<(), ManagerError> {
        let Group { policy, shared_with, services, .. } = group;
        let named = services.iter().chain(&self.allow_service);
        *services = Services::new(named.filter(|name| !self.deny_service.contains(name)).cloned())?;
        *policy = Policy {
            protection: self.protection.unwrap_or(policy.protection),
            rekey: self.rekey.unwrap_or(policy.rekey),
            generator: self.generator.unwrap_or(policy.generator),
            lease_seconds: self.lease.unwrap_or(policy.lease_seconds),
            strict: self.strict.unwrap_or(policy.strict),
            rate_limit: self.rate_limit.or(policy.rate_limit).filter(|&limit| limit > 0),
            exchange: self.exchange.unwrap_or(policy.exchange),
        };
        shared_with.retain(|manager| {
            !self.unshare.iter().chain(&self.share).any(|named| named.matches(manager))
        });
        shared_with.extend_from_slice(&self.share);
        Ok(())
    }
}

fn set(name: &Name, settings: Settings, manager: &AsManager) -> Outcome {
    let mut manager = manager.open()?;
    // Asking again for what a rolled-back anchor ignores must fail too.
    let mut asked = Group::new(name.clone());
    settings.apply(&mut asked)?;
    manager.check_enforced(&asked, None)?;
    let mut unknown = settings.deny_service.clone();
    let group = manager.try_change_group(name, |group| {
        unknown.retain(|service| !group.services.contains(service));
        settings.apply(group)
    })?;
    output::line(&group)?;
    // No error, so that the command can be repeated. But a mistyped name has denied nothing.
    for service in unknown {
        output::remark(format_args!(
            "Warning: {name} did not allow {service}; check the spelling."
        ));
    }
    if group.policy.exchange == Exchange::Hybrid {
        let status = manager.status()?;
        name_members_without_exchange(&group.name, &status.devices)?;
        // An anchor that is behind, for one, stores the setting and ends no channel for it.
        for problem in &status.problems {
            output::remark(format_args!("Problem: {problem}"));
        }
    }
    Ok(())
}

fn name_members_without_exchange(group: &Name, devices: &[DeviceStatus]) -> std::io::Result<()> {
    let those = |wanted: fn(&DeviceStatus) -> bool| {
        let members = devices.iter().filter(|device| {
            use DeviceState::{Expired, Pending, Revoked};
            device.groups.contains(group) && !matches!(device.state, Pending | Expired | Revoked)
        });
        members.filter(|device| wanted(device)).map(|device| &device.name).collect::<Vec<_>>()
    };
    let outdated = those(|device| device.has_exchange == Some(false));
    if !outdated.is_empty() {
        output::line(format_args!(
            "Upgrade the sidecars of: {}. They lack the key exchange, and get no channels in this group.",
            listed(&outdated, 100)
        ))?;
    }
    let offline = those(|device| !device.online);
    if !offline.is_empty() {
        output::line(format_args!(
            "Offline: {}. A channel without the exchange ends when either of its ends hears.",
            listed(&offline, 100)
        ))?;
    }
    Ok(())
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Set { name, settings, manager } => set(&name, settings, &manager),
            Self::List { json, manager } => {
                let groups = manager.open()?.status()?.groups;
                if json.wanted {
                    Ok(output::json(&groups)?)
                } else {
                    Ok(report::group_table(&groups)?)
                }
            }
            Self::Use { name, of, manager } => Ok(manager.open()?.use_group(&name, &of)?),
            Self::Remove { name, manager } => Ok(manager.open()?.remove_group(&name)?),
        }
    }
}
