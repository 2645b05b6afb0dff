//! `ovs`: pointing a bridge at its sidecar, and back.

use std::cell::RefCell;
use std::path::PathBuf;
use std::time::Duration;

use anchor_operator::ovs::{self, AttachOptions, Context, Event, OvsError};
use anchor_protocol::{Kind, Name};
use anchor_sidecar::plain::PlainAddress;
use anchor_sidecar::settings;
use clap::{Args, Subcommand};
use serde::Serialize;

use super::Outcome;
use crate::cli::arguments::Json;
use crate::cli::output;

/// The subcommands of `anchor ovs`.
#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Point a bridge at this host's sidecar, keeping its flows and controller settings
    Attach {
        #[command(flatten)]
        bridge: Bridge,
        /// The sidecar's state directory [default: /var/lib/anchor/switch]
        #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
        state: Option<PathBuf>,
        /// A listener of the sidecar to use; repeats [default: one for each of the bridge's
        /// controllers, if the sidecar has pinned listeners]
        #[arg(long, value_name = "ADDR")]
        to: Vec<PlainAddress>,
        /// Keep the paths to the anchor and the controllers open through the bridge [default: when
        /// this host's route to one of them leads through the bridge]
        #[arg(long)]
        in_band: bool,
        /// Attach although the sidecar is not ready, or the datapath ID is not enrolled
        #[arg(long)]
        force: bool,
        /// Set the secure fail mode, so that a bridge that is revoked or cut off does not forward
        /// everything
        #[arg(long)]
        secure: bool,
        /// Keep the bridge's present datapath ID from changing with its ports
        #[arg(long)]
        fix_dpid: bool,
        /// If no channel comes, put the bridge back as it was, even if that was plain text
        #[arg(long)]
        undo_on_failure: bool,
        /// How long to wait for the sidecar, and then for the bridge's channels [default: 10s for
        /// the sidecar to start, and 60s for the network]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        wait: Option<Duration>,
    },
    /// Give a bridge back the controllers that it had before
    Detach(Bridge),
    /// Name the bridges that are attached, one a line
    List {
        /// The sidecar's state directory [default: /var/lib/anchor/switch]
        #[arg(long, value_name = "DIR", env = "ANCHOR_STATE")]
        state: Option<PathBuf>,
        #[command(flatten)]
        database: Database,
    },
}

// The arguments that name a bridge. A doc comment here would become part of the help.
/// The arguments that name a bridge, and say how to reach Open vSwitch.
#[derive(Args, Debug)]
pub(crate) struct Bridge {
    /// The bridge's name in Open vSwitch
    #[arg(value_name = "BRIDGE")]
    name: String,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    json: Json,
}

/// The option that says how to reach Open vSwitch.
#[derive(Args, Debug)]
pub(crate) struct Database {
    /// The Unix socket of ovsdb-server [default: db.sock in $OVS_RUNDIR, or in
    /// /var/run/openvswitch]
    #[arg(long, value_name = "SOCKET", value_parser = database_socket)]
    pub db: Option<PathBuf>,
}

impl Database {
    pub(crate) fn socket(&self) -> PathBuf {
        self.db.clone().unwrap_or_else(ovs::default_database)
    }
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Report {
    changed: bool,
    changes: Vec<String>,
    /// The controllers to which the bridge has a channel.
    controllers: Vec<Name>,
    warnings: Vec<String>,
}

impl Report {
    fn record(&mut self, event: &Event<'_>) {
        self.changed |= event.is_change();
        match event {
            Event::Warning(warning) => self.warnings.push(warning.to_string()),
            Event::Connected(_, controller) => self.controllers.push((*controller).clone()),
            event if event.is_change() => self.changes.push(event.to_string()),
            _ => {}
        }
    }
}

fn database_socket(text: &str) -> Result<PathBuf, &'static str> {
    if text.starts_with("tcp:") || text.starts_with("ssl:") {
        return Err("the sidecar and the bridge share a host, so give the database's Unix socket");
    }
    Ok(text.strip_prefix("unix:").unwrap_or(text).into())
}

impl Bridge {
    fn run(&self, command: impl FnOnce(&Context<'_>) -> Result<(), OvsError>) -> Outcome {
        let name = &self.name;
        let json = RefCell::new(Report::default());
        let report = |event: Event<'_>| match event {
            event if self.json.wanted => json.borrow_mut().record(&event),
            Event::Warning(warning) => output::remark(format_args!("warning: {name}: {warning}")),
            // A closed standard output must not leave the bridge half moved.
            event => drop(output::line(format_args!("{name}: {event}"))),
        };
        let database = self.database.socket();
        let done = command(&Context::new(&database, name, &report));
        // A command that fails may have changed something too.
        let printed = if self.json.wanted { output::json(&json) } else { Ok(()) };
        done?;
        Ok(printed?)
    }
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Attach {
                bridge,
                state,
                to,
                in_band,
                force,
                secure,
                fix_dpid,
                undo_on_failure,
                wait,
            } => {
                let state = state.unwrap_or_else(|| settings::sidecar_state(Kind::Switch));
                let options = AttachOptions {
                    state: &state,
                    to: &to,
                    in_band,
                    force,
                    wait,
                    secure,
                    fix_dpid,
                    undo_on_failure,
                };
                bridge.run(|context| ovs::attach(context, &options))
            }
            Self::Detach(bridge) => bridge.run(ovs::detach),
            Self::List { state, database } => {
                let state = state.unwrap_or_else(|| settings::sidecar_state(Kind::Switch));
                Ok(ovs::attached(&database.socket(), &state)?.iter().try_for_each(output::line)?)
            }
        }
    }
}
