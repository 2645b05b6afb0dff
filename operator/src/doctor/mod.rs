//! `doctor`: what is wrong on this device, this anchor, or this manager's network.

mod addresses;
mod anchor;
mod devices;
mod interface;
mod manager;

use std::path::Path;

use anchor_manager::{Location, ManagerError, admin};
use anchor_protocol::{Address, Kind};
use anchor_sidecar::{SidecarError, settings};
use anchor_system::net;

pub use self::anchor::log_recovery_keys;
pub use self::devices::faults;
pub use self::manager::backup_lack;
use crate::finding::{Check, Finding};
use crate::service::Service;
use crate::{ovs, sidecar};

/// What to examine.
pub struct Doctor<'a> {
    /// A sidecar's or the anchor's directory. `None` for those that this host's settings name.
    pub state: Option<&'a Path>,
    pub manager: &'a Location,
    /// Whether the user asked for the manager. If not, it is examined only where no sidecar is.
    pub names_manager: bool,
    pub extra_anchors: &'a [Address],
    pub open_vswitch: ovs::Location<'a>,
}

/// Why the examination itself failed.
#[derive(Debug, thiserror::Error)]
pub enum DoctorError {
    #[error(transparent)]
    Sidecar(#[from] SidecarError),
    #[error(transparent)]
    Manager(#[from] ManagerError),
}

impl Doctor<'_> {
    pub fn findings(&self) -> Result<Vec<Finding>, DoctorError> {
        let Self { manager, names_manager, .. } = *self;
        let (anchors, mut sidecars): (Vec<_>, Vec<_>) = match self.state {
            Some(dir) => [dir.to_owned()].into_iter().partition(|dir| admin::holds_anchor(dir)),
            None if names_manager => Default::default(),
            None => (
                [settings::anchor_state()]
                    .into_iter()
                    .filter(|it| admin::holds_anchor(it))
                    .collect(),
                KINDS.map(settings::sidecar_state).into_iter().filter(|dir| is_used(dir)).collect(),
            ),
        };
        let is_managers_host = self.state.is_none() && sidecars.is_empty() && is_used(&manager.dir);
        let has_manager = names_manager || is_managers_host;
        if anchors.is_empty() && sidecars.is_empty() && !has_manager {
            sidecars.push(settings::sidecar_state(Kind::Switch));
        }
        let mut findings = Vec::new();
        for dir in sidecars {
            findings.extend(self.sidecar(&dir)?);
        }
        for dir in anchors {
            let is_default = dir == settings::anchor_state();
            findings.extend(anchor::walk(&dir, manager.recovery_key_path())?);
            findings.extend(is_default.then(|| not_enabled("anchor")).flatten());
        }
        if has_manager {
            // The manager's look at the addresses is the better one, since it has a key to prove.
            findings.retain(|finding| finding.check != Check::Addresses);
            findings.extend(manager::walk(manager, self.extra_anchors)?);
        }
        Ok(findings)
    }

    fn sidecar(&self, dir: &Path) -> Result<Vec<Finding>, DoctorError> {
        let service = KINDS.into_iter().find(|&kind| dir == settings::sidecar_state(kind));
        let identity = sidecar::read_identity(dir).ok();
        let kind =
            identity.as_ref().map_or(service.unwrap_or(Kind::Switch), |it| it.device.role.kind());
        let asked = settings::interface::of(&format!("sidecar.{kind}"));
        net::interface::choose(asked.clone());
        let mut walk = sidecar::walk(dir, service.is_some(), self.extra_anchors)?;
        let (used, anchors, peers) = match &walk.facts {
            Some(facts) => (facts.interface.clone(), facts.anchors.clone(), facts.peer_addresses()),
            None => {
                let known = identity.map(|it| it.anchors).unwrap_or_default();
                (asked.clone(), [self.extra_anchors, &known].concat(), Vec::new())
            }
        };
        interface::examine(&mut walk.findings, asked.as_deref(), used.as_deref(), &anchors, &peers);
        sidecar::authorities::examine(&mut walk);
        ovs::examine(&mut walk, &self.open_vswitch);
        walk.findings.extend(service.and_then(|kind| not_enabled(&format!("anchor-{kind}"))));
        Ok(walk.findings)
    }
}

const KINDS: [Kind; 2] = [Kind::Switch, Kind::Controller];

fn is_used(dir: &Path) -> bool {
    match dir.read_dir() {
        Ok(mut entries) => entries.next().is_some(),
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    }
}

fn not_enabled(service: &str) -> Option<Finding> {
    let Service { unit } = Service::named(service).filter(Service::runs_only_until_reboot)?;
    let detail = format!("{unit} runs, but would not start at a boot");
    let cure = format!("run `systemctl enable {unit}`");
    Some(Check::State.problem("not_enabled", detail, cure).as_warning())
}
