//! Why a manager's command failed.

use std::path::PathBuf;

use anchor_crypto::NoSystemRandomness;
use anchor_protocol::{Address, Kind, Name, Refusal};
use anchor_system::files::FileError;

use anchor_authority::Conflict;

/// Why a manager's command failed. Each message says what to do next.
#[derive(Debug, thiserror::Error)]
pub enum ManagerError {
    #[error("{0} is not a manager's directory; check --manager, or make one with `anchor init`")]
    NoState(PathBuf),
    #[error(
        "this needs the manager's recovery key, which is not at {0}; bring it, and name it with --manager-key"
    )]
    NoRecoveryKey(PathBuf),
    #[error(
        "the recovery key is another manager's, or is newer than this directory; check --manager-key, or get new keys with `anchor manager reset`"
    )]
    WrongRecoveryKey,
    #[error("no anchor took this manager's link{}{}", list(.0), hint_if_silent(.0))]
    NoAnchor(Vec<(Address, Refusal)>),
    #[error("the link to the anchor failed: {0}")]
    Link(Refusal),
    #[error("the anchor refused: {0}")]
    Refused(Refusal),
    #[error("{0}")]
    Rejected(String),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(
        "{name} is revoked in this manager's roster, but the anchor has not stored that yet, so run `anchor manager sync` soon: {cause}"
    )]
    RevocationPending { name: String, cause: Box<ManagerError> },
    #[error("this manager has no device named {0}; `anchor device list` shows them")]
    NoSuchDevice(Name),
    #[error("{0} is revoked; to bring it back, enrol it again with `anchor device add`")]
    Revoked(Name),
    #[error("{0} is a {1}, and has no such setting")]
    WrongKind(Name, Kind),
    #[error("this manager has no group named {0}; `anchor group list` shows them")]
    NoSuchGroup(Name),
    #[error(
        "group {group} belongs to manager {owner}; name a group of your own, or have it shared with you and run `anchor group use {group} --of {owner}`"
    )]
    ForeignGroup { group: Name, owner: Name },
    #[error(
        "manager {owner} shares no group {group} with this one; ask for `anchor group set {group} --share NAME`"
    )]
    NotShared { group: Name, owner: Name },
    #[error(
        "the anchor's release does not know `{0}`, and would not enforce it; upgrade the anchor, and each of its replicas, first"
    )]
    OldAnchor(String),
    #[error(transparent)]
    Service(#[from] anchor_protocol::BadService),
    #[error("group {group} still has members, such as {member}; move or revoke them first")]
    GroupInUse { group: Name, member: Name },
    #[error(
        "sidecars have seen serial {witnessed} of this manager's roster, but this directory has only {own} and the anchor no newer copy; restore a newer backup, or accept the loss of the later changes, revocations included, with `anchor manager sync --force`"
    )]
    Behind { own: u64, witnessed: u64 },
    #[error(
        "the anchor holds a newer roster whose copy this manager cannot open; if the anchor is in doubt, recover it"
    )]
    BadCopy,
    #[error("no anchor holds a notice for this manager under that recovery ID; check the ID, start the recovered anchor, and give --anchor ADDR if it has moved{}", list(.0))]
    NoNotice(Vec<(Address, Refusal)>),
    #[error(
        "the recovered anchor does not answer at {}, and nothing was changed; run this again with --anchor ADDR, giving an address that you know to be its own. Its notice came by way of {}, but an intruder on the old anchor could have announced an address and be relaying from it",
        joined(listed),
        joined(answered)
    )]
    AnchorMoved { listed: Vec<Address>, answered: Vec<Address> },
    #[error(
        "the notice does not open with this manager's recovery key; check that `anchor recover` used the right master key"
    )]
    BadNotice,
    #[error(
        "this manager is already at generation {0}, past that recovery; use the newest recovery's ID, or run `anchor recover` again with `--after-generation {0}`"
    )]
    OldNotice(u32),
    #[error(transparent)]
    Backup(#[from] crate::BackupError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    WrongPath(#[from] crate::WrongPath),
    #[error(transparent)]
    Randomness(#[from] NoSystemRandomness),
    #[error("cannot start the runtime: {0}")]
    Runtime(std::io::Error),
}

fn list(attempts: &[(Address, Refusal)]) -> String {
    attempts.iter().map(|(address, refusal)| format!("; at {address}, {refusal}")).collect()
}

fn hint_if_silent(attempts: &[(Address, Refusal)]) -> &'static str {
    if attempts.iter().all(|(_, why)| matches!(why, Refusal::Unreachable | Refusal::Timeout)) {
        "; if the anchor has moved, give its address with --anchor ADDR"
    } else {
        ""
    }
}

fn joined(addresses: &[Address]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
