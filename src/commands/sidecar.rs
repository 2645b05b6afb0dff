//! `sidecar`: a device's daemons.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anchor_protocol::{Address, Kind};
use anchor_sidecar::SidecarError;
use anchor_sidecar::controller::{self, ControllerConfig};
use anchor_sidecar::plain::PlainAddress;
use anchor_sidecar::switch::{self, Listen, SwitchConfig};
use clap::{Args, Subcommand};

use super::Outcome;
use super::services::ServiceArgs;
use crate::cli::arguments::{Anchors, Daemon};
use crate::config;

/// The subcommands of `anchor sidecar`.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Take plain OpenFlow from this host's bridges, and carry it to controllers
    Switch {
        /// Where bridges connect: ADDR goes to the best controller, with failover, and ADDR=NAME
        /// to that one; repeats
        #[arg(long, value_name = "ADDR[=NAME]", default_value = "127.0.0.1:6633")]
        listen: Vec<Listen>,
        /// Accept TCP connections only from this address, and let --listen go beyond loopback: for
        /// a sidecar in front of a hardware switch; repeats
        #[arg(long, value_name = "IP", value_parser = one_host)]
        allow_from: Vec<IpAddr>,
        #[command(flatten)]
        common: Common,
    },
    /// Take channels from enrolled switches, and give their OpenFlow to this host's controller
    Controller {
        /// Where the controller listens
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6653")]
        controller: PlainAddress,
        /// Where switches' sidecars connect; repeats [default: the port of the enrolled address]
        #[arg(long, value_name = "ADDR", value_parser = Address::parse_local)]
        listen: Vec<Address>,
        /// Begin each connection to the controller with a PROXY protocol header (version 2), which
        /// gives the switch's address
        #[arg(long)]
        proxy_protocol: bool,
        #[command(flatten)]
        common: Common,
    },
}

/// The options that both sidecars have.
#[derive(Args, Debug)]
pub struct Common {
    #[command(flatten)]
    identity: IdentityArgs,
    /// The token's file, or - for standard input. Used on the first start, then erased
    #[arg(long, value_name = "FILE")]
    join: Option<PathBuf>,
    /// Allow plain OpenFlow, or a named service, on an address that is not loopback
    #[arg(long)]
    allow_remote_plain: bool,
    /// The longest time between two looks for a recovery parcel while linked [default: 8s, but 5m
    /// where a connection is open already]
    #[arg(long, value_name = "DURATION", value_parser = parcel_interval)]
    parcel_interval: Option<Duration>,
    /// How long a channel may go without a byte from its peer, or with a local switch or controller
    /// that reads nothing, before it is ended. Keep it above their own probes
    #[arg(long, value_name = "DURATION", default_value = "15m", value_parser = dead_peer_timeout)]
    dead_peer_timeout: Duration,
    #[command(flatten)]
    daemon: Daemon,
    #[command(flatten)]
    services: ServiceArgs,
}

fn one_host(text: &str) -> Result<IpAddr, &'static str> {
    let ip = text.trim().trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical());
    ip.ok()
        .filter(|ip| !ip.is_unspecified())
        .ok_or("write the switch's own IP address, with no port or prefix")
}

fn parcel_interval(text: &str) -> Result<Duration, &'static str> {
    duration_from(text, Duration::from_millis(100)).ok_or("write a duration from 100ms to 24h")
}

fn dead_peer_timeout(text: &str) -> Result<Duration, &'static str> {
    duration_from(text, Duration::from_secs(10)).ok_or("write a duration from 10s to 24h")
}

/// A duration from `least` to a day.
pub fn duration_from(text: &str, least: Duration) -> Option<Duration> {
    let range = least..=Duration::from_secs(86_400);
    humantime::parse_duration(text).ok().filter(|duration| range.contains(duration))
}

/// The options that say where a device's identity is kept, and how it finds the anchor.
#[derive(Args, Debug)]
pub struct IdentityArgs {
    /// The sidecar's state directory [default: /var/lib/anchor/switch or /var/lib/anchor/controller]
    #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
    state: Option<PathBuf>,
    /// Let a new token replace the identity in the state directory
    #[arg(long)]
    pub rejoin: bool,
    #[command(flatten)]
    pub anchors: Anchors,
}

impl IdentityArgs {
    pub fn dir(&self, kind: Kind) -> PathBuf {
        self.state.clone().unwrap_or_else(|| config::sidecar_state(kind))
    }
}

impl Common {
    fn config(&self, kind: Kind) -> anchor_sidecar::Config {
        anchor_sidecar::Config {
            state: self.identity.dir(kind),
            join: self.join.clone(),
            rejoin: self.identity.rejoin,
            extra_anchors: self.identity.anchors.extra.clone(),
            allow_remote_plain: self.allow_remote_plain,
            dscp: self.daemon.dscp,
            parcel_interval: self.parcel_interval,
            dead_peer_timeout: self.dead_peer_timeout,
            services: self.services.config(),
        }
    }
}

impl Command {
    /// Refuses a plain-text leg or a service that the sidecar would refuse.
    pub fn check(&self) -> Result<(), SidecarError> {
        let (legs, common) = match self {
            Self::Switch { listen, allow_from, common } => {
                switch_config(listen, allow_from, common).offers(&common.config(Kind::Switch))?;
                (
                    listen.iter().map(|l| &l.address).filter(|_| allow_from.is_empty()).collect(),
                    common,
                )
            }
            Self::Controller { controller, common, .. } => {
                let services = common.services.config();
                services.offers(Kind::Controller, &[controller], common.allow_remote_plain)?;
                (vec![controller], common)
            }
        };
        let is_checked = !common.allow_remote_plain && !common.services.no_openflow;
        legs.into_iter().filter(|_| is_checked).try_for_each(|leg| leg.resolve_local().map(drop))
    }

    pub fn run(self) -> Outcome {
        config::interface::follow(match self {
            Self::Switch { .. } => "sidecar.switch",
            Self::Controller { .. } => "sidecar.controller",
        })?;
        Ok(match self {
            Self::Switch { listen, allow_from, common } => switch::serve(
                &common.config(Kind::Switch),
                &switch_config(&listen, &allow_from, &common),
                &common.daemon.options(),
            ),
            Self::Controller { controller, listen, proxy_protocol, common } => controller::serve(
                &common.config(Kind::Controller),
                &ControllerConfig { controller, listen, proxy_protocol },
                &common.daemon.options(),
            ),
        }?)
    }
}

fn switch_config(listen: &[Listen], allow_from: &[IpAddr], common: &Common) -> SwitchConfig {
    let listen = if common.services.no_openflow { Vec::new() } else { without_covered(listen) };
    SwitchConfig { listen, allow_from: allow_from.into() }
}

/// Leaves out each address that a wider one serves for the same controller: both cannot be bound.
fn without_covered(listen: &[Listen]) -> Vec<Listen> {
    let is_covered = |narrow: &Listen| {
        let mut alike = listen.iter().filter(|wide| wide.controller == narrow.controller);
        alike.any(|wide| wide.address.covers(&narrow.address))
    };
    listen.iter().filter(|one| !is_covered(one)).cloned().collect()
}
