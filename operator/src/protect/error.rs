//! Why `anchor protect` stopped.

use std::io;
use std::path::PathBuf;

use anchor_manager::ManagerError;
use anchor_manager::inventory::hosts::HostsError;
use anchor_protocol::{BadDpid, Kind, Name};

/// Why a run stopped.
#[derive(Debug, thiserror::Error)]
pub enum ProtectError {
    #[error("{0}: {1}")]
    Host(Name, Box<HostError>),
    #[error("cannot use {0}; {1}")]
    Inventory(PathBuf, HostsError),
    #[error("nobody answered, so nothing was enrolled and no bridge was changed; give --yes")]
    Unanswered,
    #[error("stopped at your word; nothing was enrolled, and no bridge was changed")]
    Declined,
    #[error(transparent)]
    Manager(#[from] ManagerError),
}

/// What went wrong with one host. Each message follows the device's name.
#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error("{program} failed: {source}")]
    Run { program: &'static str, source: io::Error },
    #[error("ssh failed: {0}")]
    Ssh(String),
    #[error("its host gave no answer that this release understands: {0}")]
    NoAnswer(String),
    #[error("the user on its host is not root, and there is no sudo; log in as root")]
    NotRoot,
    #[error(
        "sudo needs a password ({0}); run this at a terminal, log in as root, or let the user run sudo without one"
    )]
    NoPassword(String),
    #[error("sudo refused: {0}")]
    Sudo(String),
    #[error("its host lacks the package sdn-anchor, or has release 0.1.0; give --install FILE.deb")]
    NoPackage,
    #[error("the package did not install: {0}")]
    Install(String),
    #[error("{0}")]
    Step(String),
    #[error("its host has no bridge named {name:?}; it has {has}")]
    NoBridge { name: String, has: String },
    #[error("no bridge of its host has a controller, so name one with --bridge; it has {0}")]
    WhichBridge(String),
    #[error("the bridge {0} has no datapath ID, so ovs-vswitchd has not made it; see its log")]
    NoDpid(String),
    #[error(transparent)]
    Dpid(#[from] BadDpid),
    #[error("the group {0} has no controller; run `anchor protect controller` first")]
    NoController(Name),
    #[error("that name is enrolled as a {0}; choose another")]
    OtherKind(Kind),
    #[error("it is revoked; to give it new keys all the same, protect it alone with --rejoin")]
    Revoked,
    #[error(
        "it has joined with keys that this host does not have; check the host, or revoke those keys by protecting it alone with --rejoin"
    )]
    JoinedElsewhere,
    #[error(
        "its host has other keys, as {0}; check the host and the name, or replace those keys by protecting it alone with --rejoin"
    )]
    OtherIdentity(Name),
    #[error("its enrolment has changed since the plan was made; run this again")]
    Outdated,
    #[error(transparent)]
    Manager(#[from] ManagerError),
}

impl HostError {
    pub fn at(self, device: &Name) -> ProtectError {
        ProtectError::Host(device.clone(), self.into())
    }
}
