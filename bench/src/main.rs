//! The programs that `scripts/bench` runs. Each reports on standard output, in lines of JSON.

mod controller;
mod fleet;
mod latency;
mod messages;
mod primitives;
mod relay;
mod switches;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use serde_json::json;

use switches::Switches;

#[derive(Parser)]
enum Command {
    /// Answer each PACKET_IN with a FLOW_MOD.
    Controller { listen: SocketAddr },
    /// Pass bytes on, with no protection.
    Relay { listen: SocketAddr, target: SocketAddr },
    /// Connect. Then, for each line of standard input, send PACKET_INs and check every reply.
    Load {
        target: SocketAddr,
        /// Their datapath IDs count from 1.
        #[arg(long)]
        switches: u64,
        /// Unanswered messages for each switch.
        #[arg(long)]
        in_flight: u32,
        #[arg(long)]
        milliseconds: u64,
    },
    /// Time connections, one after another, to the controller's first answer.
    Connect {
        target: SocketAddr,
        #[arg(long)]
        count: usize,
    },
    /// Join, link and associate a switch's sidecar for each token in a folder.
    Fleet {
        tokens: PathBuf,
        /// How many may be joining, or starting, at one time.
        #[arg(long)]
        at_once: NonZeroUsize,
        /// Offer the anchor no key exchange.
        #[arg(long)]
        no_exchange: bool,
    },
    /// Time the generators and the boxes.
    Primitives,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Malformed(#[from] anchor_openflow::Malformed),
    #[error(transparent)]
    Token(#[from] anchor_protocol::token::BadToken),
    #[error(transparent)]
    Randomness(#[from] anchor_crypto::NoSystemRandomness),
    #[error(transparent)]
    Join(#[from] anchor_sidecar::SidecarError),
    #[error(
        "{devices} devices need {needed} open files, and the limit is {limit}; see `ulimit -Hn`"
    )]
    Descriptors { devices: usize, needed: u64, limit: u64 },
    #[error("a device has no link to the anchor")]
    NoLink,
    #[error("a device has no association: {0}")]
    Refused(#[from] anchor_protocol::Refusal),
    #[error("switch {dpid}: expected {expected:02x?}, but got {got:02x?}")]
    Wrong { dpid: u64, expected: Vec<u8>, got: Vec<u8> },
    #[error("switch {0}: a reply came that nothing had asked for")]
    Unasked(u64),
    #[error("switch {0}: the connection ended")]
    Closed(u64),
    #[error("replies are missing, and none came for {0:?}")]
    Stalled(Duration),
}

/// Generous, so that only a real fault reaches it.
const PATIENCE: Duration = Duration::from_secs(20);

fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Controller { listen } => controller::serve(wire::listen(listen)?)?,
        Command::Relay { listen, target } => relay::serve(wire::listen(listen)?, target)?,
        Command::Load { target, switches, in_flight, milliseconds } => {
            let duration = Duration::from_millis(milliseconds);
            let connected = json!({ "connected": switches });
            let mut switches = Switches::connect(target, switches, PATIENCE)?;
            println!("{connected}");
            for line in io::stdin().lines() {
                line?;
                switches.load(in_flight, duration / 5)?;
                println!("{}", json!("warm"));
                let (mut latencies, took) = switches.load(in_flight, duration)?;
                let report = json!({
                    "replies": latencies.count(),
                    "seconds": took.as_secs_f64(),
                    "p50_us": latencies.percentile_us(50),
                    "p99_us": latencies.percentile_us(99),
                });
                println!("{report}");
            }
        }
        Command::Connect { target, count } => {
            let times = (0..count).map(|_| Ok(switches::first_answer(target)?.as_secs_f64() * 1e6));
            println!("{}", json!(times.collect::<Result<Vec<_>, Failure>>()?));
        }
        Command::Fleet { tokens, at_once, no_exchange } => {
            fleet::run(&tokens, at_once.get(), !no_exchange)?
        }
        Command::Primitives => println!("{}", primitives::measure()),
    }
    Ok(())
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("anchor-bench: {failure}");
            ExitCode::FAILURE
        }
    }
}
