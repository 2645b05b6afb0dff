//! The device's record of each channel, from the proof of its association to its end.

use std::time::Duration;

use anchor_protocol::frame::{Frame, Opener, Sealer};
use anchor_protocol::handshake::Session;
use anchor_protocol::step::MAX_FROM_RESPONDER;
use anchor_protocol::{EnrolmentId, Features, Kind, Party, Policy, Refusal, Service};
use bytes::{Buf, BytesMut};

use super::{Memo, Shared};
use crate::channel::{Channel, Claim, Ending, Handover, Settings};
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Report};
use crate::io::{Fault, Io, Timer};

/// A real switch claims one datapath ID on a channel. The bound is for one that lies.
const MAX_CLAIMS: usize = 64;

/// What the device must know of a channel in order to end it, and to report on it.
pub(crate) struct ChannelRecord {
    pub peer: Party,
    pub service: Service,
    /// The other leg, once both have been handed to a [`Channel`].
    pub plain: Option<ConnectionId>,
    pub claims: Vec<Claim>,
    pub has_exchange: bool,
    /// Whether the local switch or controller has hung up.
    pub is_closing: bool,
    /// Why it must end, once that has been decided.
    pub withdrawn: Option<Refusal>,
}

/// The keys of a channel that is not relaying yet.
pub(crate) struct Frames {
    pub sealer: Sealer,
    pub opener: Opener,
    features: Features,
}

impl Frames {
    /// The frame of the key exchange that is owed or due, if any.
    pub(crate) fn exchange(&mut self, io: &Io) -> Result<Vec<u8>, Refusal> {
        let mut frame = Vec::new();
        self.sealer.exchange(&mut self.opener, io.now, || io.prg(), &mut frame)?;
        Ok(frame)
    }

    /// Opens the whole frame at the front of `unread`, if there is one, and gives what it carries
    /// to `take`. Frames of the key exchange carry nothing.
    pub(crate) fn open_one(
        &mut self,
        unread: &mut BytesMut,
        take: impl FnMut(Frame<'_>) -> Result<(), Refusal>,
    ) -> Result<bool, Refusal> {
        let Some(len) = Opener::frame_len(unread)? else { return Ok(false) };
        if len > MAX_FROM_RESPONDER {
            return Err(Refusal::Malformed);
        }
        let Some(frame) = unread.get_mut(..len) else { return Ok(false) };
        self.opener.open(frame, take)?;
        unread.advance(len);
        Ok(true)
    }
}

impl Shared {
    /// Counts a connection among the channels of the pair whose association it has proved.
    pub(crate) fn add_channel(
        &mut self,
        id: ConnectionId,
        peer: EnrolmentId,
        service: Service,
        session: Session,
    ) -> Result<Box<Frames>, Refusal> {
        let pair = self.pairs.get_mut(peer).ok_or(Refusal::UnknownAssociation)?;
        pair.channels.insert(id);
        let peer = pair.terms.peer(self.kind).clone();
        if session.epoch_jumped() {
            // A switch replaces the association as soon as it can.
            pair.is_suspect = true;
            self.io.set(Timer::Renewal(peer.enrolment), self.io.now);
            self.io.refused(
                Refusal::EpochJump,
                format_args!("a channel with {} is suspect", peer.name),
            );
        }
        let features = session.features();
        // A control connection is protected as a link is, whatever the group trades for speed.
        let policy =
            if service == Service::Control { Policy::default() } else { pair.terms.policy };
        let (sealer, opener) = session.into_frames(&policy, self.io.now);
        let record = ChannelRecord {
            peer,
            service,
            plain: None,
            claims: Vec::new(),
            has_exchange: features.contains(Features::EXCHANGE),
            is_closing: false,
            withdrawn: None,
        };
        self.channels.insert(id, record);
        // The association's key has moved on.
        self.save_soon();
        Ok(Frames { sealer, opener, features }.into())
    }

