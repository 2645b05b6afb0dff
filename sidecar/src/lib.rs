//! The switch's and the controller's sidecar.

pub mod controller;
pub mod doctor;
mod error;
pub mod join;
mod link;
mod metrics;
mod node;
pub mod ovs;
mod pair;
pub mod plain;
mod relay;
mod run;
pub mod state;
pub mod switch;

pub use error::SidecarError;
pub use run::Config;
