//! Arguments that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use anchor_manager::{Directory, Excerpt, Location, Manager, ManagerError};
use anchor_operator::hints::default_manager_dir;
use anchor_protocol::Name;
use anchor_protocol::roster::Role;
use anchor_sidecar::settings::options::Anchors;
use clap::Args;

/// The option that names the master key's file.
#[derive(Args, Debug)]
pub(crate) struct MasterKey {
    /// The master key, which belongs offline
    #[arg(long = "recovery-key", value_name = "FILE", env = "ANCHOR_RECOVERY_KEY")]
    pub path: PathBuf,
}

/// The options that say where a manager's files are.
#[derive(Args, Debug)]
pub(crate) struct ManagerDir {
    /// The manager's directory [default: ~/.local/share/anchor/manager]
    #[arg(long, value_name = "DIR", env = "ANCHOR_MANAGER", default_value_os_t = default_manager_dir(), hide_default_value = true)]
    manager: PathBuf,
    /// The manager's recovery key, needed only to enrol and to recover [default: recovery.key in
    /// the manager's directory]
    #[arg(long, value_name = "FILE", env = "ANCHOR_MANAGER_KEY")]
    manager_key: Option<PathBuf>,
}

impl ManagerDir {
    pub(crate) fn location(&self) -> Location {
        Location { dir: self.manager.clone(), recovery_key: self.manager_key.clone() }
    }
}

/// The options of a command that a manager runs against the anchor.
#[derive(Args, Debug)]
pub(crate) struct AsManager {
    #[command(flatten)]
    dir: ManagerDir,
    #[command(flatten)]
    pub anchors: Anchors,
}

impl AsManager {
    pub(crate) fn location(&self) -> Location {
        self.dir.location()
    }

    pub(crate) fn open(&self) -> Result<Manager<Directory>, ManagerError> {
        Manager::open(&self.dir.location(), self.anchors.extra.clone())
    }

    /// See [`Manager::open_for`].
    pub(crate) fn open_for(
        &self,
        names: &[Name],
        role: Option<&Role>,
    ) -> Result<Excerpt<Directory>, ManagerError> {
        Manager::open_for(&self.dir.location(), self.anchors.extra.clone(), names, role)
    }
}

/// The option that asks for JSON in place of text.
#[derive(Args, Debug)]
pub(crate) struct Json {
    /// Print JSON
    #[arg(long = "json")]
    pub wanted: bool,
}

/// The option that says when an unused token expires.
#[derive(Args, Debug)]
pub(crate) struct TokenLifetime {
    /// How long a token may wait to be used
    #[arg(long = "expires", value_name = "DURATION", default_value = "24h", value_parser = at_least_a_second)]
    pub valid_for: Duration,
}

fn at_least_a_second(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|duration| duration.as_secs() > 0)
        .ok_or("write a second or more, as in 30s, 15m or 7d")
}
