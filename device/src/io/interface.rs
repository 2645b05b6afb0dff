//! What a driver tells a device, and what the device asks of it.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anchor_protocol::association::Subject;
use anchor_protocol::{Address, Handle, Name, Party, Refusal, ServiceName, Terms};
use bytes::Bytes;

use crate::channel::{Channel, ChannelEvent};
use crate::io::id::ConnectionId;
use crate::io::stored::Snapshot;

/// Something that has happened. An event about a connection that the device has closed is ignored.
#[derive(Debug)]
pub enum Event<'a> {
    /// A dial has succeeded. The address is our own end's, if the connection is over TCP.
    Connected(ConnectionId, Option<SocketAddr>),
    Received(ConnectionId, &'a [u8]),
    /// A dial has failed, or a connection has ended, with the system's error if there was one.
    Closed(ConnectionId, Option<String>),
    /// The deadline has come.
    Timer,
    /// The last [`Action::Save`] is over.
    Saved(SaveOutcome),
    /// News from a channel that was handed over in [`Action::Relay`].
    Channel(ConnectionId, ChannelEvent),
    /// The process is stopping: the device ends its channels, saves, and reports that it is done.
    Stop,
}

/// Where an accepted connection came from.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    Tcp { peer: SocketAddr, local: SocketAddr },
    Unix,
}

/// The service that a local listener stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reach {
    pub service: ServiceName,
    /// The only peer that will do, if not the best that offers it.
    pub device: Option<Name>,
}

impl Reach {
    pub(crate) fn admits(&self, peer: &Party) -> bool {
        self.device.as_ref().is_none_or(|device| device.matches(&peer.name))
    }
}

impl fmt::Display for Reach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.service.fmt(f)?;
        self.device.iter().try_for_each(|device| write!(f, "@{device}"))
    }
}

/// How much of a snapshot reached the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveOutcome {
    Written,
    /// A write failed, but the disk holds no association that the snapshot lacks.
    Incomplete,
    Failed,
}

/// Something that the driver must do, in the order given.
pub enum Action {
    /// Connect, and answer with [`Event::Connected`] or [`Event::Closed`].
    Dial(ConnectionId, Target),
    Send(ConnectionId, Bytes),
    /// Have TCP probe the connection whenever it has been idle for
    /// [`crate::timing::SWITCH_HEARTBEAT`], and end it when probes go unanswered for this long.
    KeepAlive(ConnectionId, Duration),
    /// Leave further bytes in the connection, for the channel that will take it over.
    StopReading(ConnectionId),
    /// Close the connection, or abandon its dial.
    Close(ConnectionId),
    /// Close it so that the other end sees an error.
    Reset(ConnectionId),
    /// From now on, both connections are the channel's, which goes by the ID of the protected one.
    Relay {
        protected: ConnectionId,
        plain: ConnectionId,
        channel: Box<Channel>,
    },
    /// Finish that channel at once, for this reason.
    EndChannel(ConnectionId, Refusal),
    /// Call [`Channel::resume`] on that channel.
    ResumeChannel(ConnectionId),
    /// Write the snapshot, its associations first, and answer with [`Event::Saved`].
    Save(Box<Snapshot>),
    Report(Report),
}

/// What to dial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// An anchor, or a controller's sidecar.
    Network(Address),
    /// An anchor, but at no IP address and port that one of these connections leads to. If the
    /// address has no other, the dial fails.
    Elsewhere(Address, Vec<ConnectionId>),
    /// The controller behind this sidecar.
    Controller,
    /// The server of a service that this sidecar offers, on behalf of the peer `caller`.
    Server { service: ServiceName, caller: Name },
}

/// News for the driver, its log and its metrics.
#[derive(Debug)]
pub enum Report {
    /// The identity is on disk, so the token can be erased.
    Joined,
    /// The device has given its token up, and does nothing more.
    JoinFailed(Address, Refusal),
    /// Connections may be accepted from now on. The device closes any that come sooner.
    Accepting,
    /// The anchor has given the device another role.
    RoleChanged,
    /// The link, or the anchor's view of this device, has changed: see [`crate::Device::status`].
    StatusChanged,
    /// This host's wall clock less the anchor's, in milliseconds.
    ClockSkew(i64),
    /// A connection, a request or a channel was refused; the text says which, and any cause.
    Refused(Refusal, String),
    /// A new association is in use, under this handle.
    Associated(Subject, Handle),
    /// A pair has ended, with its channels.
    PairEnded(Terms, Refusal),
    /// A channel has opened, this long after it was asked for.
    ChannelOpened(Duration),
    /// A channel has ended, cleanly or for a reason.
    ChannelEnded(Option<Refusal>),
    /// A channel has opened for a named service.
    StreamOpened(ServiceName),
    /// Such a channel has ended, cleanly or for a reason.
    StreamEnded(ServiceName, Option<Refusal>),
    /// The outcome of a [`Request`].
    Answered(RequestId, Result<(), Refusal>),
    /// Nothing is left to do after [`Event::Stop`].
    Stopped,
}

/// Something that an operator's command asks of a running device.
#[derive(Clone, Debug)]
pub enum Request {
    /// Asks the anchor whether it would grant this device anything, and how a switch's controllers
    /// are doing. It changes nothing.
    CheckAnchor,
    /// Has a switch associate afresh with the named controller, or with the best. That proves the
    /// whole path to the other sidecar, and touches no channel or controller.
    Associate(Option<Name>),
}

/// Pairs a [`Request`] with its [`Report::Answered`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub(crate) u64);

/// How a device is doing, for its gauges and its readiness.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub is_linked: bool,
    pub pairs: usize,
    pub channels: usize,
    pub channels_with_exchange: usize,
    /// What is left of the shortest lease that has channels.
    pub shortest_lease: Option<Duration>,
    /// Why the device can open no channel, if it cannot.
    pub obstacle: Option<Refusal>,
}
