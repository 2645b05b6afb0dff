//! Why a command failed, and the exit code that says so.

use std::io;
use std::path::PathBuf;

use anchor_daemon::daemon::ServeError;
use anchor_manager::ManagerError;
use anchor_manager::admin::AdminError;
use anchor_manager::admin::RehearsalError;
use anchor_manager::import::ImportError;
use anchor_manager::inventory::InventoryError;
use anchor_operator::doctor::DoctorError;
use anchor_operator::finding::Finding;
use anchor_operator::ovs::OvsError;
use anchor_operator::protect::{HostError, ProtectError};
use anchor_operator::service::NotStarted;
use anchor_protocol::BadDpid;
use anchor_sidecar::SidecarError;
use anchor_sidecar::exit::Exit;
use anchor_sidecar::settings::ConfigError;
use anchor_system::files::FileError;
use anchor_system::orders::SendError;

/// How a command ended.
pub(crate) type Outcome = Result<(), Failure>;

/// Any command's error.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Admin(#[from] AdminError),
    #[error(transparent)]
    Manager(#[from] ManagerError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Sidecar(#[from] SidecarError),
    #[error(transparent)]
    Ovs(#[from] OvsError),
    #[error(transparent)]
    Doctor(#[from] DoctorError),
    #[error("{0}")]
    Diagnosed(Box<Finding>),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Dpid(#[from] BadDpid),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot read {0}: {1}")]
    Input(PathBuf, io::Error),
    #[error("nothing was imported from {0}; {1}")]
    Inventory(PathBuf, InventoryError),
    #[error(transparent)]
    Import(#[from] ImportError),
    #[error(transparent)]
    Protect(#[from] ProtectError),
    #[error(transparent)]
    Service(#[from] NotStarted),
    #[error(
        "--start needs the package, systemd, root and the default --state; leave it out, and run `anchor serve`"
    )]
    NoService,
    #[error(
        "{} is already enrolled, as a {}; give the same settings, or change them with `anchor device set`",
        .0.name,
        .0.role
    )]
    Differs(Box<anchor_protocol::roster::Device>),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    #[error(
        "{name} is enrolled, but its token could not be printed ({source}); get another with `anchor device reissue {name}`"
    )]
    TokenLost { name: anchor_protocol::Name, source: io::Error },
    #[error("the recovery ID could not be printed ({0}), so no state was written")]
    RecoveryIdLost(io::Error),
    #[error("a backup is binary and holds keys, so `-` needs a pipe or a file, not a terminal")]
    BackupOnTerminal,
    #[error(transparent)]
    Rehearsal(#[from] RehearsalError),
    #[error(
        "a recovery from this backup would not be whole; make a new one with `anchor manager backup`, or mend what is listed"
    )]
    RehearsalFailed,
    #[cfg(feature = "etcd")]
    #[error(transparent)]
    Replica(#[from] anchor_daemon::replica::ReplicaError),
    #[cfg(feature = "etcd")]
    #[error("the token could not be printed ({0}); run the command again for another")]
    ReplicaTokenLost(io::Error),
    #[cfg(not(feature = "etcd"))]
    #[error(
        "this anchor was built without etcd; install the package, or build with `--features etcd`"
    )]
    NoEtcd,
}

impl Failure {
    /// The reader has seen all that it wants, as `head` does.
    pub(crate) fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe)
    }

    /// Whether the message is a list, whose line breaks are ours and not a user's or a peer's.
    pub(crate) fn is_list(&self) -> bool {
        matches!(self, Self::Inventory(..) | Self::Import(ImportError::Rows(_)))
    }

    pub(crate) fn exit_code(&self) -> Exit {
        match self {
            Self::BackupOnTerminal | Self::NoService => Exit::Usage,
            Self::Differs(_) => Exit::Refused,
            Self::RehearsalFailed => Exit::Failed,
            Self::Rehearsal(RehearsalError::OtherNetwork) => Exit::Refused,
            Self::Admin(error) | Self::Rehearsal(RehearsalError::Admin(error)) => of_admin(error),
            Self::Manager(error) | Self::Rehearsal(RehearsalError::Manager(error)) => {
                of_manager(error)
            }
            Self::Sidecar(error) | Self::Doctor(DoctorError::Sidecar(error)) => {
                Exit::of_sidecar(error)
            }
            Self::Doctor(DoctorError::Manager(error)) => of_manager(error),
            Self::Serve(ServeError::File(_) | ServeError::Store(_)) | Self::File(_) => Exit::State,
            Self::Dpid(_) | Self::Config(_) | Self::Input(..) | Self::Inventory(..) => Exit::Usage,
            Self::Import(error) => of_import(error),
            Self::Protect(error) => of_protect(error),
            Self::Ovs(error) => of_ovs(error),
            Self::Service(_) | Self::Diagnosed(_) => Exit::Failed,
            #[cfg(feature = "etcd")]
            Self::Replica(error) => of_replica(error),
            #[cfg(feature = "etcd")]
            Self::ReplicaTokenLost(_) => Exit::Failed,
            #[cfg(not(feature = "etcd"))]
            Self::NoEtcd => Exit::Failed,
            Self::Serve(ServeError::Start(_) | ServeError::Listen(_))
            | Self::Output(_)
            | Self::TokenLost { .. }
            | Self::RecoveryIdLost(_) => Exit::Failed,
        }
    }
}

