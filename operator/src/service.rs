//! The packaged systemd services.

use std::path::Path;
use std::process::Command;

use anchor_protocol::Kind;
use anchor_sidecar::settings::ANCHOR_STATE;

/// Exists while systemd runs the host; see sd_booted(3).
const SYSTEMD: &str = "/run/systemd/system";
const UNIT_FOLDERS: [&str; 3] =
    ["/etc/systemd/system", "/lib/systemd/system", "/usr/lib/systemd/system"];

/// One of the package's units.
pub struct Service {
    pub unit: String,
}

/// A service that failed to start on a state that was ready for it.
#[derive(Debug, thiserror::Error)]
#[error("the keys are in place, but {unit} did not start ({cause}); see `journalctl -u {unit}`")]
pub struct NotStarted {
    unit: String,
    cause: String,
}

impl Service {
    /// The service, if it is installed and we may start it.
    pub fn named(name: &str) -> Option<Self> {
        let unit = format!("{name}.service");
        let is_installed = UNIT_FOLDERS.iter().any(|folder| Path::new(folder).join(&unit).exists());
        let is_ours = rustix::process::geteuid().is_root() && Path::new(SYSTEMD).is_dir();
        (is_installed && is_ours).then_some(Self { unit })
    }

    /// The anchor's, if it would run on `state`.
    pub fn of_anchor(state: &Path) -> Option<Self> {
        Self::named("anchor").filter(|_| state.as_os_str() == ANCHOR_STATE)
    }

    pub fn of_sidecar(kind: Kind) -> Option<Self> {
        Self::named(&format!("anchor-{kind}"))
    }

    /// Whether it runs now, and would not after a reboot.
    pub fn runs_only_until_reboot(&self) -> bool {
        let is = |question| {
            let status = Command::new("systemctl").args([question, "--quiet", &self.unit]).status();
            status.is_ok_and(|status| status.success())
        };
        is("is-active") && !is("is-enabled")
    }

    /// Starts it now and at every boot, and returns once it listens.
    pub fn enable(&self) -> Result<(), NotStarted> {
        let enabled = self.systemctl(&["enable", "--now"]);
        enabled.map_err(|cause| NotStarted { unit: self.unit.clone(), cause })
    }

    /// If this fails, whatever needs the state directory next says that it is in use.
    pub fn stop(&self) {
        let _ = self.systemctl(&["stop"]);
    }

    /// Whether [`Self::enable`] would change nothing.
    pub fn is_enabled(&self) -> bool {
        ["is-enabled", "is-active"].iter().all(|query| self.systemctl(&[query]).is_ok())
    }

    fn systemctl(&self, request: &[&str]) -> Result<(), String> {
        match Command::new("systemctl").args(request).args(["--quiet", &self.unit]).status() {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("systemctl: {status}")),
            Err(error) => Err(format!("systemctl: {error}")),
        }
    }
}
