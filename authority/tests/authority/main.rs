//! The authority's decisions, with time under the test's control.
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

mod amendments;
mod audience;
mod exchange;
mod holders;
mod news;
mod requests;
mod shares;
mod site;
mod slow_peers;
mod spent_tokens;
mod writes;
