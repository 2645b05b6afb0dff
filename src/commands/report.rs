//! `status`, `events` and `random`, and the tables that other commands share.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anchor_authority::report::{DeviceState, DeviceStatus, Event, GroupStatus};
use anchor_manager::{BackupStatus, ManagerError, timing};
use anchor_operator::doctor;
use anchor_operator::finding::Finding;
use anchor_operator::hints::manager_option;
use anchor_protocol::Name;
use clap::Args;

use super::{Outcome, services};
use crate::cli::arguments::{AsManager, Json};
use crate::cli::failure::Failure;
use crate::cli::output::{self, listed, or_dash};

/// The last instant that RFC 3339 can spell.
const LAST_UNIX_MS: u64 = 253_402_300_799_999;

/// The arguments of `anchor status`.
#[derive(Args, Debug)]
pub(crate) struct Status {
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    manager: AsManager,
}

/// The anchor's status, and beside its fields what only this manager knows.
#[derive(serde::Serialize)]
struct StatusJson<'a> {
    #[serde(flatten)]
    anchor: &'a anchor_authority::report::Status,
    backup: BackupStatus,
    /// Whether none of the findings is a problem.
    ok: bool,
    findings: &'a [Finding],
}

impl Status {
    pub(crate) fn run(self) -> Outcome {
        let mut manager = self.manager.open()?;
        let status = manager.status()?;
        let backup = manager.backup_status();
        // A slow reader of the output must not keep other commands from the directory.
        drop(manager);
        let findings = &doctor::faults(&status, &manager_option(&self.manager.location()));
        if self.json.wanted {
            let ok = !findings.iter().any(Finding::is_problem);
            return Ok(output::json(&StatusJson { anchor: &status, backup, ok, findings })?);
        }
        let enrolled =
            status.devices.iter().filter(|device| device.state != DeviceState::Revoked).count();
        let online = status.devices.iter().filter(|device| device.online).count();
        output::line(format_args!(
            "Anchor {} at {}: {enrolled} devices enrolled, {online} online.",
            status.version,
            listed(&status.addresses, usize::MAX)
        ))?;
        for finding in findings {
            let weight = if finding.is_problem() { "Problem" } else { "Warning" };
            output::line(format_args!("{weight}: {finding}."))?;
        }
        super::backup::warning(&backup).iter().try_for_each(output::line)?;
        output::line("")?;
        group_table(&status.groups)?;
        output::line("")?;
        Ok(device_table(&status.devices)?)
    }
}

/// The arguments of `anchor events`.
#[derive(Args, Debug)]
pub(crate) struct Events {
    /// Keep printing events as they happen, through restarts of the anchor
    #[arg(long, short)]
    follow: bool,
    /// Start after this sequence number
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
    /// Print only alerts
    #[arg(long)]
    alerts: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    manager: AsManager,
}

impl Events {
    pub(crate) fn run(mut self) -> Outcome {
        let mut has_linked = false;
        loop {
            match self.read(&mut has_linked) {
                Err(Failure::Manager(ManagerError::Link(_) | ManagerError::NoAnchor(_)))
                    if self.follow && has_linked =>
                {
                    std::thread::sleep(timing::RELINK)
                }
                result => return result,
            }
        }
    }

    fn read(&mut self, has_linked: &mut bool) -> Outcome {
        let mut manager = self.manager.open()?;
        manager.link_and_release()?;
        if std::mem::replace(has_linked, true)
            && self.after > 0
            && manager.events(self.after - 1, false)?.is_empty()
        {
            // A recovered or restored anchor has a shorter log.
            self.after = 0;
        }
        loop {
            let events = manager.events(self.after, self.follow)?;
            match events.last() {
                Some(last) => self.after = last.sequence,
                None if !self.follow => return Ok(()),
                None => {}
            }
            events
                .iter()
                .filter(|event| event.alert || !self.alerts)
                .try_for_each(|event| self.print(event))?;
        }
    }

    fn print(&self, event: &Event) -> io::Result<()> {
        if self.json {
            return writeln!(io::stdout(), "{}", serde_json::to_string(event)?);
        }
        let time = humantime::format_rfc3339_millis(
            SystemTime::UNIX_EPOCH + Duration::from_millis(event.unix_ms.min(LAST_UNIX_MS)),
        );
        let alert = if event.alert { "ALERT " } else { "" };
        let who = event.device.as_ref().or(event.manager.as_ref());
        let by = event.author.as_ref().map(|author| format!(" (by {author})")).unwrap_or_default();
        output::line(format_args!(
            "{} {time} {alert}{} {}: {}{by}",
            event.sequence,
            event.kind,
            or_dash(who),
            event.detail
        ))
    }
}

/// The arguments of `anchor random`.
#[derive(Args, Debug)]
pub(crate) struct Random {
    /// How many bytes
    #[arg(value_name = "BYTES", default_value_t = 32)]
    count: u64,
    /// Write hexadecimal digits; the default on a terminal
    #[arg(long)]
    hex: bool,
    #[command(flatten)]
    manager: AsManager,
}

