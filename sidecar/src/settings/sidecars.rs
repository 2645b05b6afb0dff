//! The options of the two sidecars.

use std::error::Error;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anchor_protocol::{Address, ServiceName};
use clap::Args;

use super::options::{Anchors, Daemon, duration_from};
use crate::offers::Identify;
use crate::plain::PlainAddress;
use crate::services::{Reach, ServicesConfig};
use crate::switch::Listen;

/// The options of a switch's sidecar.
#[derive(Args, Debug)]
pub struct Switch {
    /// Where bridges connect: ADDR goes to the best controller, with failover, and ADDR=NAME
    /// to that one; repeats
    #[arg(long, value_name = "ADDR[=NAME]", default_value = "127.0.0.1:6633")]
    pub listen: Vec<Listen>,
    /// Accept TCP connections only from this address, and let --listen go beyond loopback: for
    /// a sidecar in front of a hardware switch; repeats
    #[arg(long, value_name = "IP", value_parser = one_host)]
    pub allow_from: Vec<IpAddr>,
    #[command(flatten)]
    pub common: Common,
}

/// The options of a controller's sidecar.
#[derive(Args, Debug)]
pub struct Controller {
    /// Where the controller listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6653")]
    pub controller: PlainAddress,
    /// Where switches' sidecars connect; repeats [default: the port of the enrolled address]
    #[arg(long, value_name = "ADDR", value_parser = Address::parse_local)]
    pub listen: Vec<Address>,
    /// Begin each connection to the controller with a PROXY protocol header (version 2), which
    /// gives the switch's address
    #[arg(long)]
    pub proxy_protocol: bool,
    #[command(flatten)]
    pub common: Common,
}

/// The options that both sidecars have.
#[derive(Args, Debug)]
pub struct Common {
    #[command(flatten)]
    pub identity: IdentityArgs,
    /// The token's file, or - for standard input. Used on the first start, then erased
    #[arg(long, value_name = "FILE")]
    pub join: Option<PathBuf>,
    /// Allow plain OpenFlow, or a named service, on an address that is not loopback
    #[arg(long)]
    pub allow_remote_plain: bool,
    /// The longest time between two looks for a recovery parcel while linked [default: 8s, but 5m
    /// where a connection is open already]
    #[arg(long, value_name = "DURATION", value_parser = parcel_interval)]
    pub parcel_interval: Option<Duration>,
    /// How long a channel may go without a byte from its peer, or with a local switch or controller
    /// that reads nothing, before it is ended. Keep it above their own probes
    #[arg(long, value_name = "DURATION", default_value = "15m", value_parser = dead_peer_timeout)]
    pub dead_peer_timeout: Duration,
    #[command(flatten)]
    pub daemon: Daemon,
    #[command(flatten)]
    pub services: ServiceArgs,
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

/// The options that say where a device's identity is kept, and how it finds the anchor.
#[derive(Args, Debug)]
pub struct IdentityArgs {
    /// The sidecar's state directory [default: /var/lib/anchor/switch or /var/lib/anchor/controller]
    #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
    pub state: Option<PathBuf>,
    /// Let a new token replace the identity in the state directory
    #[arg(long)]
    pub rejoin: bool,
    #[command(flatten)]
    pub anchors: Anchors,
}

type Parsed<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// What a sidecar offers and reaches.
#[derive(Args, Debug)]
#[command(next_help_heading = "Named services")]
pub struct ServiceArgs {
    /// Let peers reach the local server at ADDR as NAME, if the group allows that name; repeats
    #[arg(long, value_name = "NAME=ADDR", value_parser = named::<PlainAddress>)]
    offer: Vec<(ServiceName, PlainAddress)>,
    /// Listen at ADDR for clients of NAME, and give each the best peer that offers it, or with
    /// NAME@DEVICE that peer; repeats
    #[arg(long, value_name = "NAME[@DEVICE]=ADDR", value_parser = reach)]
    reach: Vec<(Reach, PlainAddress)>,
    /// Tell an offered server which device calls: `proxy` sends a PROXY header, `source` dials
    /// from that device's own loopback address, and `tls` shows a certificate in its name; repeats
    #[arg(long, value_name = "NAME=HOW", value_parser = named::<Identify>)]
    identify: Vec<(ServiceName, Identify)>,
    /// Carry only named services: listen for no bridge, and dial no controller
    #[arg(long)]
    pub no_openflow: bool,
}

impl ServiceArgs {
    pub fn config(&self) -> ServicesConfig {
        ServicesConfig {
            offer: self.offer.clone(),
            reach: self.reach.clone(),
            identify: self.identify.clone(),
            no_openflow: self.no_openflow,
        }
    }
}

fn halves(text: &str) -> Parsed<(&str, &str)> {
    let (name, value) =
        text.split_once('=').ok_or("write the service's name, then = and a value")?;
    Ok((name.trim(), value.trim()))
}

fn named<T>(text: &str) -> Parsed<(ServiceName, T)>
where
    T: FromStr<Err: Into<Box<dyn Error + Send + Sync>>>,
{
    let (name, value) = halves(text)?;
    Ok((name.parse()?, value.parse().map_err(Into::into)?))
}

fn reach(text: &str) -> Parsed<(Reach, PlainAddress)> {
    let (name, address) = halves(text)?;
    let (service, device) = name.split_once('@').map_or((name, None), |(it, at)| (it, Some(at)));
    let reach = Reach { service: service.parse()?, device: device.map(str::parse).transpose()? };
    Ok((reach, address.parse()?))
}
