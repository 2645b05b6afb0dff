//! From a sidecar's options to its running daemon.

use std::net::IpAddr;

use anchor_protocol::Kind;
use clap::Subcommand;

use crate::controller::{self, ControllerConfig};
use crate::settings::sidecars::{Common, Controller, Switch};
use crate::switch::{self, Listen, SwitchConfig};
use crate::{Config, SidecarError, settings};

/// The subcommands of `anchor-sidecar`, and of `anchor sidecar`.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Take plain OpenFlow from this host's bridges, and carry it to controllers
    Switch(Switch),
    /// Take channels from enrolled switches, and give their OpenFlow to this host's controller
    Controller(Controller),
}

impl Common {
    fn config(&self, kind: Kind) -> Config {
        Config {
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
            Self::Switch(Switch { listen, allow_from, common }) => {
                switch_config(listen, allow_from, common).offers(&common.config(Kind::Switch))?;
                (
                    listen.iter().map(|l| &l.address).filter(|_| allow_from.is_empty()).collect(),
                    common,
                )
            }
            Self::Controller(Controller { controller, common, .. }) => {
                let services = common.services.config();
                services.offers(Kind::Controller, &[controller], common.allow_remote_plain)?;
                (vec![controller], common)
            }
        };
        let is_checked = !common.allow_remote_plain && !common.services.no_openflow;
        legs.into_iter().filter(|_| is_checked).try_for_each(|leg| leg.resolve_local().map(drop))
    }

    pub fn run(self) -> Result<(), SidecarError> {
        settings::interface::follow(match self {
            Self::Switch(_) => "sidecar.switch",
            Self::Controller(_) => "sidecar.controller",
        })?;
        match self {
            Self::Switch(Switch { listen, allow_from, common }) => switch::serve(
                &common.config(Kind::Switch),
                &switch_config(&listen, &allow_from, &common),
                &common.daemon.options(),
            ),
            Self::Controller(Controller { controller, listen, proxy_protocol, common }) => {
                controller::serve(
                    &common.config(Kind::Controller),
                    &ControllerConfig { controller, listen, proxy_protocol },
                    &common.daemon.options(),
                )
            }
        }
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
