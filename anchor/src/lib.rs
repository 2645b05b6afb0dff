//! The anchor daemon, which drives the authority, and the stores that hold its state.

pub mod daemon;
pub mod store;

#[cfg(feature = "etcd")]
pub use store::etcd::admin as replica;
