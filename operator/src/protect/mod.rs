//! `protect`: from a bare host to a running sidecar and attached bridges.

mod child;
mod error;
mod host;
pub mod messages;
mod plan;
mod pool;
mod rollout;
pub mod step;
mod user;

pub use self::error::{HostError, ProtectError};
pub use self::plan::Mend;
pub use self::rollout::Rollout;
pub use self::user::User;
