//! What both daemons need from the operating system.

pub mod confine;
pub mod endpoint;
pub mod logging;
pub mod supervisor;
pub mod text;
