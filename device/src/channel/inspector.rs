//! What a channel looks at in the messages that it relays.

use std::sync::Arc;

use anchor_openflow::{Message, TYPE_NAMES, split, type_index};
use anchor_protocol::{Dpid, Kind, Refusal};

use super::host::{ChannelEvent, Claim, Direction, Host, Totals, Verdict};

/// Checks and counts the messages of one direction.
pub(super) struct Inspector {
    direction: Direction,
    own: Kind,
    /// Whether the channel carries bytes that we do not read, in place of OpenFlow.
    pub is_opaque: bool,
    totals: Arc<Totals>,
    /// The messages since the type last changed. The host hears of each run once.
    run: Run,
    /// How many of the host's holds have not been lifted yet.
    pub holds: usize,
    /// Set by each ECHO_REQUEST, the one message that every peer must answer.
    pub saw_echo_request: bool,
    has_bridge_name: bool,
}

#[derive(Default)]
struct Run {
    type_index: usize,
    messages: u64,
    bytes: u64,
}

/// Some input, divided.
pub(super) struct Inspected<'a> {
    /// The whole messages that may pass.
    pub sound: &'a [u8],
    pub rest: &'a [u8],
    /// What is wrong with the first message of `rest`, unless it is only incomplete.
    pub fault: Option<Refusal>,
}

impl Inspector {
    pub(super) fn new(
        direction: Direction,
        own: Kind,
        is_opaque: bool,
        totals: Arc<Totals>,
    ) -> Self {
        Self {
            direction,
            own,
            is_opaque,
            totals,
            run: Run::default(),
            holds: 0,
            saw_echo_request: false,
            has_bridge_name: false,
        }
    }

    /// Call `flush` after each burst.
    #[inline(always)]
    pub(super) fn inspect<'a>(&mut self, input: &'a [u8], host: &mut impl Host) -> Inspected<'a> {
        let mut rest = input;
        let fault = loop {
            let (message, after) = match split(rest) {
                Ok(Some(whole)) => whole,
                Ok(None) => break None,
                Err(_) => break Some(Refusal::BadOpenFlow),
            };
            if self.direction == Direction::ToController
                && let Err(fault) = self.check_identity(message, host)
            {
                break Some(fault);
            }
            self.count(message, host);
            rest = after;
        };
        Inspected { sound: &input[..input.len() - rest.len()], rest, fault }
    }

    #[inline(always)]
    fn check_identity(
        &mut self,
        message: Message<'_>,
        host: &mut impl Host,
    ) -> Result<(), Refusal> {
        match self.own {
            // The controller's parser comes next, and must find no other message inside this one.
            Kind::Controller if !message.lengths_agree() => return Err(Refusal::BadOpenFlow),
            Kind::Switch if !self.has_bridge_name => {
                if let Some(name) = message.local_port_name() {
                    self.has_bridge_name = true;
                    host.notify(ChannelEvent::BridgeNamed(name.escape_ascii().to_string()));
                }
            }
            _ => {}
        }
        if let Some(reply) = message.features_reply() {
            let reply = reply.map_err(|_| Refusal::BadOpenFlow)?;
            let claim = Claim {
                dpid: Dpid(reply.datapath_id),
                auxiliary_id: reply.auxiliary_id,
                version: message.header().version,
            };
            self.holds += usize::from(host.claim(claim)? == Verdict::Hold);
        }
        Ok(())
    }

    #[inline(always)]
    fn count(&mut self, message: Message<'_>, host: &mut impl Host) {
        let header = message.header();
        let type_index = type_index(header.version, header.kind);
        if type_index != self.run.type_index {
            self.flush(host);
            self.run.type_index = type_index;
        }
        self.run.messages += 1;
        self.run.bytes += u64::from(header.length);
    }

    /// All that is done with the bytes of a stream that is not OpenFlow.
    pub(super) fn count_bytes(&self, bytes: &[u8], host: &mut impl Host) {
        host.count_bytes(self.direction, bytes.len() as u64);
        self.totals.add(0, bytes.len() as u64);
    }

    pub(super) fn flush(&mut self, host: &mut impl Host) {
        if self.run.messages > 0 {
            let Run { type_index, messages, bytes } = self.run;
            host.count(self.direction, type_index, messages, bytes);
            self.totals.add(messages, bytes);
            self.saw_echo_request |= TYPE_NAMES[type_index] == "echo_request";
            self.run = Run { type_index, ..Run::default() };
        }
    }
}
