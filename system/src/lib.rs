//! What both daemons need from the operating system.

pub mod clock;
pub mod confine;
pub mod control;
pub mod daemon;
pub mod endpoint;
pub mod files;
pub mod gate;
pub mod key_files;
pub mod link;
pub mod logging;
pub mod metrics;
pub mod net;
pub mod orders;
mod owner;
mod process;
pub mod random;
pub mod text;
pub mod wire;

pub use process::{lock, supervisor};
