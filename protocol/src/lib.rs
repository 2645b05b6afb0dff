//! Every message and state machine, with no sockets, files or clock: time and randomness are
//! passed in. `docs/protocol.md` describes the same steps in words.

mod address;
pub mod association;
mod author;
pub mod codec;
pub mod device_link;
mod dpid;
pub mod exchange;
mod explained;
mod features;
pub mod frame;
pub mod gate;
pub mod handshake;
pub mod identity;
mod ids;
mod kind;
pub mod known_addresses;
pub mod link;
mod name;
mod policy;
mod rate;
pub mod recovery;
mod refusal;
pub mod registration;
pub mod roster;
pub mod services;
pub mod step;
pub mod ticket;
pub mod token;

pub use address::{Address, BadAddress, MAX_ADDRESSES, is_interface_name};
pub use author::Author;
pub use dpid::{BadDpid, Dpid, DpidSet};
pub use explained::Explained;
pub use features::Features;
pub use ids::{BadRecoveryId, EnrolmentId, Handle, NetworkId, Nonce, RecoveryId, Slot};
pub use kind::Kind;
pub use name::{BadName, Name};
pub use policy::{BadPolicy, Exchange, Party, Policy, Rekey, Terms};
pub use rate::RateLimiter;
pub use refusal::{Fault, Refusal};
pub use services::{BadService, Service, ServiceName, Services};

/// A reading of a monotonic clock, from an origin of the caller's choice.
pub type Moment = std::time::Duration;
