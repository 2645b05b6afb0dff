//! What `attach` and `detach` tell the user as they go. Each follows the bridge's name.

use std::fmt;

use anchor_protocol::{Address, Dpid, Name};

use super::OvsError;
use super::bridge::{Edit, Origin};
use crate::words::shell_word;

/// A step that was taken, or a fact that was found.
#[derive(Debug)]
pub enum Event<'a> {
    Edited(Change<'a>),
    KeptFlows(usize),
    RecoveredFlows(usize),
    AlreadyAttached,
    NotAttached,
    Connected(Dpid, &'a Name),
    Warning(Warning<'a>),
}

/// A change that was made to the bridge or its Controller rows.
#[derive(Debug)]
pub struct Change<'a>(pub(super) &'a Edit);

/// Something that the user should mend, though the command goes on.
#[derive(Debug)]
pub enum Warning<'a> {
    Standalone { bridge: &'a str },
    UnfixedDpid { bridge: &'a str, dpid: Dpid },
    IgnoredDpid { setting: &'a str },
    Bypass { target: &'a str },
    Merged { controllers: usize, listeners: usize },
    NotInBand(&'a Address),
    NameInBand(&'a Address),
    Forced(&'a OvsError),
}

impl Event<'_> {
    pub fn is_change(&self) -> bool {
        matches!(self, Self::Edited(_) | Self::RecoveredFlows(_))
    }
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edited(Change(Edit::Move(row, target) | Edit::Restore(row, target))) => {
                write!(f, "the controller {} is now {target}", row.target)
            }
            Self::Edited(Change(Edit::Add(target))) => write!(f, "added the controller {target}"),
            Self::Edited(Change(Edit::AddPlaceholder)) => {
                f.write_str("added a placeholder controller")
            }
            Self::Edited(Change(Edit::AddInBand(target))) => {
                write!(f, "opened an in-band path to {}", target.trim_start_matches("ssl:"))
            }
            Self::Edited(Change(Edit::Remove(row))) if row.origin == Origin::InBand => {
                write!(f, "closed the in-band path to {}", row.target.trim_start_matches("ssl:"))
            }
            Self::Edited(Change(Edit::Remove(row))) => {
                write!(f, "removed the controller {}", row.target)
            }
            Self::Edited(Change(Edit::SetFailMode(mode))) => {
                write!(f, "its fail mode is now {}", mode.as_str().unwrap_or("standalone"))
            }
            Self::Edited(Change(Edit::FixDpid(dpid))) => {
                write!(f, "its datapath ID is now fixed at {dpid}")
            }
            Self::KeptFlows(count) => write!(f, "kept its flows ({count})"),
            Self::RecoveredFlows(count) => {
                write!(f, "put back the flows that an earlier command had saved ({count})")
            }
            Self::AlreadyAttached => f.write_str("already attached"),
            Self::NotAttached => f.write_str("`anchor ovs attach` left nothing here to undo"),
            Self::Connected(dpid, controller) => {
                write!(f, "datapath {dpid} has a channel to {controller}")
            }
            Self::Warning(warning) => warning.fmt(f),
        }
    }
}

impl fmt::Display for Warning<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standalone { bridge } => write!(
                f,
                "its fail mode is standalone, so once revoked or cut off it drops its flows and forwards everything; `ovs-vsctl set-fail-mode {} secure` prevents that",
                shell_word(bridge)
            ),
            Self::UnfixedDpid { bridge, dpid } => write!(
                f,
                "its datapath ID can change with its ports, and would then be refused; fix it with `ovs-vsctl set Bridge {} other_config:datapath-id={:016x}`",
                shell_word(bridge),
                dpid.0
            ),
            Self::IgnoredDpid { setting } => write!(
                f,
                "Open vSwitch ignores other_config:datapath-id={}; it takes 16 hex digits, or 0x and fewer, and not zero",
                shell_word(setting)
            ),
            Self::Bypass { target } => write!(
                f,
                "{target} still gives OpenFlow access past the sidecar; remove that Controller row unless you need it"
            ),
            Self::Merged { controllers, listeners } => write!(
                f,
                "its {controllers} controllers become {listeners}; to keep each, give the sidecar a --listen ADDR=NAME for each, and attach again"
            ),
            Self::NotInBand(address) => write!(
                f,
                "no in-band path can be opened to {address}, since Open vSwitch needs an IPv4 address for that"
            ),
            Self::NameInBand(address) => write!(
                f,
                "no in-band path leads to a name server, so {} must be in /etc/hosts",
                address.host()
            ),
            Self::Forced(error) => match error {
                OvsError::NotReady(finding) | OvsError::ShutOut(finding) => finding.fmt(f),
                other => other.fmt(f),
            },
        }
    }
}
