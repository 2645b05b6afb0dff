//! Every decision of both sidecars, as a state machine with no sockets, files or clock.
//!
//! A driver gives a [`Device`] each [`Event`] with the time, carries out the [`Action`]s that it
//! hands back, and wakes it at its deadline. The sidecar drives it with tokio, and the simulation
//! in virtual time.
//!
//! Once a handshake is complete, the device hands over a [`Channel`]: a small machine of its own,
//! which relays one OpenFlow connection, or one stream of a named service, without a trip through
//! the device for each message.
//!
//! | Module | Decides |
//! |---|---|
//! | `join` | how a token becomes an identity |
//! | `link` | which anchor to talk to, what to tell it, and when to look for recovery parcels |
//! | `pairs` | which associations stand, and which channels they carry |
//! | `io` | how actions, timers and writes to disk are asked for; [`stored`] is what is written |
//! | `switch` | which controller a bridge or a client gets, and when to renew a lease |
//! | `controller` | which connections reach the controller or a server, and which switch a client gets |
//! | [`channel`] | what passes through a channel, and when it is dead |
//! | [`timing`] | every wait, with its reason |

pub mod channel;
mod controller;
mod device;
mod io;
mod join;
mod link;
mod pairs;
pub mod proxy;
mod running;
mod shared;
mod switch;
pub mod timing;

pub use channel::Channel;
pub use device::Device;
pub use io::config::Config;
pub use io::id::ConnectionId;
pub use io::interface::{
    Action, Event, Origin, Reach, Report, Request, RequestId, SaveOutcome, Status, Target,
};
pub use io::{Now, Randomness, stored};
pub use pairs::Pair;
