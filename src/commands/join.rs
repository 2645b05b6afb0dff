//! `join`: using a token on a device.

use std::path::PathBuf;
use std::time::Duration;

use anchor_operator::join;
use anchor_operator::service::Service;
use anchor_operator::words::shell_word;
use anchor_protocol::roster::Device;
use anchor_protocol::token::BadToken;
use anchor_protocol::{Kind, Name};
use anchor_sidecar::settings::sidecars::IdentityArgs;
use anchor_sidecar::state;
use anchor_sidecar::token_file::TokenFile;
use anchor_sidecar::{SidecarError, settings};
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
    /// Succeed if this device has joined already, though its sidecar runs or FILE is gone or empty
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
        let service = Service::of_sidecar(kind).filter(|_| is_default);
        let interface = unsaved_interface(kind);
        if let (Some(service), Some(name)) = (&service, &interface) {
            output::remark(format_args!(
                "{} does not get this command's interface. Set `interface = \"{name}\"` in {}, and restart it.",
                service.unit,
                settings::DEFAULT_FILE
            ));
        }
        let option =
            interface.map(|it| format!(" --interface {}", shell_word(&it))).unwrap_or_default();
        output::remark(match service {
            Some(service) if self.no_start => {
                format!("Next, run `systemctl enable --now {}`.", service.unit)
            }
            Some(service) => {
                changed = changed || !service.is_enabled();
                service.enable()?;
                format!("{} runs, now and at every boot.", service.unit)
            }
            None if is_default => format!("Next, run `anchor sidecar {kind}{option}`."),
            None => format!("Next, run `anchor sidecar {kind} --state {shown}{option}`."),
        });
        Ok(said.unwrap_or_else(|| output::json(&Report { changed, name, kind }))?)
    }

    /// The device, and whether it is new here.
    fn join(&self) -> Result<(Device, bool), Failure> {
        let file = TokenFile::read(&self.token);
        // A token on a read-only mount is erased by emptying it at its source.
        let is_erased = match &file {
            Err(SidecarError::Token(_, fault)) => *fault == BadToken::Empty,
            Err(_) => self.token.as_os_str() != "-" && !self.token.try_exists().unwrap_or(true),
            Ok(_) => false,
        };
        if self.if_new
            && is_erased
            && let Some(device) = self.only_device()
        {
            return Ok((device, false));
        }
        let file = file?;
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

/// The interface of this command, unless the settings give the sidecar the same.
fn unsaved_interface(kind: Kind) -> Option<String> {
    let section = format!("sidecar.{kind}");
    settings::interface::of(&section)
        .filter(|name| settings::interface::saved(&section).as_ref() != Some(name))
}
