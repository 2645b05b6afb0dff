//! `join`: using a token on a device.

use std::path::PathBuf;
use std::time::Duration;

use anchor_operator::join;
use anchor_operator::service::Service;
use anchor_protocol::roster::Device;
use anchor_protocol::{Kind, Name};
use anchor_sidecar::settings;
use anchor_sidecar::settings::sidecars::IdentityArgs;
use anchor_sidecar::state;
use anchor_sidecar::token_file::TokenFile;
use clap::Args;
use serde::Serialize;

use super::Outcome;
use crate::cli::arguments::Json;
use crate::cli::failure::Failure;
use crate::cli::output;

/// The arguments of `anchor join`.
#[derive(Args, Debug)]
pub(crate) struct Join {
    /// The token's file, which is then erased, or - for standard input
    #[arg(value_name = "FILE")]
    token: PathBuf,
    #[command(flatten)]
    identity: IdentityArgs,
    /// How long to wait for the anchor
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// Leave the packaged service as it is
    #[arg(long)]
    no_start: bool,
    /// Succeed if this device has joined already, though its sidecar runs or FILE is erased
    #[arg(long)]
    if_new: bool,
    #[command(flatten)]
    json: Json,
}

/// What `--json` prints.
#[derive(Serialize)]
struct Report<'a> {
    changed: bool,
    name: &'a Name,
    kind: Kind,
}

impl Join {
    pub(crate) fn run(self) -> Outcome {
        let (device, mut changed) = self.join()?;
        let (name, kind) = (&device.name, device.role.kind());
        let dir = self.identity.dir(kind);
        let is_default = dir == settings::sidecar_state(kind);
        let shown = dir.display();
        let said = (!self.json.wanted).then(|| {
            output::line(format_args!(
                "This is {name}, a {}. Its state is in {shown}.",
                device.role
            ))
        });
        output::remark(match Service::of_sidecar(kind).filter(|_| is_default) {
            Some(service) if self.no_start => {
                format!("Next, run `systemctl enable --now {}`.", service.unit)
            }
            Some(service) => {
                changed = changed || !service.is_enabled();
                service.enable()?;
                format!("{} runs, now and at every boot.", service.unit)
            }
            None if is_default => format!("Next, run `anchor sidecar {kind}`."),
            None => format!("Next, run `anchor sidecar {kind} --state {shown}`."),
        });
        Ok(said.unwrap_or_else(|| output::json(&Report { changed, name, kind }))?)
    }

    /// The device, and whether it is new here.
    fn join(&self) -> Result<(Device, bool), Failure> {
        let is_erased = self.token.as_os_str() != "-" && !self.token.try_exists().unwrap_or(true);
        if self.if_new
            && is_erased
            && let Some(device) = self.only_device()
        {
            return Ok((device, false));
        }
        let file = TokenFile::read(&self.token)?;
        let dir = self.identity.dir(file.token.kind);
        state::make_private(&dir);
        match join::made_by(&file.token, &dir) {
            Some(device) if self.if_new => {
                file.erase();
                Ok((device, false))
            }
            made => {
                settings::interface::follow(&format!("sidecar.{}", file.token.kind))?;
                let IdentityArgs { anchors, rejoin, .. } = &self.identity;
                Ok((join::join(&dir, file, &anchors.extra, *rejoin, self.wait)?, made.is_none()))
            }
        }
    }

    /// With no token to tell the kind, a host that is both switch and controller needs `--state`.
    fn only_device(&self) -> Option<Device> {
        let mut joined = [Kind::Switch, Kind::Controller].into_iter().filter_map(|kind| {
            let dir = self.identity.dir(kind);
            state::make_private(&dir);
            let device = state::read(&dir).ok()?.identity?.device;
            (device.role.kind() == kind).then_some(device)
        });
        joined.next().filter(|_| joined.next().is_none())
    }
}
