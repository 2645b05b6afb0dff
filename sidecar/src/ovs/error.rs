//! Why a bridge could not be attached or detached.

use std::io;
use std::path::PathBuf;

use anchor_protocol::{Dpid, DpidSet, Name};
use anchor_system::files::FileError;

use crate::doctor::Finding;

#[derive(Debug, thiserror::Error)]
pub enum OvsError {
    #[error(
        "cannot use Open vSwitch's database at {socket}: {source}; run this as root while Open vSwitch runs, or name its socket with --db"
    )]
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
    #[error(
        "the controller {0} has anchor-* external_ids that this release did not write; upgrade anchor, or remove them"
    )]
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
    #[error("the bridge points at its sidecar (`anchor ovs detach` undoes that), but {0}")]
    NoChannel(Box<Finding>),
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
        "Open vSwitch emptied the bridge's tables, and {cause}; the flows are in {flows}, and the groups and meters beside it"
    )]
    TablesLost { cause: Box<OvsError>, flows: PathBuf },
    #[error(transparent)]
    File(#[from] FileError),
}