    /// Hands both legs to a new [`Channel`]. `waited` is how long the switch has waited for it.
    pub(crate) fn relay(
        &mut self,
        protected: ConnectionId,
        plain: ConnectionId,
        frames: Frames,
        handover: Handover,
        waited: Duration,
    ) {
        let Some(record) = self.channels.get_mut(&protected) else { return };
        record.plain = Some(plain);
        let withdrawn = record.withdrawn;
        let pair = self.pairs.get(record.peer.enrolment);
        let pair = pair.filter(|_| record.service.carries_openflow());
        let opened = match record.service.name() {
            Some(name) => Report::StreamOpened(name.clone()),
            None => Report::ChannelOpened(waited),
        };
        let has_news = record.service.name().is_some() && self.kind == Kind::Switch;
        let settings = Settings {
            own: self.kind,
            service: record.service.clone(),
            rate_limit: pair.and_then(|it| it.terms.policy.rate_limit.zip(it.rate_limiter.clone())),
            is_peer_quiet: frames.features.contains(Features::QUIET),
            dead_peer_timeout: self.config.dead_peer_timeout,
            totals: self.totals.clone(),
        };
        let channel = Channel::new(frames.sealer, frames.opener, handover, settings, self.io.now);
        self.io.cancel(Timer::Connection(protected));
        self.io.cancel(Timer::Connection(plain));
        self.io.report(opened);
        if has_news {
            self.heartbeat_soon();
        }
        self.io.act(Action::Relay { protected, plain, channel: channel.into() });
        // Its pair may have ended during this very event.
        if let Some(reason) = withdrawn {
            self.io.act(Action::EndChannel(protected, reason));
        }
    }

    /// Ends a channel, whatever its stage. It no longer counts among its pair's.
    pub(crate) fn withdraw(&mut self, id: ConnectionId, reason: Refusal) {
        let Some(record) = self.channels.get_mut(&id).filter(|it| it.withdrawn.is_none()) else {
            return;
        };
        record.withdrawn = Some(reason);
        if let Some(pair) = self.pairs.get_mut(record.peer.enrolment) {
            pair.channels.remove(&id);
        }
        match record.plain {
            Some(_) => self.io.act(Action::EndChannel(id, reason)),
            None => self.post(Memo::Withdrawn(id, reason)),
        }
    }

    /// Notes a FEATURES_REPLY, and returns whether it is the channel's first for that connection.
    pub(crate) fn note_claim(&mut self, id: ConnectionId, claim: Claim) -> Result<bool, Refusal> {
        let record = self.channels.get_mut(&id).ok_or(Refusal::Cut)?;
        record.withdrawn.map_or(Ok(()), Err)?;
        if record.claims.iter().any(|earlier| earlier.connection() == claim.connection()) {
            return Ok(false);
        }
        if record.claims.len() == MAX_CLAIMS {
            return Err(Refusal::Overloaded);
        }
        record.claims.push(claim);
        Ok(true)
    }

    pub(crate) fn remove_channel(&mut self, id: ConnectionId) -> Option<ChannelRecord> {
        let record = self.channels.remove(&id)?;
        let peer = record.peer.enrolment;
        if let Some(pair) = self.pairs.get_mut(peer) {
            pair.channels.remove(&id);
            // A pair that is past its lease lasts only as long as its channels.
            self.expire(peer);
        }
        Some(record)
    }

    /// Logs and counts the end of a channel that was relaying.
    pub(crate) fn report_ending(
        &mut self,
        record: &ChannelRecord,
        ending: Ending,
        cause: Option<String>,
    ) {
        use Refusal::{LeaseExpired, PolicyChanged, Recovered, Replaced, Revoked, ShuttingDown};

        let peer = &record.peer.name;
        let by = if matches!(ending, Ending::ByPeer(_)) { ", at its end" } else { "" };
        let (report, channel) = match record.service.name() {
            Some(name) => {
                (Report::StreamEnded(name.clone(), ending.reason()), format!("a stream of {name}"))
            }
            None => (Report::ChannelEnded(ending.reason()), "a channel".into()),
        };
        self.io.report(report);
        match ending.reason() {
            None => tracing::debug!("{channel} with {peer} was closed"),
            Some(Refusal::Reset) => tracing::debug!("{channel} with {peer} was reset{by}"),
            Some(
                reason @ (Revoked | PolicyChanged | LeaseExpired | Recovered | Replaced
                | ShuttingDown),
            ) => tracing::info!(reason = reason.label(), "{channel} with {peer} has ended{by}"),
            Some(reason) => {
                let claimed =
                    record.claims.last().map(|claim| format!(" for datapath {}", claim.dpid));
                let claimed = claimed.unwrap_or_default();
                let what = format_args!("{channel} with {peer}{claimed} has ended{by}");
                self.io.refused(Fault { reason, cause }, what);
            }
        }
        self.heartbeat_soon();
    }
}
