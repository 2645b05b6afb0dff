//! `init`, `serve`, `recover` and `address`: the commands of the anchor's own host.

use anchor_daemon::daemon;
use anchor_manager::admin::{self, Recovery};
use anchor_operator::hints::start_command;
use anchor_operator::service::Service;
use anchor_protocol::{Address, Name};
use anchor_sidecar::settings::interface;
use anchor_sidecar::settings::options::{AnchorState, Serve, dialable};
use clap::{Args, Subcommand};

use super::Outcome;
use crate::cli::arguments::{Json, ManagerDir, MasterKey};
use crate::cli::failure::Failure;
use crate::cli::output;

/// The arguments of `anchor init`.
#[derive(Args, Debug)]
pub(crate) struct Init {
    #[command(flatten)]
    state: AnchorState,
    #[command(flatten)]
    manager: ManagerDir,
    #[command(flatten)]
    master: MasterKey,
    /// Where devices reach the anchor; repeats
    #[arg(long, value_name = "ADDR", required = true, value_parser = dialable)]
    address: Vec<Address>,
    /// The first manager's name
    #[arg(long, value_name = "NAME", default_value = "main")]
    manager_name: Name,
    /// Start the package's anchor.service, now and at every boot
    #[arg(long)]
    start: bool,
}

impl Init {
    pub(crate) fn run(self) -> Outcome {
        let location = self.manager.location();
        let service =
            self.start.then(|| Service::of_anchor(&self.state.dir).ok_or(Failure::NoService));
        let service = service.transpose()?;
        admin::init(
            &self.state.dir,
            &self.master.path,
            &location,
            self.manager_name,
            self.address,
        )?;
        output::remark(format_args!(
            "Made the anchor in {} and its manager in {}.",
            self.state.dir.display(),
            location.dir.display()
        ));
        output::remark(format_args!(
            "Move {} offline: it alone can recover the network.",
            self.master.path.display(),
        ));
        match service {
            Some(service) => {
                service.enable()?;
                output::remark(format_args!("{} runs, now and at every boot.", service.unit));
            }
            None => output::remark(format_args!("Next, run `{}`.", start_command(&self.state.dir))),
        }
        Ok(())
    }
}

pub(super) fn serve(Serve { state, listen, daemon }: Serve) -> Outcome {
    interface::follow("serve")?;
    let config = daemon::Config { state: state.dir, listen, dscp: daemon.dscp };
    Ok(daemon::serve(&config, &daemon.options())?)
}

/// The arguments of `anchor recover`.
#[derive(Args, Debug)]
pub(crate) struct Recover {
    #[command(flatten)]
    state: AnchorState,
    #[command(flatten)]
    master: MasterKey,
    /// Where devices reach the anchor; repeats. Sidecars look only at addresses that they have
    /// known [default: those of the last init or recover, and where a manager finds the anchor]
    #[arg(long, value_name = "ADDR", value_parser = dialable)]
    address: Vec<Address>,
    /// Needed only if `anchor manager recover` asks for it
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    after_generation: u32,
}

impl Recover {
    pub(crate) fn run(self) -> Outcome {
        let has_addresses = !self.address.is_empty();
        let recovery = Recovery::prepare(
            &self.state.dir,
            &self.master.path,
            self.address,
            self.after_generation,
        )?;
        let id = recovery.id;
        let managers = output::listed(&recovery.managers, usize::MAX);
        let addresses = output::listed(&recovery.addresses, usize::MAX);
        output::line(id).map_err(Failure::RecoveryIdLost)?;
        recovery.write()?;
        if !has_addresses {
            output::remark(format_args!(
                "The master key last knew the anchor at {addresses}. If it has moved, serve it with --listen; it adds the address at which a manager finds it."
            ));
        }
        output::remark(format_args!(
            "Take {} offline again, and run `{}`.",
            self.master.path.display(),
            start_command(&self.state.dir)
        ));
        output::remark(format_args!(
            "Then each manager ({managers}) runs `anchor manager recover {id}`."
        ));
        Ok(())
    }
}

/// The subcommands of `anchor address`.
#[derive(Debug, Subcommand)]
pub(crate) enum Addresses {
    /// Show the addresses
    List {
        #[command(flatten)]
        state: AnchorState,
        #[command(flatten)]
        json: Json,
    },
    /// Add addresses
    Add(Change),
    /// Remove addresses; sidecars still look there for recovery parcels
    Remove(Change),
}

/// The arguments of a command that adds or removes the anchor's addresses.
#[derive(Args, Debug)]
pub(crate) struct Change {
    #[arg(value_name = "ADDR", required = true, value_parser = dialable)]
    addresses: Vec<Address>,
    #[command(flatten)]
    state: AnchorState,
}

impl Addresses {
    pub(crate) fn run(self) -> Outcome {
        let (state, add, remove, json) = match self {
            Self::List { state, json } => (state, Vec::new(), Vec::new(), json.wanted),
            Self::Add(change) => (change.state, change.addresses, Vec::new(), false),
            Self::Remove(change) => (change.state, Vec::new(), change.addresses, false),
        };
        let addresses = admin::change_addresses(&state.dir, add, remove)?;
        if json {
            Ok(output::json(&addresses)?)
        } else {
            Ok(addresses.iter().try_for_each(output::line)?)
        }
    }
}
