//! The switch's and the controller's sidecar: the daemons that drive an `anchor_device::Device`.

pub mod controller;
pub mod doctor;
pub mod driver;
mod error;
pub mod join;
pub mod metrics;
pub mod ovs;
pub mod plain;
mod run;
pub mod state;
pub mod switch;

pub use error::SidecarError;
pub use run::Config;