impl Random {
    pub(crate) fn run(self) -> Outcome {
        let mut manager = self.manager.open()?;
        manager.link_and_release()?;
        let hex = self.hex || io::IsTerminal::is_terminal(&io::stdout());
        let mut out = io::BufWriter::new(io::stdout().lock());
        let mut left = self.count;
        while left > 0 {
            for block in manager.random(left.div_ceil(32))? {
                let bytes = &block.expose()[..left.min(32) as usize];
                if hex {
                    bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?
                } else {
                    out.write_all(bytes)?
                }
                left -= bytes.len() as u64;
            }
        }
        if hex {
            writeln!(out)?;
        }
        Ok(out.flush()?)
    }
}

pub(super) fn unacknowledged(sidecars: &[Name]) -> io::Result<()> {
    if sidecars.is_empty() {
        return Ok(());
    }
    output::line(format_args!(
        "Not acknowledged by: {}. A channel ends when either of its ends hears.",
        listed(sidecars, 100)
    ))
}

fn presence(device: &DeviceStatus) -> &'static str {
    match (device.online, device.healthy) {
        (false, _) => "no",
        (true, Some(false)) => "yes, controller down",
        (true, _) => "yes",
    }
}

/// How many of the device's channels have the key exchange, as in "1 of 2".
fn channels_with_exchange(device: &DeviceStatus) -> String {
    let known = || device.channels.iter().filter_map(|channel| channel.has_exchange);
    match known().count() {
        0 => "-".into(),
        all => format!("{} of {all}", known().filter(|&has_exchange| has_exchange).count()),
    }
}

pub(super) fn device_table(devices: &[DeviceStatus]) -> io::Result<()> {
    let header = [
        "NAME",
        "KIND",
        "STATE",
        "ONLINE",
        "GROUPS",
        "DATAPATHS OR ADDRESS",
        "VERSION",
        "ASSOCIATED WITH",
        "EXCHANGE",
        services_heading(devices.iter().any(|device| services::summary(device).is_some())),
    ]
    .map(String::from);
    let rows = devices.iter().map(|device| {
        let mut versions: Vec<_> =
            device.channels.iter().map(|channel| &channel.openflow_version).collect();
        versions.sort_unstable();
        versions.dedup();
        let speaks = if versions.is_empty() {
            String::new()
        } else {
            format!(" (OpenFlow {})", listed(&versions, 6))
        };
        [
            device.name.to_string(),
            device.kind.to_string(),
            device.state.to_string(),
            presence(device).into(),
            listed(&device.groups, 3),
            device
                .dpids
                .as_ref()
                .map_or_else(|| or_dash(device.address.as_ref()), ToString::to_string),
            or_dash(device.version.as_ref()),
            listed(&device.associated_with, 4) + &speaks,
            channels_with_exchange(device),
            services::summary(device).unwrap_or_default(),
        ]
    });
    output::table([header].into_iter().chain(rows))
}

/// The heading of a last column that a network without services does not see.
fn services_heading(is_used: bool) -> &'static str {
    if is_used { "SERVICES" } else { "" }
}

pub(super) fn device_sheet(device: &DeviceStatus) -> io::Result<()> {
    let facts = [
        ("name", device.name.to_string()),
        ("kind", device.kind.to_string()),
        ("state", device.state.to_string()),
        ("online", presence(device).into()),
        ("manager", device.manager.to_string()),
        ("enrolment", device.enrolment.to_string()),
        ("groups", listed(&device.groups, usize::MAX)),
        ("datapath IDs", or_dash(device.dpids.as_ref())),
        ("address", or_dash(device.address.as_ref())),
        ("priority", or_dash(device.priority)),
        ("sidecar", or_dash(device.version.as_ref())),
        ("key exchange", or_dash(device.has_exchange.map(|has| if has { "yes" } else { "no" }))),
        ("clock skew", or_dash(device.clock_skew_ms.map(|skew| format!("{skew} ms")))),
        ("associated with", listed(&device.associated_with, usize::MAX)),
    ];
    let channels = device.channels.iter().map(|channel| {
        let exchange = match channel.has_exchange {
            Some(true) => ", with the key exchange",
            Some(false) => ", without the key exchange",
            None => "",
        };
        (
            "channel",
            format!(
                "{} with {}, OpenFlow {}{exchange}",
                channel.dpid, channel.peer, channel.openflow_version
            ),
        )
    });
    output::table(
        facts
            .into_iter()
            .filter(|(_, value)| value != "-")
            .chain(channels)
            .chain(services::facts(device))
            .map(|(label, value)| [label.into(), value]),
    )
}

pub(super) fn group_table(groups: &[GroupStatus]) -> io::Result<()> {
    let header = [
        "GROUP",
        "MANAGER",
        "PROTECTION",
        "REKEY",
        "GENERATOR",
        "LEASE",
        "STRICT",
        "RATE LIMIT",
        "SHARED WITH",
        "EXCHANGE",
        services_heading(groups.iter().any(|it| !it.group.services.is_empty())),
    ]
    .map(String::from);
    let rows = groups.iter().map(|GroupStatus { group, manager }| {
        [
            group.name.to_string(),
            manager.to_string(),
            group.policy.protection_name().into(),
            group.policy.rekey.to_string(),
            group.policy.generator_name().into(),
            humantime::format_duration(group.policy.lease()).to_string(),
            group.policy.strict.to_string(),
            or_dash(group.policy.rate_limit),
            listed(&group.shared_with, 4),
            group.policy.exchange.to_string(),
            group.services.to_string(),
        ]
    });
    output::table([header].into_iter().chain(rows))
}
