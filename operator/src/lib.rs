//! What a person runs on or against a host. No daemon uses it, so it is outside the trusted base.

pub mod doctor;
pub mod finding;
pub mod hints;
pub mod join;
pub mod ovs;
pub mod protect;
pub mod service;
mod sidecar;
pub mod words;
