//! Why a manager's command failed.

use std::fmt;
use std::path::PathBuf;

use anchor_crypto::NoSystemRandomness;
use anchor_protocol::{Address, Explained, Kind, Name, Refusal};
use anchor_system::files::FileError;

use anchor_authority::Conflict;

const NO_ANCHOR: &str = "no anchor took this manager's link";

/// Why a manager's command failed. Each message says what to do next.
#[derive(Debug, thiserror::Error)]
pub enum ManagerError {
    NoState(PathBuf),
    NoRecoveryKey(PathBuf),
    WrongRecoveryKey,
    NoAnchor(Vec<(Address, Refusal)>),
    Link(Refusal),
    Refused(Refusal),
    Rejected(String),
    Conflict(#[from] Conflict),
    RevocationPending { name: String, cause: Box<ManagerError> },
    NoSuchDevice(Name),
    Revoked(Name),
    WrongKind(Name, Kind),
    NoSuchGroup(Name),
    ForeignGroup { group: Name, owner: Name },
    NotShared { group: Name, owner: Name },
    OldAnchor(String),
    Service(#[from] anchor_protocol::BadService),
    GroupInUse { group: Name, member: Name },
    Behind { own: u64, witnessed: u64 },
    BadCopy,
    NoNotice(Vec<(Address, Refusal)>),
    AnchorMoved { listed: Vec<Address>, answered: Vec<Address> },
    BadNotice,
    OldNotice(u32),
    Backup(#[from] crate::BackupError),
    File(#[from] FileError),
    WrongPath(#[from] crate::WrongPath),
    Randomness(#[from] NoSystemRandomness),
    Runtime(std::io::Error),
}

impl ManagerError {
    pub fn explain(&self) -> Explained {
        match self {
            Self::NoState(path) => Explained::new(
                format_args!("{} is not a manager's directory", path.display()),
                "check --manager, or make one with `anchor init`",
            ),
            Self::NoRecoveryKey(path) => Explained::new(
                format_args!(
                    "this needs the manager's recovery key, which is not at {}",
                    path.display()
                ),
                "bring it, and name it with --manager-key",
            ),
            Self::WrongRecoveryKey => Explained::new(
                "the recovery key is another manager's, or is newer than this directory",
                "check --manager-key, or get new keys with `anchor manager reset`",
            ),
            Self::NoAnchor(attempts) => explain_attempts(attempts),
            Self::Link(refusal) => refusal.explain().about("the link to the anchor failed"),
            Self::Refused(refusal) => refusal.explain().about("the anchor refused"),
            Self::Rejected(text) => from_anchor(text),
            // The words with which the anchor would reject it.
            Self::Conflict(conflict) => from_anchor(&conflict.to_string()),
            Self::RevocationPending { name, cause } => cause.explain().about(pending(name)),
            Self::NoSuchDevice(name) => Explained::new(
                format_args!("this manager has no device named {name}"),
                "`anchor device list` shows them",
            ),
            Self::Revoked(name) => Explained::new(
                format_args!("{name} is revoked"),
                "to bring it back, enrol it again with `anchor device add`",
            ),
            Self::WrongKind(name, kind) => {
                Explained::without_cure(format_args!("{name} is a {kind}, and has no such setting"))
            }
            Self::NoSuchGroup(name) => Explained::new(
                format_args!("this manager has no group named {name}"),
                "`anchor group list` shows them",
            ),
            Self::ForeignGroup { group, owner } => Explained::new(
                format_args!("group {group} belongs to manager {owner}"),
                format_args!(
                    "name a group of your own, or have it shared with you and run `anchor group use {group} --of {owner}`"
                ),
            ),
            Self::NotShared { group, owner } => Explained::new(
                format_args!("manager {owner} shares no group {group} with this one"),
                format_args!("ask for `anchor group set {group} --share NAME`"),
            ),
            Self::OldAnchor(setting) => Explained::new(
                format_args!(
                    "the anchor's release does not know `{setting}`, and would not enforce it"
                ),
                "upgrade the anchor, and each of its replicas, first",
            ),
            Self::Service(error) => Explained::without_cure(error),
            Self::GroupInUse { group, member } => Explained::new(
                format_args!("group {group} still has members, such as {member}"),
                "move or revoke them first",
            ),
            Self::Behind { own, witnessed } => Explained::new(
                format_args!(
                    "sidecars have seen serial {witnessed} of this manager's roster, but this directory has only {own} and the anchor no newer copy"
                ),
                "restore a newer backup, or accept the loss of the later changes, revocations included, with `anchor manager sync --force`",
            ),
            Self::BadCopy => Explained::new(
                "the anchor holds a newer roster whose copy this manager cannot open",
                "if the anchor is in doubt, recover it",
            ),
            Self::NoNotice(attempts) => Explained::new(
                "no anchor holds a notice for this manager under that recovery ID",
                format_args!(
                    "check the ID, start the recovered anchor, and give --anchor ADDR if it has moved{}",
                    list(attempts)
                ),
            ),
            Self::AnchorMoved { listed, answered } => Explained::new(
                format_args!(
                    "the recovered anchor does not answer at {}, and nothing was changed",
                    joined(listed)
                ),
                format_args!(
                    "run this again with --anchor ADDR, giving an address that you know to be its own. Its notice came by way of {}, but an intruder on the old anchor could have announced an address and be relaying from it",
                    joined(answered)
                ),
            ),
            Self::BadNotice => Explained::new(
                "the notice does not open with this manager's recovery key",
                "check that `anchor recover` used the right master key",
            ),
            Self::OldNotice(generation) => Explained::new(
                format_args!(
                    "this manager is already at generation {generation}, past that recovery"
                ),
                format_args!(
                    "use the newest recovery's ID, or run `anchor recover` again with `--after-generation {generation}`"
                ),
            ),
            Self::Backup(error) => Explained::without_cure(error),
            Self::File(error) => error.explain(),
            Self::WrongPath(error) => error.explain(),
            Self::Randomness(error) => Explained::without_cure(error),
            Self::Runtime(error) => {
                Explained::without_cure(format_args!("cannot start the runtime: {error}"))
            }
        }
    }
}

impl fmt::Display for ManagerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            // On one line, each cure follows the address that it is for.
            Self::NoAnchor(attempts) => {
                write!(f, "{NO_ANCHOR}{}", list(attempts))?;
                hint_if_silent(attempts).iter().try_for_each(|hint| write!(f, "; {hint}"))
            }
            Self::RevocationPending { name, cause } => write!(f, "{}: {cause}", pending(name)),
            other => other.explain().fmt(f),
        }
    }
}

fn pending(name: &str) -> String {
    format!(
        "{name} is revoked in this manager's roster, but the anchor has not stored that yet, so run `anchor manager sync` soon"
    )
}

fn list(attempts: &[(Address, Refusal)]) -> String {
    attempts.iter().map(|(address, refusal)| format!("; at {address}, {refusal}")).collect()
}

fn hint_if_silent(attempts: &[(Address, Refusal)]) -> Option<&'static str> {
    let is_silent =
        attempts.iter().all(|(_, why)| matches!(why, Refusal::Unreachable | Refusal::Timeout));
    is_silent.then_some("if the anchor has moved, give its address with --anchor ADDR")
}

/// The cause at every address, and each of their cures once.
fn explain_attempts(attempts: &[(Address, Refusal)]) -> Explained {
    let (mut causes, mut cures) = (vec![NO_ANCHOR.to_owned()], Vec::new());
    for (address, refusal) in attempts {
        let Explained { cause, cure } = refusal.explain();
        causes.push(format!("at {address}, {cause}"));
        cures.extend(cure.filter(|cure| !cures.contains(cure)));
    }
    cures.extend(hint_if_silent(attempts).map(String::from));
    Explained { cause: causes.join("; "), cure: (!cures.is_empty()).then(|| cures.join("; ")) }
}

/// Decodes a problem or a rejection. On the wire the anchor's cause and cure are one text.
pub fn from_anchor(text: &str) -> Explained {
    match text.split_once("; ") {
        Some((cause, cure)) => Explained::new(cause, cure),
        None => Explained::without_cure(text),
    }
}

fn joined(addresses: &[Address]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
