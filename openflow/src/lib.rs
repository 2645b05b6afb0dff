//! OpenFlow framing, and the few bodies that a sidecar reads.
//!
//! Every version shares one header, so a stream of any version, known or not, can be cut into
//! messages. Nothing here copies or allocates: a [`Message`] borrows the caller's buffer.
//!
//! A name such as `struct ofp_header` is that of a layout in Open vSwitch's `include/openflow/`,
//! which has a header for each version of the OpenFlow specification.
//!
//! ```
//! use anchor_openflow::{Messages, type_name};
//!
//! // A whole ECHO_REQUEST, and the first two bytes of the next message.
//! let mut messages = Messages::new(&[4, 2, 0, 8, 0, 0, 0, 1, 4, 10]);
//! let header = messages.next().unwrap()?.header();
//! assert_eq!(type_name(header.version, header.kind), "echo_request");
//! assert!(messages.next().is_none());
//! assert_eq!(messages.rest(), [4, 10]);
//! # Ok::<(), anchor_openflow::Malformed>(())
//! ```

#![cfg_attr(not(test), no_std)]

mod body;
mod frame;
mod length;
mod malformed;
mod names;
mod numbers;
mod ports;

pub use body::{ErrorMessage, FeaturesReply, Hello};
pub use frame::{HEADER_LEN, Header, MAX_LEN, Message, Messages, split};
pub use malformed::Malformed;
pub use names::{TYPE_NAMES, type_index, type_name, version_name};
