//! The anchor daemon, and the manager's and administrator's operations.

pub mod admin;
pub mod authority;
pub mod daemon;
pub mod import;
pub mod inventory;
pub mod manager;
pub mod store;

#[cfg(feature = "etcd")]
pub use store::etcd::admin as replica;
