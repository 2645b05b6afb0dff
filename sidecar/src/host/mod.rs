//! What a sidecar has of its own host: its files, its metrics, and its plain-text legs.

pub(crate) mod backend;
pub(crate) mod error;
pub mod metrics;
pub mod offers;
pub mod plain;
pub mod state;
