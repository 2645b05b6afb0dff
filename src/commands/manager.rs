//! `manager`: a manager's own recovery, and the administrator's commands about managers.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anchor_authority::report::{DeviceState, ManagerStatus};
use anchor_manager::admin::{self, Delivery};
use anchor_manager::{Directory, Manager, timing};
use anchor_protocol::{Address, Name, RecoveryId};
use anchor_sidecar::settings::options::{AnchorState, dialable};
use clap::{Args, Subcommand};

use super::{Outcome, backup, report};
use crate::cli::arguments::{AsManager, Json, ManagerDir, MasterKey};
use crate::cli::output;

/// The subcommands of `anchor manager`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Show the managers, with their devices and groups
    List {
        #[command(flatten)]
        json: Json,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Bring this manager and its devices over to a recovered anchor; safe to repeat
    Recover {
        /// What `anchor recover` printed
        id: RecoveryId,
        /// How long to wait for devices to confirm
        #[arg(long, value_name = "DURATION", default_value = "4s", value_parser = humantime::parse_duration)]
        wait: Duration,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Give the anchor this manager's roster, and mend what a restored anchor lacks
    Sync {
        /// Go on although sidecars have seen a newer roster than this directory holds
        #[arg(long)]
        force: bool,
        /// Store a large roster whole, here and at the anchor, before going back to release 0.1.0
        #[arg(long)]
        whole: bool,
        #[command(flatten)]
        manager: AsManager,
    },
    /// Write this manager's state and recovery key to one file, in place of an earlier backup
    Backup(backup::Backup),
    /// Put a backup back, keeping every revocation that the directory or the anchor knows of
    Restore(backup::Restore),
    /// Say what a recovery from a backup and the master key would do, and change nothing
    Rehearse(backup::Rehearse),
    /// Make a new manager's directory, from the master key
    Add(Admit),
    /// Make a new directory for a manager who lost its keys; the old link key stops working
    Reset(Admit),
    /// Remove a manager, and revoke its devices
    Remove {
        name: Name,
        #[command(flatten)]
        master: MasterKey,
        #[command(flatten)]
        delivery: DeliveryArgs,
    },
    /// Give the running anchor an order from add, reset or remove, and erase the file
    Apply {
        #[arg(value_name = "FILE")]
        order: PathBuf,
        #[command(flatten)]
        state: AnchorState,
    },
}

/// The arguments of a command that gives a manager its keys.
#[derive(Args, Debug)]
pub(crate) struct Admit {
    /// The manager's name
    name: Name,
    #[command(flatten)]
    master: MasterKey,
    #[command(flatten)]
    dir: ManagerDir,
    /// Where the manager reaches the anchor; repeats [default: as the anchor or the master key has it]
    #[arg(long, value_name = "ADDR", value_parser = dialable)]
    address: Vec<Address>,
    #[command(flatten)]
    delivery: DeliveryArgs,
}

/// The options that say how the administrator's order reaches the anchor.
#[derive(Args, Debug)]
#[group(required = true, multiple = false)]
pub(crate) struct DeliveryArgs {
    /// Write the order to this file, for `anchor manager apply` on the anchor's host
    #[arg(long, value_name = "FILE")]
    order: Option<PathBuf>,
    /// Give the order straight to the anchor that runs on this directory. For trials: it puts the
    /// master key on the anchor's host
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

impl DeliveryArgs {
    fn deliver(self, make: impl FnOnce(&Delivery) -> Result<(), admin::AdminError>) -> Outcome {
        let delivery = self
            .order
            .map_or_else(|| Delivery::Anchor(self.state.unwrap_or_default()), Delivery::File);
        make(&delivery)?;
        if let Delivery::File(path) = delivery {
            output::remark(format_args!(
                "Carry {0} to the anchor's host, and run `anchor manager apply {0}` there.",
                path.display()
            ));
        }
        Ok(())
    }
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::List { json, manager } => list(&manager, &json),
            Self::Recover { id, wait, manager } => {
                let mut manager = manager.open()?;
                manager.recover(id)?;
                if let Some(address) = manager.unlisted_addresses().first() {
                    output::remark(format_args!(
                        "The anchor answered at {address}, and at none of its own addresses. Unless devices can reach one of those, run `anchor address add {address}` on its host now."
                    ));
                }
                await_devices(&mut manager, wait)
            }
            Self::Sync { force, whole, manager } => {
                let mut manager = manager.open()?;
                let silent = manager.sync(force)?;
                if whole {
                    manager.store_whole()?;
                }
                output::line(format_args!(
                    "The anchor has serial {} of {}'s roster.",
                    manager.roster().serial,
                    manager.name()
                ))?;
                Ok(report::unacknowledged(&silent)?)
            }
            Self::Backup(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Rehearse(command) => command.run(),
            Self::Add(admit) => admit.run(false),
            Self::Reset(admit) => {
                admit.run(true)?;
                output::remark(
                    "Then `anchor manager sync` fetches the roster from its sealed copy.",
                );
                Ok(())
            }
            Self::Remove { name, master, delivery } => {
                delivery.deliver(|delivery| admin::remove_manager(&master.path, &name, delivery))
            }
            Self::Apply { order, state } => Ok(admin::apply(&order, &state.dir)?),
        }
    }
}

impl Admit {
    fn run(self, reset: bool) -> Outcome {
        self.delivery.deliver(|delivery| {
            admin::admit_manager(
                &self.master.path,
                self.name,
                reset,
                &self.dir.location(),
                self.address,
                delivery,
            )
        })
    }
}

/// One row of `manager list`.
#[derive(serde::Serialize)]
struct Listed<'a> {
    #[serde(flatten)]
    status: &'a ManagerStatus,
    is_self: bool,
    devices: usize,
    groups: Vec<&'a Name>,
}

