//! When a channel sends a frame of its own, and when it is given up.
//!
//! The switch and the controller decide when their connection is dead, by their own probes. So an
//! idle channel is as silent as a direct connection: a frame sent into an outage would make TCP
//! back off, and hold up their probes after the path has returned.

use std::time::Duration;

use anchor_protocol::frame::Frame;
use anchor_protocol::{Kind, Refusal};

use super::host::{Ending, Host};
use super::inbound::Inbound;
use super::outbound::Outbound;
use crate::timing::{self, TICK};

/// A silent peer is probed each time that one part in this many of the last bound has passed.
const PROBES: u32 = 3;

/// How long each thing has gone on, counted in ticks.
#[derive(Default)]
pub(super) struct Liveness {
    is_switch: bool,
    is_peer_quiet: bool,
    pub dead_peer_timeout: Duration,
    /// Since a byte arrived from the peer, or the plain leg took one.
    no_progress: Duration,
    /// Since the plain leg sent an ECHO_REQUEST after which no byte has arrived.
    pub unanswered: Option<Duration>,
    /// Since the plain leg last said something, not counting back-pressure.
    plain_idle: Duration,
    /// Since the peer was last sent a message, a keepalive or a probe.
    since_sent: Duration,
    since_reseed: Duration,
    /// Since the peer's clean close.
    half_closed: Duration,
    /// Since the far end first spoke to a plain leg that has said nothing.
    never_spoke: Duration,
}

impl Liveness {
    pub(super) fn new(own: Kind, is_peer_quiet: bool, dead_peer_timeout: Duration) -> Self {
        Self { is_switch: own == Kind::Switch, is_peer_quiet, dead_peer_timeout, ..Self::default() }
    }

    pub(super) fn tick(
        &mut self,
        inbound: &mut Inbound,
        outbound: &mut Outbound,
        host: &mut impl Host,
    ) -> Result<(), Ending> {
        let moved = std::mem::take(&mut inbound.just_moved) || inbound.is_held();
        // One message alone is no sign of a backlog, and a frame in answer might meet an outage.
        let keeps_coming =
            moved && (self.no_progress < timing::KEEPALIVE || inbound.unread.holds_bytes());
        let is_receiving = (keeps_coming || !inbound.unwritten.is_empty())
            & !std::mem::take(&mut inbound.just_kept_alive);
        let sent_echo = std::mem::take(&mut outbound.inspector.saw_echo_request);
        let carried = std::mem::take(&mut outbound.just_carried);
        let is_blocked = !outbound.unwritten.is_empty();
        let count = |time: &mut Duration, restart| {
            *time = if restart { Duration::ZERO } else { *time + TICK };
        };
        count(&mut self.no_progress, moved || inbound.is_closed);
        count(&mut self.plain_idle, carried || is_blocked);
        count(&mut self.since_sent, carried || is_blocked);
        count(&mut self.since_reseed, false);
        count(&mut self.half_closed, !inbound.is_closed);
        let may_be_silent = !inbound.carried_data || inbound.inspector.is_opaque;
        count(&mut self.never_spoke, outbound.carried_data || may_be_silent);
        self.unanswered = match self.unanswered {
            _ if moved => None,
            Some(time) => Some(time + TICK),
            None => sent_echo.then_some(TICK),
        };
        self.check(inbound, outbound)?;

        if outbound.is_closed {
            return Ok(());
        }
        if carried && self.since_reseed >= timing::RESEED {
            self.since_reseed = Duration::ZERO;
            outbound.reseed(&host.generator().key());
        }
        // Bytes that wait to be written will answer a probe as well as a keepalive would.
        let is_probed = std::mem::take(&mut inbound.is_probed) && !is_blocked;
        // A busy peer's probe would wait behind its own backlog, so it need not ask.
        let is_probed = is_probed || (is_receiving && self.since_sent >= timing::KEEPALIVE);
        if self.plain_idle.min(self.half_closed) >= timing::HALF_CLOSED_IDLE {
            outbound.close(None);
        } else if let Some(frame) = self.own_frame(is_probed) {
            self.since_sent = Duration::ZERO;
            outbound.send(frame);
        }
        Ok(())
    }

    fn check(&self, inbound: &Inbound, outbound: &Outbound) -> Result<(), Ending> {
        let is_delivering = !inbound.unwritten.is_empty();
        let limit = match outbound.is_done() && !is_delivering {
            true => timing::CLOSING_SILENCE.min(self.dead_peer_timeout),
            false => self.dead_peer_timeout,
        };
        let is_no_bridge = self.is_switch && self.never_spoke > timing::HANDSHAKE_STAGE;
        match inbound.ending.filter(|ending| *ending != Ending::Closed) {
            Some(fault) if self.no_progress >= timing::LAST_DELIVERY => Err(fault),
            _ if self.no_progress > limit && is_delivering => Err(Ending::Here(Refusal::Stalled)),
            _ if self.no_progress > limit || self.half_closed > limit || is_no_bridge => {
                Err(Ending::Here(Refusal::Timeout))
            }
            _ => Ok(()),
        }
    }

    fn own_frame(&self, is_probed: bool) -> Option<Frame<'static>> {
        if !self.is_peer_quiet {
            return (self.since_sent >= timing::KEEPALIVE).then_some(Frame::Keepalive);
        }
        let interval = (self.dead_peer_timeout / PROBES).as_secs().max(1);
        let silence = self.no_progress.as_secs();
        if silence > 0 && silence.is_multiple_of(interval) {
            return Some(Frame::Probe);
        }
        is_probed.then_some(Frame::Keepalive)
    }
}
