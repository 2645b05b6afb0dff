//! The packaged systemd services.

use std::path::Path;
use std::process::Command;

/// Exists while systemd runs the host; see sd_booted(3).
const SYSTEMD: &str = "/run/systemd/system";
const UNIT_FOLDERS: [&str; 3] =
    ["/etc/systemd/system", "/lib/systemd/system", "/usr/lib/systemd/system"];

/// One of the package's units, which `anchor join` starts.
pub struct Service {
    pub unit: String,
}

/// A service that failed to start after its device had joined.
#[derive(Debug, thiserror::Error)]
#[error("this device has joined, but {unit} did not start ({cause}); see `journalctl -u {unit}`")]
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

    /// Starts it now and at every boot, and returns once it listens.
    pub fn enable(&self) -> Result<(), NotStarted> {
        let status =
            Command::new("systemctl").args(["enable", "--now", "--quiet", &self.unit]).status();
        let cause = match status {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => format!("systemctl: {status}"),
            Err(error) => format!("systemctl: {error}"),
        };
        Err(NotStarted { unit: self.unit.clone(), cause })
    }
}
