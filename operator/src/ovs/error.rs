//! Why a bridge could not be attached or detached.

use std::io;
use std::path::{Path, PathBuf};

use anchor_protocol::{Dpid, DpidSet, Explained, Name};
use anchor_system::files::FileError;

use crate::finding::Finding;

/// Why `attach` or `detach` failed. Each message says what state the bridge is in, or what to do.
#[derive(Debug, thiserror::Error)]
pub enum OvsError {
    #[error("{}", no_database(socket, source))]
    Database { socket: PathBuf, source: io::Error },
    #[error("Open vSwitch's database refused, and nothing was changed: {0}")]
    Rejected(String),
    #[error("something else changed the bridge's controllers meanwhile; run this again")]
    Raced,
    #[error(
        "the change is in the database, but ovs-vswitchd has not acted on it; check that it runs"
    )]
    NotApplied,
    #[error("Open vSwitch has no bridge named {0:?}; it has {1}")]
    NoBridge(String, String),
    #[error("{}", unknown_marks(.0))]
    UnknownMarks(String),
    #[error("the bridge has no datapath ID, so ovs-vswitchd has not made it; see its log")]
    NoDpid,
    #[error("this state is a controller's; bridges attach to a switch's sidecar")]
    NotASwitch,
    #[error(
        "the bridge's datapath ID is {dpid}, but {name} is enrolled with {enrolled}; if the bridge is this switch's own, the manager can run `anchor device set {name} --dpid {enrolled} --dpid {dpid}`"
    )]
    ForeignDpid { dpid: Dpid, name: Name, enrolled: DpidSet },
    #[error("the sidecar does not listen on {0}; it listens on {1}")]
    NoListener(String, String),
    #[error("the bridge's controllers were left as they are, because {0}")]
    NotReady(Box<Finding>),
    #[error("the bridge's controllers were left as they are, because {0}")]
    ShutOut(Box<Finding>),
    #[error("the bridge points at its sidecar (`anchor ovs detach` undoes that), but {0}")]
    NoChannel(Box<Finding>),
    #[error("the bridge was put back as it was, because {0}")]
    Undone(Box<Finding>),
    #[error("{cause}. Putting the bridge back failed too: {undo}")]
    NotUndone { cause: Box<OvsError>, undo: Box<OvsError> },
    #[error(
        "this bridge is controlled in band, which is safe only while Open vSwitch has no TLS keys; run `ovs-vsctl del-ssl`, which ends no connection, then this again, and restart ovs-vswitchd so that it forgets them"
    )]
    InBandWithTls,
    #[error(
        "the bridge has other_config:disable-in-band=true; remove that, or leave out --in-band"
    )]
    InBandDisabled,
    #[error("`ovs-ofctl {0}` failed: {1}")]
    Ofctl(&'static str, String),
    #[error(
        "cannot reach ovs-vswitchd in {run_dir}: {source}; check that it runs, or name its run directory in OVS_RUNDIR"
    )]
    Vswitchd { run_dir: PathBuf, source: io::Error },
    #[error(
        "Open vSwitch ignores the controller {target}, which is outside its run directory; have the sidecar listen in {run_dir}, or on TCP"
    )]
    OutsideRunDir { target: String, run_dir: PathBuf },
    #[error(
        "the bridge has a service connection to {0}, which would hide a controller there; remove that Controller row"
    )]
    TargetInUse(String),
    #[error(
        "Open vSwitch would empty the bridge's tables and they could not be put back, so they were left as they are: {0}"
    )]
    CannotKeepTables(Box<OvsError>),
    #[error(
        "no OpenFlow version that the bridge allows carries `{0}` unchanged; add the version that made it to the bridge's `protocols`, or delete it"
    )]
    NotCarried(String),
    #[error(
        "the flow `{flow}` does not load ({cause}); add the version that made it to the bridge's `protocols`, or delete it"
    )]
    FlowRefused { flow: String, cause: Box<OvsError> },
    #[error("the bridge has its flows but no controller until you attach or detach again: {0}")]
    LeftOnPlaceholder(Box<OvsError>),
    #[error(
        "the bridge's tables are saved in {backup}, and the next attach or detach puts them back; this one could not: {cause}"
    )]
    NotRestored { cause: Box<OvsError>, backup: PathBuf },
    #[error(
        "line {line} of the saved tables in {path} is damaged, or comes from a newer release; mend it, or move the file away to give them up"
    )]
    BadBackup { path: PathBuf, line: usize },
    #[error("interrupted, with the bridge's tables whole; run this again to finish")]
    Interrupted,
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error(transparent)]
    File(#[from] FileError),
}

impl OvsError {
    /// For `doctor`, which only reads the database, and so meets no other error that has a cure.
    pub(super) fn explain(&self) -> Explained {
        match self {
            Self::Database { socket, source } => no_database(socket, source),
            Self::UnknownMarks(target) => unknown_marks(target),
            other => Explained::without_cure(other),
        }
    }
}

fn no_database(socket: &Path, source: &io::Error) -> Explained {
    Explained::new(
        format_args!("cannot use Open vSwitch's database at {}: {source}", socket.display()),
        "run this as root while Open vSwitch runs, or name its socket with --db",
    )
}

fn unknown_marks(target: &str) -> Explained {
    Explained::new(
        format_args!(
            "the controller {target} has anchor-* external_ids that this release did not write"
        ),
        "upgrade anchor, or remove them",
    )
}
