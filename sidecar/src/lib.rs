//! The switch's and the controller's sidecar: the daemons that drive an `anchor_device::Device`.

pub mod controller;
pub mod doctor;
pub mod driver;
mod exposure;
mod host;
pub mod join;
pub mod ovs;
mod run;
pub mod services;
pub mod switch;
pub mod tls;

/// The readers of other programs' text, for the fuzzers.
pub mod formats {
    pub use crate::exposure::parse_listener;
    pub use crate::ovs::backup::parse_entry;
    pub use crate::ovs::bridge::Bridge;
    pub use crate::ovs::database::Database;
    pub use crate::ovs::flow::Flow;
}

pub use host::error::SidecarError;
pub use host::{metrics, offers, plain, state};
pub use run::Config;
