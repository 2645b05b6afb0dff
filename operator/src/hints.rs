//! How a suggested command starts the anchor, or names its state or a manager's.

use std::path::{Path, PathBuf};

use anchor_manager::Location;
use anchor_sidecar::settings::ANCHOR_STATE;

use crate::service::Service;
use crate::words::path_option;

/// How to start the anchor on `state`.
pub fn start_command(state: &Path) -> String {
    match Service::of_anchor(state) {
        Some(service) => format!("systemctl enable --now {}", service.unit),
        None => format!("anchor serve{}", path_option("state", state)),
    }
}

/// What a suggested command needs in order to name this state of the anchor's.
pub fn state_option(state: &Path) -> String {
    match state.as_os_str() == ANCHOR_STATE {
        true => String::new(),
        false => path_option("state", state),
    }
}

pub fn default_manager_dir() -> PathBuf {
    let data = std::env::var_os("XDG_DATA_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    data.unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".local/share"))
        .join("anchor/manager")
}

/// What a suggested command needs in order to name this manager.
pub fn manager_option(location: &Location) -> String {
    match location.dir == default_manager_dir() {
        true => String::new(),
        false => path_option("manager", &location.dir),
    }
}
