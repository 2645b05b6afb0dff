//! `replica`: several anchors on etcd. A build without etcd has the same commands, and refuses them.
#![cfg_attr(not(feature = "etcd"), allow(dead_code))]

#[cfg(feature = "etcd")]
mod run;

use std::path::PathBuf;
use std::time::Duration;

use anchor_protocol::Address;
use anchor_sidecar::settings::options::{AnchorState, dialable};
use clap::{Args, Subcommand};

use crate::cli::arguments::Json;

/// The subcommands of `anchor replica`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Move a stopped anchor's state from SQLite to etcd, and make it the first replica
    #[command(mut_arg("endpoints", |etcd| etcd.required(true)))]
    Migrate {
        #[command(flatten)]
        state: AnchorState,
        /// Which of the anchor's addresses is this host's, if it has several
        #[arg(long, value_name = "ADDR", value_parser = dialable)]
        address: Option<Address>,
        /// How often the cluster key steps; this bounds forward secrecy
        #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = interval)]
        step_key_every: Duration,
        #[command(flatten)]
        etcd: Etcd,
        #[command(flatten)]
        prefix: Prefix,
    },
    /// On the serving anchor's host: announce a new replica's address, and print its token
    Add {
        /// Where devices will reach the new replica
        #[arg(value_name = "ADDR", value_parser = dialable)]
        address: Address,
        #[command(flatten)]
        state: AnchorState,
    },
    /// Use a replica's token on this host
    #[command(mut_arg("endpoints", |etcd| etcd.required(true)))]
    Join {
        /// The token's file, which is then erased; '-' is standard input
        #[arg(value_name = "FILE")]
        token: PathBuf,
        #[command(flatten)]
        state: AnchorState,
        #[command(flatten)]
        etcd: Etcd,
        #[command(flatten)]
        prefix: Prefix,
    },
    /// Change a stopped replica's settings; --etcd replaces all of the etcd options
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true)
        .args(["address", "step_key_every", "endpoints"]))]
    Set {
        #[command(flatten)]
        state: AnchorState,
        /// This replica's address; announce a new one with `anchor address add`
        #[arg(long, value_name = "ADDR", value_parser = dialable)]
        address: Option<Address>,
        /// How often the cluster key steps while this replica serves
        #[arg(long, value_name = "DURATION", value_parser = interval)]
        step_key_every: Option<Duration>,
        #[command(flatten)]
        etcd: Etcd,
    },
    /// On the serving anchor's host: set the format of the replicas' state
    Format {
        /// 2 makes changes to a large roster cheap, and stops replicas of release 0.1.0; 1 goes back
        #[arg(value_name = "N", value_parser = clap::value_parser!(u32).range(1..=2))]
        format: u32,
        #[command(flatten)]
        state: AnchorState,
    },
    /// Show who serves, who stands by, and which of etcd's members answer
    Status {
        #[command(flatten)]
        state: AnchorState,
        #[command(flatten)]
        json: Json,
    },
}

/// The options that say how to reach etcd, and how to log in.
#[derive(Args, Debug)]
#[command(next_help_heading = "etcd")]
pub(crate) struct Etcd {
    /// The members' client URLs; repeats, or separate them with commas
    #[arg(long = "etcd", value_name = "URL", value_delimiter = ',')]
    endpoints: Vec<String>,
    /// The authority that signed etcd's certificates, in PEM; turns TLS on
    #[arg(long, value_name = "FILE", requires = "endpoints")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["etcd_key", "etcd_ca"])]
    etcd_cert: Option<PathBuf>,
    /// The client certificate's key, in PEM
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// A user who may read and write everything under the prefix
    #[arg(long, value_name = "NAME", requires_all = ["etcd_password_file", "endpoints"])]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

/// The option that names a deployment's part of etcd.
#[derive(Args, Debug)]
pub(crate) struct Prefix {
    /// Where in etcd the deployment's state lies
    #[arg(long, value_name = "PREFIX", default_value = "/anchor", help_heading = "etcd")]
    etcd_prefix: String,
}

fn interval(text: &str) -> Result<Duration, String> {
    const RANGE: std::ops::RangeInclusive<u64> = 1..=30 * 24 * 3600;
    match humantime::parse_duration(text) {
        Ok(every) if every.subsec_nanos() == 0 && RANGE.contains(&every.as_secs()) => Ok(every),
        _ => Err("write whole seconds from 1s to 30d, with a unit, as in 1h".into()),
    }
}

#[cfg(not(feature = "etcd"))]
impl Command {
    pub(crate) fn run(self) -> crate::cli::failure::Outcome {
        Err(crate::cli::failure::Failure::NoEtcd)
    }
}
