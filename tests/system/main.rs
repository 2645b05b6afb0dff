//! The real binary, driven as its users drive it, with emulated switches and controllers.
//!
//! These tests need no root and no packages, and use only loopback. With `--nocapture` some of
//! them print the times that they measured.
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

mod support;

mod bad_input;
mod crowds;
mod failover;
mod hidden_messages;
mod lifecycle;
mod managers;
mod outages;
mod peers;
mod policy;
mod recovery;
mod relay;
mod restarts;
mod restores;
mod revocation;
mod secrecy;
mod services;
mod streams;
mod tampering;
mod tokens;
mod transports;
