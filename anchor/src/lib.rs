//! The anchor daemon, which drives the authority, and the stores that hold its state.

pub mod daemon;
pub mod store;

#[cfg(feature = "etcd")]
pub use store::etcd::{admin as replica, formats};

/// The present, as the authority is told it.
pub fn now() -> anchor_authority::Now {
    use anchor_system::clock;
    anchor_authority::Now { moment: clock::now(), unix_ms: clock::unix_ms() }
}
