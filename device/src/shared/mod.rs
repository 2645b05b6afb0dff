//! What the link and the role of a running device share, and how they tell each other things.

mod associations;
mod channels;
mod control;
mod exchange;
mod services;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use anchor_crypto::Key;
use anchor_crypto::exchange::Offer;
use anchor_protocol::device_link::{
    Answer, Candidate, Datapath, Heartbeat, MAX_LISTED, Question, ToAnchor,
};
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::{Address, EnrolmentId, Kind, Moment, Nonce, Refusal, Service};

pub(crate) use self::associations::Granted;
pub(crate) use self::channels::{ChannelRecord, Frames};
pub(crate) use self::control::ControlConnection;
pub(crate) use self::services::MAX_STREAMS;
use crate::channel::Totals;
use crate::io::config::Config;
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Report, RequestId, Status};
use crate::io::store::{Changes, Store};
use crate::io::stored::{Snapshot, StoredAssociations};
use crate::io::{Io, Timer};
use crate::pairs::{Pairs, PairsVersion};
use crate::timing;

/// The state of a device that has an identity.
pub(crate) struct Shared {
    pub io: Io,
    pub config: Config,
    pub kind: Kind,
    pub identity: Identity,
    pub pairs: Pairs,
    pub channels: BTreeMap<ConnectionId, ChannelRecord>,
    /// The anchor's last word on the controllers of a switch, the best first.
    pub controllers: Vec<Candidate>,
    pub store: Store,
    pub memos: VecDeque<Memo>,
    pub is_linked: bool,
    pub is_revoked: bool,
    pub is_accepting: bool,
    pub last_heartbeat: Moment,
    /// Until when a controller's sidecar reports its controller as down.
    pub down_until: Moment,
    /// The peers whose last channel had the key exchange. `None` is the anchor.
    exchanging: BTreeSet<Option<EnrolmentId>>,
    /// Keys for the next channel's exchange, between a switch's hello and its proof, and their birth.
    unsent_offer: Option<(Offer, Moment)>,
    /// The wall clock less the monotonic one, in milliseconds, when that last stepped.
    clock_offset: i128,
    totals: Arc<Totals>,
}

/// A message from one part of the device to another. It is delivered before the event is over.
pub(crate) enum Memo {
    Ask(Asker, Question),
    Tell(ToAnchor),
    Answer(Asker, AnswerResult),
    /// There is a link, whose tickets this key checks.
    Linked(Key),
    Unlinked,
    /// The list of a switch's controllers is new, or can be used from now on.
    Controllers,
    /// The channel must end, whether or not its handshake is over.
    Withdrawn(ConnectionId, Refusal),
}

/// The anchor's answer and the version of the pairs when it came, or why there is none.
pub(crate) type AnswerResult = Result<(Answer, PairsVersion), Refusal>;

/// Who waits for the anchor's answer.
#[derive(Clone, Copy)]
pub(crate) enum Asker {
    Connection(ConnectionId),
    /// Whichever of a switch's attempts needs a referral first. It has x_g, and when it was sent.
    Referral(Nonce, Moment),
    Request(RequestId),
}

impl Shared {
    pub(crate) fn new(io: Io, config: Config, identity: Identity) -> Self {
        let kind = identity.device.role.kind();
        Self {
            clock_offset: clock_offset(&io),
            io,
            config,
            kind,
            identity,
            pairs: Pairs::new(kind),
            channels: BTreeMap::new(),
            controllers: Vec::new(),
            store: Store::default(),
            memos: VecDeque::new(),
            is_linked: false,
            is_revoked: false,
            is_accepting: false,
            last_heartbeat: Moment::ZERO,
            down_until: Moment::ZERO,
            exchanging: BTreeSet::new(),
            unsent_offer: None,
            totals: Arc::default(),
        }
    }

    pub(crate) fn post(&mut self, memo: Memo) {
        self.memos.push_back(memo);
    }

    pub(crate) fn anchors(&self) -> Vec<Address> {
        self.config.anchors(&self.identity.anchors)
    }

    pub(crate) fn start_accepting(&mut self) {
        if !std::mem::replace(&mut self.is_accepting, true) {
            self.io.cancel(Timer::FirstRulings);
            self.io.report(Report::Accepting);
            self.post(Memo::Controllers);
        }
    }

    pub(crate) fn set_controllers(&mut self, controllers: Vec<Candidate>) {
        // Their health and their order change all the time, and are not worth a write.
        let is_known = |new: &Candidate| {
            self.controllers
                .iter()
                .any(|old| *old == Candidate { healthy: old.healthy, ..new.clone() })
        };
        if controllers.len() != self.controllers.len() || !controllers.iter().all(is_known) {
            self.save_soon();
        }
        self.controllers = controllers;
        self.post(Memo::Controllers);
    }

