//! `protect`: from a bare host to a running sidecar and attached bridges, in one command.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_manager::inventory::hosts::{Destination, Hosts, Target, Wanted};
use anchor_operator::protect::{Mend, ProtectError, Rollout, messages, step};
use anchor_protocol::{Address, Name};
use anchor_sidecar::settings::options::{dialable, duration_from};
use clap::{Args, Subcommand};

use super::Outcome;
use crate::cli::arguments::AsManager;
use crate::cli::failure::Failure;
use crate::cli::output;
use crate::cli::prompt::Terminal;

/// Far above the package, even with a binary that is not stripped.
const MAX_PACKAGE: u64 = 1 << 30;
/// How every Debian package begins.
const PACKAGE_MAGIC: &[u8] = b"!<arch>\ndebian-binary";

/// The subcommands of `anchor protect`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Enrol a controller, and start the sidecar on its host
    Controller {
        #[command(flatten)]
        device: Device,
        /// Where switches reach the controller's sidecar
        #[arg(long, value_name = "ADDR", value_parser = dialable)]
        address: Address,
        /// A group that it serves, which is made if it is new; repeats [default: default, or as
        /// enrolled]
        #[arg(long, value_name = "NAME")]
        group: Vec<Name>,
        /// Switches prefer the healthy controller with the lowest [default: 100, or as enrolled]
        #[arg(long, value_name = "N")]
        priority: Option<u16>,
        #[command(flatten)]
        common: Common,
    },
    /// Enrol a switch, start the sidecar on its host, and attach its bridges
    Switch {
        #[command(flatten)]
        device: Device,
        /// A bridge to attach; repeats [default: those that are enrolled, or the only one, or those
        /// that have a controller]
        #[arg(long, value_name = "BRIDGE")]
        bridge: Vec<String>,
        /// Its group [default: default, or as enrolled]
        #[arg(long, value_name = "NAME")]
        group: Option<Name>,
        #[command(flatten)]
        keep: Keep,
        #[command(flatten)]
        common: Common,
    },
    /// Protect every host of a CSV file, some at a time, and stop at the first that fails
    Inventory {
        /// A CSV file with the columns name, ssh, kind, bridge, address, group and priority
        #[arg(value_name = "FILE")]
        inventory: PathBuf,
        /// How many hosts to work on at once
        #[arg(long, value_name = "N", default_value = "4", value_parser = clap::value_parser!(u8).range(1..=64))]
        parallel: u8,
        #[command(flatten)]
        keep: Keep,
        #[command(flatten)]
        common: Common,
    },
    /// What the others run on a device's host; it takes a request on standard input
    #[command(hide = true)]
    Step,
}

/// The arguments that name one device and its host.
#[derive(Args, Debug)]
pub(crate) struct Device {
    /// The device's name
    name: Name,
    /// Its host, as ssh takes it. A user other than root needs sudo [default: this host]
    #[arg(long, value_name = "[USER@]HOST")]
    ssh: Option<Destination>,
    /// Give it new keys, although it is revoked or has joined before, or its host has other keys
    #[arg(long)]
    rejoin: bool,
}

/// The options that decline what `protect` offers to mend.
#[derive(Args, Debug, Default)]
pub(crate) struct Keep {
    /// Do not set the secure fail mode
    #[arg(long)]
    keep_fail_mode: bool,
    /// Do not fix a datapath ID that can change with the bridge's ports
    #[arg(long)]
    keep_dpid: bool,
}

/// The options of every kind of run.
#[derive(Args, Debug)]
pub(crate) struct Common {
    /// Install this package on a host that lacks it, or has release 0.1.0
    #[arg(long, value_name = "FILE.deb")]
    install: Option<PathBuf>,
    /// Carry out the plan without asking
    #[arg(long, short)]
    yes: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// How long a host waits for the anchor, for a controller's sidecar, and for each channel
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = patience)]
    wait: Duration,
    #[command(flatten)]
    manager: AsManager,
}

/// With no wait at all, no channel would be seen.
fn patience(text: &str) -> Result<Duration, &'static str> {
    duration_from(text, Duration::from_secs(1)).ok_or("write from 1s to 24h")
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Controller { device, address, group, priority, common } => {
                let wanted = Wanted::Controller { address, groups: group, priority };
                device.protect(wanted, common.rollout(&Keep::default())?)
            }
            Self::Switch { device, bridge, group, keep, common } => {
                device.protect(Wanted::Switch { group, bridges: bridge }, common.rollout(&keep)?)
            }
            Self::Inventory { inventory, parallel, keep, common } => {
                let bytes = super::import::read(&inventory);
                let bytes = bytes.map_err(|error| Failure::Input(inventory.clone(), error))?;
                let hosts = Hosts::parse(&bytes);
                let hosts = hosts.map_err(|error| ProtectError::Inventory(inventory, error))?;
                if !hosts.ignored_columns.is_empty() {
                    let ignored = output::listed(&hosts.ignored_columns, 20);
                    output::remark(format_args!("Ignoring these columns: {ignored}."));
                }
                let rollout = Rollout { parallel: Some(parallel.into()), ..common.rollout(&keep)? };
                Ok(rollout.run(hosts.targets)?)
            }
            Self::Step => Ok(output::secret(&messages::pack(&step::run()))?),
        }
    }
}

impl Device {
    fn protect(self, wanted: Wanted, rollout: Rollout<'_>) -> Outcome {
        let target = Target { name: self.name, ssh: self.ssh, wanted };
        Ok(Rollout { rejoin: self.rejoin, ..rollout }.run(vec![target])?)
    }
}

impl Common {
    fn rollout(&self, keep: &Keep) -> Result<Rollout<'_>, Failure> {
        let read =
            |path: &PathBuf| read_package(path).map_err(|it| Failure::Input(path.clone(), it));
        Ok(Rollout {
            user: &Terminal,
            manager: self.manager.location().into(),
            extra_anchors: &self.manager.anchors.extra,
            package: self.install.as_ref().map(read).transpose()?,
            parallel: None,
            mend: Mend { fail_mode: !keep.keep_fail_mode, dpid: !keep.keep_dpid },
            rejoin: false,
            yes: self.yes,
            dry_run: self.dry_run,
            wait: self.wait,
        })
    }
}

/// The check keeps a slip of the hand from sending some other file to every host.
fn read_package(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_PACKAGE).read_to_end(&mut bytes)?;
    if !bytes.starts_with(PACKAGE_MAGIC) || bytes.len() as u64 == MAX_PACKAGE {
        return Err(io::Error::other(
            "it is not the Debian package; `scripts/package` builds that",
        ));
    }
    Ok(bytes)
}