fn list(manager: &AsManager, json: &Json) -> Outcome {
    let mut manager = manager.open()?;
    let (all, own) = (manager.status()?, manager.name().clone());
    drop(manager);
    let enrolled = || all.devices.iter().filter(|device| device.state != DeviceState::Revoked);
    let managers = all.managers.iter().map(|status| {
        let groups = all.groups.iter().filter(|group| group.manager == status.name);
        Listed {
            status,
            is_self: status.name == own,
            devices: enrolled().filter(|device| device.manager == status.name).count(),
            groups: groups.map(|it| &it.group.name).collect(),
        }
    });
    if json.wanted {
        return Ok(output::json(&managers.collect::<Vec<_>>())?);
    }
    let rows = managers.map(|Listed { status, is_self, devices, groups }| {
        [
            format!("{}{}", status.name, if is_self { " (this one)" } else { "" }),
            status.roster_serial.to_string(),
            devices.to_string(),
            output::listed(&groups, 8),
        ]
    });
    let header = ["NAME", "ROSTER SERIAL", "DEVICES", "GROUPS"].map(String::from);
    Ok(output::table([header].into_iter().chain(rows))?)
}

fn await_devices(manager: &mut Manager<Directory>, wait: Duration) -> Outcome {
    let started = Instant::now();
    loop {
        let unconfirmed = manager.unconfirmed()?;
        let missing = unconfirmed.asleep.len() + unconfirmed.never_joined.len();
        if missing > 0 && started.elapsed() < wait {
            std::thread::sleep(timing::CONFIRMATION_POLL);
            continue;
        }
        let all = manager.roster().devices.len();
        output::line(format_args!(
            "{} of {all} devices have confirmed the recovery.",
            all - missing
        ))?;
        if !unconfirmed.asleep.is_empty() {
            output::line(format_args!(
                "Not confirmed yet; each catches up when it runs: {}",
                output::listed(&unconfirmed.asleep, usize::MAX)
            ))?;
        }
        if !unconfirmed.never_joined.is_empty() {
            let names = output::listed(&unconfirmed.never_joined, usize::MAX);
            output::line(format_args!(
                "Not confirmed, and never seen to join; an unused token needs `anchor device reissue`: {names}"
            ))?;
        }
        return Ok(());
    }
}
