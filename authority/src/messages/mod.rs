//! What only the anchor and its managers say to each other. No sidecar needs it, so it is not in
//! `anchor_protocol`.

pub mod amendment;
pub mod manager_link;
pub mod report;
pub(crate) mod roster;
