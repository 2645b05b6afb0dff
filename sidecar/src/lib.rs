//! The switch's and the controller's sidecar: the daemons that drive an `anchor_device::Device`,
//! with their settings. `anchor-sidecar` and `anchor sidecar` both run [`command::Command`].

pub mod command;
pub mod controller;
pub mod driver;
pub mod exit;
mod exposure;
pub mod facts;
mod host;
mod run;
pub mod services;
pub mod settings;
pub mod switch;
pub mod terminal;
pub mod tls;
pub mod token_file;

pub use exposure::parse_listener;
pub use host::error::SidecarError;
pub use host::{metrics, offers, plain, state};
pub use run::{Config, has_used, start_device};