    pub(crate) fn save_soon(&mut self) {
        self.store.note(&mut self.io, Changes::Routine);
    }

    pub(crate) fn save_now(&mut self) {
        self.store.note(&mut self.io, Changes::Identity);
    }

    /// The next boot dates stored leases by the wall clock, so they are written again when it steps.
    pub(crate) fn watch_clock(&mut self) {
        let offset = clock_offset(&self.io);
        if offset.abs_diff(self.clock_offset) > timing::CLOCK_STEP.as_millis() {
            self.clock_offset = offset;
            self.save_soon();
        }
    }

    /// Starts a write, if one is needed and none is under way.
    pub(crate) fn save(&mut self) {
        if !self.store.begin(self.io.now, self.pairs.iter().len()) {
            return;
        }
        let pairs: Vec<_> =
            self.pairs.iter().filter_map(|pair| pair.to_stored(self.io.now)).collect();
        let associations =
            (!pairs.is_empty() || !self.exchanging.is_empty()).then(|| StoredAssociations {
                link_handle: self.identity.device.handle,
                link_epoch: self.identity.link.epoch(),
                saved_unix_ms: self.io.unix_ms,
                saved_uptime: self.io.uptime,
                controllers: self.controllers.clone(),
                pairs,
                exchanging: self.exchanging.iter().copied().collect(),
            });
        let state = DeviceState { identity: Some(self.identity.clone()), claim: None };
        self.io.act(Action::Save(Snapshot { state, associations }.into()));
    }

    /// Brings the next heartbeat forward, because it has news.
    pub(crate) fn heartbeat_soon(&mut self) {
        self.io.set_no_later(Timer::Heartbeat, self.last_heartbeat + timing::SHORTEST_HEARTBEAT);
    }

    pub(crate) fn heartbeat(&self, skew_ms: Option<i64>) -> Heartbeat {
        let (messages, bytes) = self.totals.get();
        let mut heartbeat = Heartbeat {
            // An anchor of release 0.1.0 knows no other way to send switches elsewhere.
            healthy: self.config.has_openflow && self.io.now >= self.down_until,
            offering: self.offering(),
            channel_count: self.relaying().count() as u32,
            messages,
            bytes,
            skew_ms,
            ..Heartbeat::default()
        };
        if self.kind == Kind::Switch {
            let associated = self.pairs.iter().map(|pair| pair.terms.controller.enrolment);
            heartbeat.associated = associated.take(MAX_LISTED).collect();
            heartbeat.channels = self.datapaths().take(MAX_LISTED).collect();
            let streams: Vec<_> = self.streams().into_iter().take(MAX_LISTED).collect();
            heartbeat.streams = Some(streams).filter(|streams| !streams.is_empty());
        }
        heartbeat
    }

    /// The datapath behind each open channel that has named one.
    pub(crate) fn datapaths(&self) -> impl Iterator<Item = Datapath> {
        self.relaying().filter(|record| !record.is_closing).filter_map(|record| {
            let claim = record.claims.last()?;
            let controller = record.peer.enrolment;
            Some(Datapath {
                controller,
                dpid: claim.dpid,
                version: claim.version,
                has_exchange: record.has_exchange.then_some(true),
            })
        })
    }

    /// The open channels of bridges. Those of named services are counted apart.
    fn relaying(&self) -> impl Iterator<Item = &ChannelRecord> {
        self.channels.values().filter(|it| it.plain.is_some() && it.service == Service::OpenFlow)
    }

    pub(crate) fn status(&self, now: Moment) -> Status {
        let in_use = self.pairs.iter().filter(|pair| !pair.channels.is_empty());
        // A sidecar that can still open channels is ready, though the anchor is away.
        let is_usable = self.is_linked || self.pairs.iter().any(|pair| pair.current(now).is_some());
        Status {
            is_linked: self.is_linked,
            pairs: self.pairs.iter().len(),
            channels: self.relaying().count(),
            channels_with_exchange: self.relaying().filter(|record| record.has_exchange).count(),
            shortest_lease: in_use.map(|pair| pair.expires.saturating_sub(now)).min(),
            obstacle: match self.is_revoked {
                true => Some(Refusal::Revoked),
                false => (!is_usable).then_some(Refusal::NoLink),
            },
        }
    }
}

fn clock_offset(io: &Io) -> i128 {
    i128::from(io.unix_ms) - io.now.as_millis() as i128
}
