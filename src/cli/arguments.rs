//! Arguments that several commands share.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anchor_manager::{Directory, Location, Manager, ManagerError};
use anchor_protocol::Name;
use anchor_protocol::roster::Role;
use anchor_protocol::{Address, BadAddress};
use anchor_sidecar::doctor::path_option;
use anchor_system::net::DEFAULT_DSCP;
use anchor_system::{daemon, logging};
use clap::{Args, ValueEnum};

use super::service::Service;

pub const ANCHOR_STATE: &str = "/var/lib/anchor/anchor";

pub const COMMON: &str = "Options of every command";

pub fn dialable(text: &str) -> Result<Address, BadAddress> {
    text.parse::<Address>()?.dialable()
}

/// The option that names the anchor's state directory.
#[derive(Args, Debug)]
pub struct AnchorState {
    /// The anchor's state directory
    #[arg(
        long = "state",
        value_name = "DIR",
        env = "ANCHOR_STATE",
        default_value = ANCHOR_STATE
    )]
    pub dir: PathBuf,
}

impl AnchorState {
    /// The packaged service, if it would run the anchor on this state.
    pub fn service(&self) -> Option<Service> {
        Service::named("anchor").filter(|_| self.dir.as_os_str() == ANCHOR_STATE)
    }

    /// How to start the anchor on this state.
    pub fn start_command(&self) -> String {
        match self.service() {
            Some(service) => format!("systemctl enable --now {}", service.unit),
            None => format!("anchor serve{}", path_option("state", &self.dir)),
        }
    }

    /// What a suggested command needs in order to name this state.
    pub fn option(&self) -> String {
        match self.dir.as_os_str() == ANCHOR_STATE {
            true => String::new(),
            false => path_option("state", &self.dir),
        }
    }
}

/// The option that names the master key's file.
#[derive(Args, Debug)]
pub struct MasterKey {
    /// The master key, which belongs offline
    #[arg(long = "recovery-key", value_name = "FILE", env = "ANCHOR_RECOVERY_KEY")]
    pub path: PathBuf,
}

/// The options that say where a manager's files are.
#[derive(Args, Debug)]
pub struct ManagerDir {
    /// The manager's directory [default: ~/.local/share/anchor/manager]
    #[arg(long, value_name = "DIR", env = "ANCHOR_MANAGER", default_value_os_t = default_manager_dir(), hide_default_value = true)]
    manager: PathBuf,
    /// The manager's recovery key, needed only to enrol and to recover [default: recovery.key in
    /// the manager's directory]
    #[arg(long, value_name = "FILE", env = "ANCHOR_MANAGER_KEY")]
    manager_key: Option<PathBuf>,
}

fn default_manager_dir() -> PathBuf {
    let data = std::env::var_os("XDG_DATA_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    data.unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".local/share"))
        .join("anchor/manager")
}

/// What a suggested command needs in order to name this manager.
pub fn manager_option(location: &Location) -> String {
    match location.dir == default_manager_dir() {
        true => String::new(),
        false => path_option("manager", &location.dir),
    }
}

impl ManagerDir {
    pub fn location(&self) -> Location {
        Location { dir: self.manager.clone(), recovery_key: self.manager_key.clone() }
    }
}

/// The option that gives further addresses of the anchor.
#[derive(Args, Debug)]
pub struct Anchors {
    /// An address of the anchor to try before those already known; repeats
    #[arg(long = "anchor", value_name = "ADDR", value_parser = dialable)]
    pub extra: Vec<Address>,
}

/// The options of a command that a manager runs against the anchor.
#[derive(Args, Debug)]
pub struct AsManager {
    #[command(flatten)]
    dir: ManagerDir,
    #[command(flatten)]
    anchors: Anchors,
}

impl AsManager {
    pub fn location(&self) -> Location {
        self.dir.location()
    }

    pub fn open(&self) -> Result<Manager<Directory>, ManagerError> {
        Manager::open(&self.dir.location(), self.anchors.extra.clone())
    }

    /// See [`Manager::open_for`].
    pub fn open_for(
        &self,
        names: &[Name],
        role: Option<&Role>,
    ) -> Result<Manager<Directory>, ManagerError> {
        Manager::open_for(&self.dir.location(), self.anchors.extra.clone(), names, role)
    }
}

/// The option that asks for JSON in place of text.
#[derive(Args, Debug)]
pub struct Json {
    /// Print JSON
    #[arg(long = "json")]
    pub wanted: bool,
}

/// The options that every daemon has.
#[derive(Args, Debug)]
pub struct Daemon {
    /// Serve /metrics, /healthz and /readyz here
    #[arg(long, value_name = "ADDR", value_parser = Address::parse_local)]
    metrics: Option<Address>,
    /// Threads that carry traffic
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    /// The DSCP class of links and channels; 0 leaves them unmarked
    #[arg(long, value_name = "0..63", default_value_t = DEFAULT_DSCP, value_parser = clap::value_parser!(u8).range(..64))]
    pub dscp: u8,
}

impl Daemon {
    pub fn options(&self) -> daemon::Options {
        daemon::Options {
            threads: NonZeroUsize::new(self.threads.into()).unwrap_or(NonZeroUsize::MIN),
            metrics: self.metrics.clone(),
        }
    }
}

/// The options that say how much to log, and in which format.
#[derive(Args, Debug)]
pub struct Log {
    /// How much to log
    #[arg(
        long,
        global = true,
        value_name = "LEVEL",
        default_value = "info",
        help_heading = COMMON
    )]
    log_level: LogLevel,
    /// The form of the log, on standard error
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        default_value = "text",
        help_heading = COMMON
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Log {
    pub fn level(&self) -> logging::Level {
        match self.log_level {
            LogLevel::Error => logging::Level::Error,
            LogLevel::Warn => logging::Level::Warn,
            LogLevel::Info => logging::Level::Info,
            LogLevel::Debug => logging::Level::Debug,
        }
    }

    pub fn format(&self) -> logging::Format {
        match self.log_format {
            LogFormat::Text => logging::Format::Text,
            LogFormat::Json => logging::Format::Json,
        }
    }
}
