//! How a device and its driver name connections.

/// Names one connection, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(crate) number: u64,
    pub(crate) purpose: Purpose,
}

/// What a connection is for, which says where its events go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Purpose {
    Claim,
    Link,
    Parcel,
    /// Between two sidecars.
    Protected,
    /// To the local switch or controller.
    Plain,
    /// To the local client or server of a named service.
    Stream,
}
