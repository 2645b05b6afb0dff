//! What `--interface` has to do with a command's failure to reach the anchor.

use anchor_manager::ManagerError;
use anchor_manager::import::ImportError;
use anchor_operator::protect::ProtectError;
use anchor_protocol::{Address, Refusal};
use anchor_sidecar::SidecarError;
use anchor_system::net::interface;

use super::failure::Failure;

/// The words to add to the error, if some address stayed silent.
pub(crate) fn hint(failure: &Failure) -> Option<String> {
    let is_silent =
        |(_, why): &(_, Refusal)| matches!(why, Refusal::Unreachable | Refusal::Timeout);
    let mut silent = attempts(failure).into_iter().filter(is_silent).map(|(address, _)| address);
    match interface::chosen() {
        Some(name) => silent.next().map(|_| {
            format!("; only the interface {name} was tried, so check that it leads there")
        }),
        None => silent.find(Address::is_link_local).map(|address| {
            format!("; {address} is link-local, so name its link with --interface NAME")
        }),
    }
}

fn attempts(failure: &Failure) -> Vec<(Address, Refusal)> {
    match failure {
        Failure::Sidecar(SidecarError::Join(address, why)) => vec![(address.clone(), *why)],
        Failure::Manager(error)
        | Failure::Import(ImportError::Manager(error) | ImportError::Unconfirmed(error))
        | Failure::Protect(ProtectError::Manager(error)) => of_manager(error),
        _ => Vec::new(),
    }
}

fn of_manager(error: &ManagerError) -> Vec<(Address, Refusal)> {
    match error {
        ManagerError::NoAnchor(attempts) | ManagerError::NoNotice(attempts) => attempts.clone(),
        ManagerError::RevocationPending { cause, .. } => of_manager(cause),
        _ => Vec::new(),
    }
}
