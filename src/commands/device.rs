//! `device`: enrolling, listing, changing and revoking.

use anchor_authority::report::{DeviceState, DeviceStatus};
use anchor_crypto::SecretBytes;
use anchor_manager::import::is_same;
use anchor_manager::{Directory, Enrolment, Excerpt, ManagerError, RoleChange};
use anchor_protocol::roster::{DEFAULT_PRIORITY, Role};
use anchor_protocol::token::Token;
use anchor_protocol::{Address, DpidSet, Name};
use anchor_sidecar::settings::options::dialable;
use clap::{ArgGroup, Args, Subcommand};

use super::{Outcome, report};
use crate::cli::arguments::{AsManager, Json, TokenLifetime};
use crate::cli::failure::Failure;
use crate::cli::output;

/// The subcommands of `anchor device`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Enrol a device, and print its token
    #[command(subcommand)]
    Add(Add),
    /// Enrol all the devices of a CSV inventory, or none; safe to repeat
    Import(super::import::Import),
    /// List the devices
    List(Listing),
    /// Show one device
    Show {
        name: Name,
        #[command(flatten)]
        listing: Listing,
    },
    /// Change a device's group, datapath IDs, address or priority
    Set(Set),
    /// Revoke devices, and end their channels
    Revoke {
        #[arg(value_name = "NAME", required = true)]
        names: Vec<Name>,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Revoke a device's keys and token, and print a new token for the same settings
    Reissue(Issue),
}

/// The subcommands of `anchor device add`.
#[derive(Debug, Subcommand)]
pub(crate) enum Add {
    /// Enrol a switch
    Switch {
        #[command(flatten)]
        new: New,
        /// A datapath ID that the switch may claim, or a range such as 0x1..0x80; repeats
        #[arg(long, value_name = "ID", required_unless_present = "no_openflow")]
        dpid: Vec<DpidSet>,
        /// Give it no datapath ID: for a host that has only named services
        #[arg(long, conflicts_with = "dpid")]
        no_openflow: bool,
        /// Its group, which is made if it is new
        #[arg(long, value_name = "NAME", default_value = "default")]
        group: Name,
    },
    /// Enrol a controller
    Controller {
        #[command(flatten)]
        new: New,
        /// Where switches reach the controller's sidecar
        #[arg(long, value_name = "ADDR", value_parser = dialable)]
        address: Address,
        /// A group that it serves, which is made if it is new; repeats
        #[arg(long, value_name = "NAME", default_value = "default")]
        group: Vec<Name>,
        /// Switches prefer the healthy controller with the lowest
        #[arg(long, value_name = "N", default_value_t = DEFAULT_PRIORITY)]
        priority: u16,
    },
}

/// The arguments that both kinds of new device have.
#[derive(Args, Debug)]
pub(crate) struct New {
    #[command(flatten)]
    issue: Issue,
    /// Succeed, and print no token, if it is enrolled with these settings already. A revoked
    /// device stays revoked
    #[arg(long)]
    if_new: bool,
}

/// The arguments of a command that prints a token.
#[derive(Args, Debug)]
pub(crate) struct Issue {
    /// The device's name
    name: Name,
    #[command(flatten)]
    lifetime: TokenLifetime,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    manager: AsManager,
}

/// The options of a command that lists or shows devices.
#[derive(Args, Debug)]
pub(crate) struct Listing {
    /// Read the roster alone, without asking the anchor who is online
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    manager: AsManager,
}

