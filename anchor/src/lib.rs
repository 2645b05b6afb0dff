//! The anchor daemon, and the manager's and administrator's operations.

pub mod inventory;
pub mod store;
