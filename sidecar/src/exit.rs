//! How either program ends when it has failed.

use std::fmt::Display;
use std::process::ExitCode;

use anchor_protocol::{Fault, Refusal};
use anchor_system::confine::SandboxError;
use anchor_system::daemon::StartError;
use anchor_system::logging::{self, Format};

use crate::SidecarError;
use crate::terminal::remark;

/// The exit codes, on which scripts rely.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Failed = 1,
    /// The arguments or the input are wrong. clap uses the same code.
    Usage = 2,
    /// No anchor could be reached. Trying again may help.
    Unreachable = 3,
    /// The anchor refused, or the change conflicts with the roster.
    Refused = 4,
    /// A state directory or a key file is missing, damaged, exposed, in use or unwritable.
    State = 5,
}

impl Exit {
    /// Says why, on one line, and gives the code for `main` to return.
    pub fn because(self, error: impl Display, format: Format) -> ExitCode {
        match format {
            Format::Json => tracing::error!("{error}"),
            Format::Text => remark(format_args!("{}error: {error}", logging::error_prefix())),
        }
        ExitCode::from(self as u8)
    }

    pub fn of_refusal(refusal: Refusal) -> Self {
        use Fault::*;
        match refusal.fault() {
            Unavailable => Self::Unreachable,
            Peer | Identity | Policy | Anchor | Host | Nobody => Self::Refused,
        }
    }

    pub fn of_sidecar(error: &SidecarError) -> Self {
        use SidecarError::*;
        match error {
            NotJoined(_) | NoIssuer(_) | AlreadyJoined { .. } | File(_) => Self::State,
            Start(StartError::Sandbox(SandboxError::Exposed(_))) => Self::State,
            Token(..) | WrongKind { .. } | RemotePlain(_) | Service(..) | Services(_) => {
                Self::Usage
            }
            Join(_, refusal) => Self::of_refusal(*refusal),
            Start(StartError::Sandbox(SandboxError::Path(_) | SandboxError::Landlock(_)))
            | Start(StartError::Randomness(_) | StartError::Listen(_) | StartError::Runtime(_))
            | Resolve(..)
            | Interface(_)
            | Listen(_) => Self::Failed,
        }
    }
}
