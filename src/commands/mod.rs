//! The commands. Each file holds some commands' arguments and what they print.

mod anchor;
mod backup;
mod config;
mod device;
mod doctor;
mod group;
mod import;
mod join;
mod manager;
mod manual;
mod ovs;
mod protect;
mod replica;
mod report;
mod services;
mod tls;

use anchor_sidecar::settings::Program;
use anchor_sidecar::settings::options::{Global, Serve};
use clap::{Parser, Subcommand};

use crate::cli::failure::Outcome;
use crate::cli::help;

/// Security for the OpenFlow control channel, with no change to switch or controller.
#[derive(Debug, Parser)]
#[command(name = "anchor", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

impl Program for Cli {
    fn illustrate(command: clap::Command, path: &str) -> clap::Command {
        help::illustrate(command, path)
    }
}

/// The subcommands of `anchor`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Make an anchor, its first manager and the master key
    Init(anchor::Init),
    /// Run the anchor
    Serve(Serve),
    /// Protect a switch or a controller in one command, over ssh or on this host
    #[command(subcommand)]
    Protect(protect::Command),
    /// Enrol, list, change and revoke switches and controllers
    #[command(subcommand)]
    Device(device::Command),
    /// Set the policy of groups
    #[command(subcommand)]
    Group(group::Command),
    /// Run a switch's or a controller's sidecar
    #[command(subcommand)]
    Sidecar(anchor_sidecar::command::Command),
    /// Use a token on this device, and start its sidecar's service if that is installed
    Join(join::Join),
    /// Point an Open vSwitch bridge at its sidecar, and back
    #[command(subcommand)]
    Ovs(ovs::Command),
    /// Let a server, such as OVN's database, learn from the sidecar which device is calling
    #[command(subcommand)]
    Tls(tls::Command),
    /// Find what is wrong on this device, anchor or manager, and say how to cure it
    Doctor(doctor::Doctor),
    /// Show who is enrolled, online and associated with whom
    Status(report::Status),
    /// Read the audit log
    Events(report::Events),
    /// Write bytes from the anchor's generator
    Random(report::Random),
    /// Make a new anchor in place of a lost or compromised one
    Recover(anchor::Recover),
    /// List, back up, restore, recover, add and remove managers
    #[command(subcommand)]
    Manager(manager::Command),
    /// Change the addresses that sidecars and managers learn from the running anchor
    #[command(subcommand)]
    Address(anchor::Addresses),
    /// Run several anchors on etcd
    #[command(subcommand)]
    Replica(replica::Command),
    /// Check the configuration file
    #[command(subcommand)]
    Config(config::Command),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Write the man pages
    Man(manual::Man),
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Init(command) => command.run(),
            Self::Serve(command) => anchor::serve(command),
            Self::Protect(command) => command.run(),
            Self::Device(command) => command.run(),
            Self::Group(command) => command.run(),
            Self::Sidecar(command) => Ok(command.run()?),
            Self::Join(command) => command.run(),
            Self::Ovs(command) => command.run(),
            Self::Tls(command) => command.run(),
            Self::Doctor(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Events(command) => command.run(),
            Self::Random(command) => command.run(),
            Self::Recover(command) => command.run(),
            Self::Manager(command) => command.run(),
            Self::Address(command) => command.run(),
            Self::Replica(command) => command.run(),
            Self::Config(command) => command.run(),
            Self::Completions(command) => command.run(),
            Self::Man(command) => command.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_arguments_collide() {
        super::Cli::command().debug_assert();
    }
}