fn of_order(error: &SendError) -> Exit {
    match error {
        SendError::NotRunning { .. } => Exit::Unreachable,
        SendError::Refused(_) => Exit::Refused,
    }
}

fn of_admin(error: &AdminError) -> Exit {
    use AdminError::*;
    match error {
        NoMaster(_) | NoOrder(_) | File(_) | WrongPath(_) | Store(_) => Exit::State,
        InsideState(_) | AddressCount | NoGeneration => Exit::Usage,
        ManagerNameUsed(_) | NoSuchManager(_) | LastManager(_) => Exit::Refused,
        Order(error) => of_order(error),
        Randomness(_) => Exit::Failed,
    }
}

#[cfg(feature = "etcd")]
fn of_replica(error: &anchor_daemon::replica::ReplicaError) -> Exit {
    use anchor_daemon::replica::ReplicaError::*;
    use anchor_daemon::store::StoreError::{Deposed, EtcdTls, EtcdUnavailable};
    match error {
        Endpoint { .. } | NoAuthority | File { .. } | Prefix(_) | NotAToken => Exit::Usage,
        WhichAddress(_) | OwnAddress(_) => Exit::Usage,
        Occupied(_) | NoInvitation(_) | ServesElsewhere(_) => Exit::Refused,
        Store(EtcdUnavailable(_) | EtcdTls(_) | Deposed) => Exit::Unreachable,
        NotAReplica(_) | AlreadyAReplica(_) | Store(_) => Exit::State,
        Order(error) => of_order(error),
    }
}

fn of_manager(error: &ManagerError) -> Exit {
    use ManagerError::*;
    match error {
        NoState(_) | NoRecoveryKey(_) | WrongRecoveryKey | Backup(_) => Exit::State,
        File(_) | WrongPath(_) => Exit::State,
        NoAnchor(attempts)
            if attempts.iter().any(|&(_, why)| Exit::of_refusal(why) == Exit::Refused) =>
        {
            Exit::Refused
        }
        NoAnchor(_) | AnchorMoved { .. } | Link(_) => Exit::Unreachable,
        Refused(refusal) => Exit::of_refusal(*refusal),
        RevocationPending { cause, .. } => of_manager(cause),
        WrongKind(..) | Service(_) => Exit::Usage,
        Randomness(_) | Runtime(_) => Exit::Failed,
        Rejected(..)
        | Conflict(..)
        | NoSuchDevice(..)
        | Revoked(..)
        | NoSuchGroup(..)
        | ForeignGroup { .. }
        | NotShared { .. }
        | OldAnchor(..)
        | GroupInUse { .. }
        | Behind { .. }
        | BadCopy
        | NoNotice(..)
        | BadNotice
        | OldNotice(..) => Exit::Refused,
    }
}

fn of_import(error: &ImportError) -> Exit {
    match error {
        ImportError::Rows(_) => Exit::Refused,
        ImportError::Manager(error) | ImportError::Unconfirmed(error) => of_manager(error),
        ImportError::File(_) | ImportError::Unpublished(_) => Exit::State,
    }
}

fn of_protect(error: &ProtectError) -> Exit {
    use HostError::*;
    match error {
        ProtectError::Inventory(..) | ProtectError::Unanswered => Exit::Usage,
        ProtectError::Manager(error) => of_manager(error),
        ProtectError::Declined => Exit::Failed,
        ProtectError::Host(_, error) => match &**error {
            Manager(error) => of_manager(error),
            NoBridge { .. } | WhichBridge(_) | NoPackage => Exit::Usage,
            NoController(_) | OtherKind(_) | Revoked | JoinedElsewhere | OtherIdentity(_)
            | Outdated => Exit::Refused,
            Run { .. }
            | Ssh(..)
            | NoAnswer(..)
            | NotRoot
            | NoPassword(..)
            | Sudo(..)
            | Install(..)
            | Step(..)
            | NoDpid(..)
            | Dpid(..) => Exit::Failed,
        },
    }
}

fn of_ovs(error: &OvsError) -> Exit {
    use OvsError::*;
    match error {
        NoBridge(..) | NoListener(..) | NotASwitch | InBandDisabled => Exit::Usage,
        ForeignDpid { .. } => Exit::Refused,
        Database { .. }
        | Rejected(..)
        | Raced
        | NotApplied
        | UnknownMarks(..)
        | NoDpid
        | NotReady(..)
        | ShutOut(..)
        | NoChannel(..)
        | Undone(..)
        | NotUndone { .. }
        | InBandWithTls
        | Ofctl(..)
        | Vswitchd { .. }
        | OutsideRunDir { .. }
        | TargetInUse(..)
        | CannotKeepTables(..)
        | NotCarried(..)
        | FlowRefused { .. }
        | LeftOnPlaceholder(..)
        | NotRestored { .. }
        | BadBackup { .. }
        | Interrupted
        | Signals(..)
        | File(..) => Exit::Failed,
    }
}
