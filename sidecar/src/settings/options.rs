//! The options that the sidecars share with the anchor, and with other commands.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anchor_protocol::{Address, BadAddress};
use anchor_system::net::DEFAULT_DSCP;
use anchor_system::{daemon, logging};
use clap::{Args, ValueEnum};

pub const ANCHOR_STATE: &str = "/var/lib/anchor/anchor";

const COMMON: &str = "Options of every command";

pub fn dialable(text: &str) -> Result<Address, BadAddress> {
    text.parse::<Address>()?.dialable()
}

/// A duration from `least` to a day.
pub fn duration_from(text: &str, least: Duration) -> Option<Duration> {
    let range = least..=Duration::from_secs(86_400);
    humantime::parse_duration(text).ok().filter(|duration| range.contains(duration))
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

/// The arguments of `anchor serve`. A sidecar knows them so as to check the whole file.
#[derive(Args, Debug)]
pub struct Serve {
    #[command(flatten)]
    pub state: AnchorState,
    /// Where to listen; repeats [default: the port of the anchor's first address]
    #[arg(long, value_name = "ADDR", value_parser = Address::parse_local)]
    pub listen: Vec<Address>,
    #[command(flatten)]
    pub daemon: Daemon,
}

/// The option that gives further addresses of the anchor.
#[derive(Args, Debug)]
pub struct Anchors {
    /// An address of the anchor to try before those already known; repeats
    #[arg(long = "anchor", value_name = "ADDR", value_parser = dialable)]
    pub extra: Vec<Address>,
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

/// The options of every command.
#[derive(Args, Debug)]
pub struct Global {
    /// The configuration file [default: /etc/anchor/anchor.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE", env = "ANCHOR_CONFIG", help_heading = COMMON)]
    config: Option<PathBuf>,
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

impl Global {
    pub fn log_level(&self) -> logging::Level {
        match self.log_level {
            LogLevel::Error => logging::Level::Error,
            LogLevel::Warn => logging::Level::Warn,
            LogLevel::Info => logging::Level::Info,
            LogLevel::Debug => logging::Level::Debug,
        }
    }

    pub fn log_format(&self) -> logging::Format {
        match self.log_format {
            LogFormat::Text => logging::Format::Text,
            LogFormat::Json => logging::Format::Json,
        }
    }
}
