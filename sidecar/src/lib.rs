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

pub use host::error::SidecarError;
pub use host::{metrics, offers, plain, state};
pub use run::Config;
