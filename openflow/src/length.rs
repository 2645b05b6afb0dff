//! Messages that give their length twice: in the header, and in the structure that ends them.
//!
//! openflowj, the parser of ONOS and Floodlight, starts the next message where the last field of
//! this one ended, whatever the header said. If the two lengths differ, it loses step with us, and
//! can find a FEATURES_REPLY in what we took for a body, in this message or in any later one.
//!
//! Every other message is safe. Either it has a fixed size, which openflowj compares with the
//! header's, or its last field is "all that is left", as a PACKET_IN's payload is. In both, a
//! parser that does not end at the header's length fails, and the controller hangs up.

use crate::numbers::{
    BUNDLE_ADD_MESSAGE, CONTROLLER_STATUS, EXPERIMENTER, FLOW_REMOVED, MULTIPART_REPLY,
    MULTIPART_REQUEST, PORT_STATUS, REQUESTFORWARD, TABLE_STATUS, VERSION_1_0, VERSION_1_2,
    VERSION_1_3, VERSION_1_4, VERSION_1_5, multipart,
};
use crate::{Message, split, version_name};

// Extensions that openflowj knows, as an experimenter's ID and a subtype.
const BIG_SWITCH: u32 = 0x005c_16c7;
const BIG_SWITCH_CREATE_PORT: (u32, u32) = (BIG_SWITCH, 15);
const BIG_SWITCH_FLOW_IDLE: (u32, u32) = (BIG_SWITCH, 40);
const CALIENT: u32 = 0x0080_f958;
const CALIENT_PORT_STATUS: (u32, u32) = (CALIENT, 1);
const CALIENT_FLOW_STATS: (u32, u32) = (CALIENT, 2);

/// The structure that ends a message, and the offset at which it starts.
#[derive(Clone, Copy)]
enum Tail {
    /// A match, or 1.5's statistics. Its length is at byte 2, and leaves out padding to 8 bytes:
    /// `struct ofp11_match_header`.
    Padded(usize),
    /// A match, and then statistics.
    TwoPadded(usize),
    /// A structure whose whole length is at its byte `length_at`.
    Exact { start: usize, length_at: usize },
}

impl Message<'_> {
    /// Whether the body's last structure ends just where the header says that the message does.
    ///
    /// If not, a controller may cut the stream elsewhere than we do, and read a datapath ID that
    /// we never saw. Only types and lengths are looked at, never bytes that a host can choose.
    #[inline]
    pub fn lengths_agree(self) -> bool {
        let mut message = self;
        // A loop, so that no depth of nesting can exhaust the stack.
        while let Some(start) = message.inner_message_at() {
            let Some(Ok(Some((inner, rest)))) = message.bytes().get(start..).map(split) else {
                return false;
            };
            // A bundle's padding and properties may follow, and openflowj takes them for a header.
            // They start with 0 or 0xff, which is no version, so it hangs up.
            if rest.first().is_some_and(|&byte| version_name(byte).is_some()) {
                return false;
            }
            message = inner;
        }
        message.tail().is_none_or(|tail| message.end_of(tail) == Some(message.bytes().len()))
    }

    /// The offset of the message that this one carries, if openflowj reads nothing after that.
    #[inline]
    fn inner_message_at(&self) -> Option<usize> {
        match (self.header().kind, self.header().version) {
            (REQUESTFORWARD, VERSION_1_5) => Some(8),
            // Behind a `struct ofp14_bundle_ctrl_msg`.
            (BUNDLE_ADD_MESSAGE, VERSION_1_4) => Some(16),
            _ => None,
        }
    }

    #[inline]
    fn tail(&self) -> Option<Tail> {
        use Tail::{Exact, Padded, TwoPadded};

        Some(match (self.header().kind, self.header().version) {
            // `struct ofp12_flow_removed`, and then `ofp15_flow_removed`.
            (FLOW_REMOVED, VERSION_1_2..=VERSION_1_4) => Padded(48),
            (FLOW_REMOVED, VERSION_1_5) => TwoPadded(24),
            // `struct ofp_port_status`, which ends in an `ofp14_port`.
            (PORT_STATUS, VERSION_1_4..=VERSION_1_5) => Exact { start: 16, length_at: 4 },
            (TABLE_STATUS, VERSION_1_5) => Exact { start: 16, length_at: 0 },
            (CONTROLLER_STATUS, VERSION_1_5) => Exact { start: 8, length_at: 0 },
            (MULTIPART_REPLY, VERSION_1_5) if self.u16_at(8)? == multipart::AGGREGATE => Padded(16),
            // No switch should send these, but a controller parses before it objects.
            (MULTIPART_REQUEST, VERSION_1_2..=VERSION_1_5) => match self.u16_at(8)? {
                multipart::FLOW | multipart::AGGREGATE => Padded(48),
                multipart::FLOW_STATS if self.header().version == VERSION_1_5 => Padded(48),
                multipart::EXPERIMENTER if self.extension_at(16)? == CALIENT_FLOW_STATS => {
                    Padded(56)
                }
                _ => return None,
            },
            (EXPERIMENTER, version @ VERSION_1_0..=VERSION_1_5) => match self.extension_at(8)? {
                BIG_SWITCH_CREATE_PORT => Exact { start: 16, length_at: 2 },
                BIG_SWITCH_FLOW_IDLE if version >= VERSION_1_3 => Padded(32),
                CALIENT_PORT_STATUS if version == VERSION_1_3 => Exact { start: 24, length_at: 0 },
                _ => return None,
            },
            _ => return None,
        })
    }

    /// Where `tail` ends by its own account, or `None` if the message is too short to say.
    fn end_of(&self, tail: Tail) -> Option<usize> {
        let length = |offset| self.u16_at(offset).map(usize::from);
        let padded_end = |start| Some(start + length(start + 2)?.next_multiple_of(8));
        match tail {
            Tail::Padded(start) => padded_end(start),
            Tail::TwoPadded(start) => padded_end(padded_end(start)?),
            Tail::Exact { start, length_at } => Some(start + length(start + length_at)?),
        }
    }

    fn extension_at(&self, offset: usize) -> Option<(u32, u32)> {
        Some((self.u32_at(offset)?, self.u32_at(offset + 4)?))
    }
}