/// The arguments of `anchor device set`.
#[derive(Args, Debug)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct Set {
    name: Name,
    /// Its group, or all of a controller's groups; repeats
    #[arg(long, value_name = "NAME", group = "change")]
    group: Vec<Name>,
    /// All of a switch's datapath IDs, in place of the present ones; repeats
    #[arg(long, value_name = "ID", group = "change")]
    dpid: Vec<DpidSet>,
    /// Where switches reach a controller's sidecar
    #[arg(long, value_name = "ADDR", value_parser = dialable, group = "change")]
    address: Option<Address>,
    /// A controller's priority; the lowest is preferred
    #[arg(long, value_name = "N", group = "change")]
    priority: Option<u16>,
    #[command(flatten)]
    manager: AsManager,
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Add(Add::Switch { new, dpid, no_openflow, group }) => {
                let dpids = if no_openflow { DpidSet::NONE } else { DpidSet::union(&dpid)? };
                new.add(Role::Switch { group, dpids })
            }
            Self::Add(Add::Controller { new, address, group, priority }) => {
                new.add(Role::Controller { groups: group, address, priority })
            }
            Self::Import(import) => import.run(),
            Self::Reissue(issue) => {
                let excerpt = issue.open(None)?.reconcile()?;
                let role = excerpt.enrolled(&issue.name)?.role.clone();
                issue.print_token(excerpt, role, true)
            }
            Self::List(listing) if listing.json.wanted => Ok(output::json(&listing.devices()?)?),
            Self::List(listing) => Ok(report::device_table(&listing.devices()?)?),
            Self::Show { name, listing } => {
                let device = listing
                    .devices()?
                    .into_iter()
                    .find(|device| device.name.matches(&name))
                    .ok_or(ManagerError::NoSuchDevice(name))?;
                if listing.json.wanted {
                    Ok(output::json(&device)?)
                } else {
                    Ok(report::device_sheet(&device)?)
                }
            }
            Self::Set(set) => {
                let dpids =
                    (!set.dpid.is_empty()).then(|| DpidSet::union(&set.dpid)).transpose()?;
                let change = RoleChange {
                    groups: set.group,
                    dpids,
                    address: set.address,
                    priority: set.priority,
                };
                let device = set.manager.open()?.change_device(&set.name, change)?;
                Ok(output::line(format_args!("{} is a {}.", device.name, device.role))?)
            }
            Self::Revoke { names, manager } => {
                let unacknowledged = manager.open_for(&names, None)?.revoke(&names)?;
                output::line(format_args!("Revoked {}.", output::listed(&names, usize::MAX)))?;
                Ok(report::unacknowledged(&unacknowledged)?)
            }
        }
    }
}

impl New {
    fn add(&self, role: Role) -> Outcome {
        let Issue { name, json, .. } = &self.issue;
        if !self.if_new {
            return self.issue.print_token(self.issue.open(Some(&role))?, role, false);
        }
        let mut manager = self.issue.manager.open()?;
        manager.reconcile()?;
        let known = manager.devices_offline().into_iter().find(|known| known.name.matches(name));
        let Some(DeviceStatus { name, state, .. }) = known else {
            return self.issue.print_token(manager.into(), role, false);
        };
        let device = manager.roster().device(&name).ok_or_else(|| manager.not_enrolled(&name))?;
        if !is_same(&device.role, &role) {
            return Err(Failure::Differs(device.clone().into()));
        }
        output::remark(format_args!("{name} is enrolled already, and {state}."));
        Ok(if json.wanted { output::secret(&as_json(&name, state, None)) } else { Ok(()) }?)
    }
}

/// What `--json` prints. Nothing in it needs escaping, so the token stays in memory that is wiped.
fn as_json(name: &Name, state: DeviceState, token: Option<&Token>) -> SecretBytes {
    let changed = token.is_some();
    let head =
        format!(r#"{{"changed": {changed}, "name": "{name}", "state": "{state}", "token": "#);
    let mut json = SecretBytes::from(head.into_bytes());
    match token.map(Token::to_text) {
        Some(text) => [b"\"", &text[..], b"\""].iter().for_each(|part| json.extend(part)),
        None => json.extend(b"null"),
    }
    json.extend(b"}\n");
    json
}

impl Issue {
    fn open(&self, new_role: Option<&Role>) -> Result<Excerpt<Directory>, ManagerError> {
        self.manager.open_for(std::slice::from_ref(&self.name), new_role)
    }

    fn print_token(&self, excerpt: Excerpt<Directory>, role: Role, replace: bool) -> Outcome {
        let remark = format!(
            "Enrolled {}, a {role}. Its token works once, within {}.",
            self.name,
            humantime::format_duration(self.lifetime.valid_for)
        );
        let enrolment = Enrolment { name: self.name.clone(), role, replace };
        for issued in excerpt.enrol(enrolment, self.lifetime.valid_for)? {
            let printed = match self.json.wanted {
                true => output::secret(&as_json(
                    &issued.name,
                    DeviceState::Pending,
                    Some(&issued.token),
                )),
                false => output::token(issued.token.to_text()),
            };
            printed.map_err(|source| Failure::TokenLost { name: issued.name, source })?;
        }
        output::remark(remark);
        if replace {
            output::remark(format_args!(
                "The old keys of {} are now revoked, so it has no channel until it joins with this token and --rejoin.",
                self.name
            ));
        }
        Ok(())
    }
}

impl Listing {
    fn devices(&self) -> Result<Vec<DeviceStatus>, ManagerError> {
        let mut manager = self.manager.open()?;
        if self.offline { Ok(manager.devices_offline()) } else { Ok(manager.status()?.devices) }
    }
}
