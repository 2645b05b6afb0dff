//! What a channel needs from its driver, and what it has to tell.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use anchor_crypto::Prg;
use anchor_protocol::{Dpid, Moment, Refusal};

/// One of a channel's two connections. No call waits: after `Pending`, the driver pumps the channel
/// again when the connection is ready.
pub trait Leg {
    /// Zero is the end of the stream, clean or not.
    fn read(&mut self, buffer: &mut [u8]) -> Poll<usize>;
    /// Zero means that the connection is broken.
    fn write(&mut self, bytes: &[u8]) -> Poll<usize>;
    /// Closes the sending half.
    fn shutdown(&mut self);
    /// Whether a call has met an error, so that the end of the stream is no clean one.
    fn is_broken(&self) -> bool {
        false
    }
}

/// The rest of the sidecar, as a channel sees it. Ordinary traffic is only counted.
pub trait Host {
    fn now(&self) -> Moment;
    /// A generator with new randomness in it.
    fn generator(&mut self) -> Prg;
    /// Counts a run of messages of one type, which indexes `anchor_openflow::TYPE_NAMES`.
    fn count(&mut self, direction: Direction, type_index: usize, messages: u64, bytes: u64);
    /// Counts bytes of a stream that is not OpenFlow.
    fn count_bytes(&mut self, _direction: Direction, _bytes: u64) {}
    /// Has [`crate::Device::claim`] judge a FEATURES_REPLY, before it is forwarded.
    fn claim(&mut self, claim: Claim) -> Result<Verdict, Refusal>;
    /// Passes the event to the device, in [`crate::Event::Channel`].
    fn notify(&mut self, event: ChannelEvent);
}

/// Which way a message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToController,
    ToSwitch,
}

/// Who a switch says it is, in a FEATURES_REPLY.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub dpid: Dpid,
    pub auxiliary_id: u8,
    /// The message's OpenFlow version.
    pub version: u8,
}

impl Claim {
    /// What tells one of a controller's connections from another.
    pub(crate) fn connection(self) -> (Dpid, u8) {
        (self.dpid, self.auxiliary_id)
    }
}

/// What to do with a FEATURES_REPLY that is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Forward,
    /// Deliver nothing more until [`super::Channel::resume`].
    Hold,
}

/// News from a channel for the device.
#[derive(Debug)]
pub enum ChannelEvent {
    /// The local controller has sent its first message.
    LocalSpoke,
    /// The local bridge has given its name. The text is the bridge's own.
    BridgeNamed(String),
    /// The local switch or controller has hung up.
    LocalClosed {
        /// How long its ECHO_REQUEST had gone with no byte in return.
        unanswered: Duration,
        /// Whether the far end's switch or controller ever spoke.
        heard_peer: bool,
    },
    /// Sent by the driver once the plain leg is closed, with the system's error if there was one.
    Ended(Ending, Option<String>),
}

/// How a channel ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Both directions closed cleanly.
    Closed,
    Here(Refusal),
    ByPeer(Refusal),
}

impl Ending {
    pub fn reason(self) -> Option<Refusal> {
        match self {
            Self::Closed => None,
            Self::Here(reason) | Self::ByPeer(reason) => Some(reason),
        }
    }
}

/// The messages and bytes that all of a device's channels have carried, for its heartbeats.
#[derive(Default)]
pub(crate) struct Totals([AtomicU64; 2]);

impl Totals {
    pub(crate) fn add(&self, messages: u64, bytes: u64) {
        self.0[0].fetch_add(messages, Relaxed);
        self.0[1].fetch_add(bytes, Relaxed);
    }

    pub(crate) fn get(&self) -> (u64, u64) {
        (self.0[0].load(Relaxed), self.0[1].load(Relaxed))
    }
}
