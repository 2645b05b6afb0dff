//! One link, from our proof to its end.

use std::collections::BTreeMap;

use anchor_crypto::Key;
use anchor_protocol::device_link::{
    Answer, Greeting, HeartbeatReply, MAX_RECHECK, Question, ToAnchor, ToDevice, Update,
};
use anchor_protocol::link::LinkCodec;
use anchor_protocol::{Address, Features, Kind, Moment, Refusal};

use super::finder::Proved;
use crate::io::connection::{feed, flush};
use crate::io::id::ConnectionId;
use crate::io::interface::{Action, Report};
use crate::io::{Fault, Input, Io, Timer};
use crate::shared::{Asker, Memo, Shared};
use crate::timing::{self, RoundTrip};

/// Twice what the connections waiting at a controller's sidecar can ask.
const MAX_UNANSWERED: usize = 16 * 1024;

/// A connection to the anchor whose handshake is complete.
pub(super) struct LiveLink {
    pub id: ConnectionId,
    pub address: Address,
    pub started: Moment,
    /// The anchor's last word on this device's slot. Release 0.1.0 says nothing.
    pub parcel_waits: Option<bool>,
    features: Features,
    codec: LinkCodec,
    round_trip: RoundTrip,
    /// Since when the anchor has owed an answer and sent no byte.
    owed_since: Option<Moment>,
    /// Who waits for each answer. `None` is the recheck.
    asked: BTreeMap<u64, Option<Asker>>,
    last_question: u64,
    recheck: Option<Recheck>,
    /// The newest revision that no recheck has started on.
    to_recheck: Option<u64>,
    /// The newest revision that has been acted on, and waits for the disk.
    to_acknowledge: Option<u64>,
    skew_ms: Option<i64>,
}

/// The questions about every pair that follow one update.
struct Recheck {
    revision: u64,
    questions_left: usize,
    answered_in_full: bool,
}

impl LiveLink {
    pub(super) fn new(proved: Proved, now: Moment) -> Self {
        let Proved { id, address, codec, features, round_trip } = proved;
        Self {
            id,
            address,
            started: now,
            parcel_waits: None,
            features,
            codec,
            round_trip,
            owed_since: Some(now),
            asked: BTreeMap::new(),
            last_question: 0,
            recheck: None,
            to_recheck: None,
            to_acknowledge: None,
            skew_ms: None,
        }
    }

    /// Fails every question that is still open, and returns where the link went.
    pub(super) fn close(self, shared: &mut Shared) -> Address {
        shared.io.close(self.id);
        if std::mem::take(&mut shared.is_linked) {
            shared.post(Memo::Unlinked);
            shared.io.report(Report::StatusChanged);
        }
        for asker in self.asked.into_values().flatten() {
            shared.post(Memo::Answer(asker, Err(Refusal::NoLink)));
        }
        self.address
    }

    /// Whether the anchor is late enough for the other addresses to be worth trying.
    pub(super) fn is_stalled(&self, now: Moment) -> bool {
        self.owed_since.is_some_and(|since| now >= since + self.stall())
    }

    /// Whether a heartbeat has been answered, which shows what this anchor can do.
    pub(super) fn has_reply(&self) -> bool {
        self.skew_ms.is_some()
    }

    fn stall(&self) -> std::time::Duration {
        self.round_trip.stall(timing::ANCHOR_STALL)
    }

    /// Sets the connection's timer for when the anchor will have stalled, or else be given up.
    pub(super) fn watch(&self, io: &mut Io) {
        let timer = Timer::Connection(self.id);
        match self.owed_since {
            None => io.cancel(timer),
            Some(since) if self.is_stalled(io.now) => io.set(timer, since + self.silence()),
            Some(since) => io.set(timer, since + self.stall()),
        }
    }

    fn silence(&self) -> std::time::Duration {
        timing::LINK_SILENCE + 2 * self.round_trip.stall(std::time::Duration::ZERO)
    }

    pub(super) fn handle(&mut self, shared: &mut Shared, input: Input<'_>) -> Result<(), Fault> {
        let now = shared.io.now;
        match input {
            Input::Connected(_) => {}
            Input::Closed(cause) => return Err(Fault::closed(true, cause)),
            Input::Timer if self.owed_since.is_some_and(|since| now >= since + self.silence()) => {
                return Err(Refusal::Timeout.into());
            }
            Input::Timer => {}
            Input::Received(bytes) => {
                if let Some(since) = self.owed_since.take() {
                    self.round_trip.observe(now - since);
                }
                feed(&mut shared.io, self.id, &mut self.codec, bytes)?;
                while let Some(message) = self.codec.receive()? {
                    self.receive(shared, message)?;
                }
                if !shared.is_linked || !self.asked.is_empty() {
                    self.owed_since = Some(now);
                }
            }
        }
        self.watch(&mut shared.io);
        Ok(())
    }

    pub(super) fn send(&mut self, io: &mut Io, message: &ToAnchor) {
        self.codec.send(message);
        flush(io, self.id, &mut self.codec);
    }

    fn send_and_expect(&mut self, io: &mut Io, message: &ToAnchor) {
        self.send(io, message);
        if self.owed_since.is_none() {
            self.owed_since = Some(io.now);
            self.watch(io);
        }
    }

    pub(super) fn ask(&mut self, shared: &mut Shared, asker: Asker, question: Question) {
        if self.asked.len() >= MAX_UNANSWERED {
            return shared.post(Memo::Answer(asker, Err(Refusal::Overloaded)));
        }
        self.send_question(&mut shared.io, Some(asker), question);
    }

    fn send_question(&mut self, io: &mut Io, asker: Option<Asker>, question: Question) {
        self.last_question += 1;
        self.asked.insert(self.last_question, asker);
        self.send_and_expect(io, &ToAnchor::Ask(self.last_question, question));
    }

    /// `is_calm` says that nothing but the link's own health depends on a switch's next one.
    pub(super) fn send_heartbeat(&mut self, shared: &mut Shared, is_calm: bool) {
        let interval = match shared.kind {
            Kind::Switch if is_calm => shared.io.jitter(timing::CALM_HEARTBEAT),
            Kind::Switch => timing::SWITCH_HEARTBEAT,
            Kind::Controller => timing::CONTROLLER_HEARTBEAT,
        };
        shared.last_heartbeat = shared.io.now;
        shared.io.set_after(Timer::Heartbeat, interval);
        let mut heartbeat = shared.heartbeat(self.skew_ms);
        heartbeat.slot = self.features.contains(Features::QUIET).then(|| shared.identity.slot());
        self.send_and_expect(&mut shared.io, &ToAnchor::Heartbeat(heartbeat));
    }

    fn receive(&mut self, shared: &mut Shared, message: ToDevice) -> Result<(), Refusal> {
        match message {
            ToDevice::Welcome(ticket_key) if !shared.is_linked => self.greet(shared, ticket_key),
            ToDevice::Welcome(_) => return Err(Refusal::Malformed),
            _ if !shared.is_linked => return Err(Refusal::Malformed),
            ToDevice::Update(update) => self.take_update(shared, update)?,
            ToDevice::Recheck(revision) => self.recheck_for(shared, revision),
            ToDevice::HeartbeatReply(reply) => self.take_heartbeat_reply(shared, reply),
            ToDevice::Answer(id, answer) => {
                match self.asked.remove(&id).ok_or(Refusal::Malformed)? {
                    Some(asker) => {
                        let version = shared.pairs.version();
                        shared.post(Memo::Answer(asker, Ok((answer, version))));
                    }
                    None => self.take_rulings(shared, answer),
                }
            }
            ToDevice::Revoked(revision) => {
                if !std::mem::replace(&mut shared.is_revoked, true) {
                    shared.io.refused(Refusal::Revoked, "this sidecar ends its channels");
                    shared.io.report(Report::StatusChanged);
                }
                shared.end_all_pairs(Refusal::Revoked);
                self.to_acknowledge = Some(revision);
                self.acknowledge(shared);
            }
            ToDevice::Displaced => {
                tracing::error!(
                    "another sidecar has linked with this identity: its state has been copied; revoke the device"
                );
                self.send(&mut shared.io, &ToAnchor::StillHere);
                return Err(Refusal::Replaced);
            }
        }
        Ok(())
    }

    fn greet(&mut self, shared: &mut Shared, ticket_key: Key) {
        tracing::info!("linked to the anchor at {}", self.address);
        let greeting = Greeting {
            nonce: shared.identity.nonce,
            version: env!("CARGO_PKG_VERSION").into(),
            stamp: shared.identity.stamp.clone(),
        };
        // It leaves with the heartbeat.
        self.codec.send(&ToAnchor::Greeting(greeting));
        self.send_heartbeat(shared, false);
        shared.is_linked = true;
        shared.post(Memo::Linked(ticket_key));
        shared.io.report(Report::StatusChanged);
    }

    fn take_update(&mut self, shared: &mut Shared, update: Update) -> Result<(), Refusal> {
        let has_new_role = update.role != shared.identity.device.role;
        if shared.identity.learn(&update)? {
            shared.save_now();
        }
        if has_new_role {
            shared.io.report(Report::RoleChanged);
        }
        if std::mem::take(&mut shared.is_revoked) {
            shared.io.report(Report::StatusChanged);
        }
        shared.set_controllers(update.controllers);
        self.recheck_for(shared, update.revision);
        Ok(())
    }

    fn take_heartbeat_reply(&mut self, shared: &mut Shared, reply: HeartbeatReply) {
        shared.io.randomness.mix(&reply.entropy);
        // Only an update gives a generation's first stamp.
        if let (Some(held), Some(newest)) = (&mut shared.identity.stamp, reply.stamp)
            && *held != newest
        {
            *held = newest;
            shared.save_now();
        }
        if self.parcel_waits.is_none() && reply.parcel_waits.is_some() {
            shared.io.act(Action::KeepAlive(self.id, self.silence()));
        }
        self.parcel_waits = reply.parcel_waits;
        if let Some(controllers) = reply.controllers {
            shared.set_controllers(controllers);
        }
        let skew_ms = (shared.io.unix_ms as i64).saturating_sub_unsigned(reply.unix_ms);
        shared.io.report(Report::ClockSkew(skew_ms));
        if self.skew_ms.replace(skew_ms).is_none() {
            shared.heartbeat_soon();
        }
    }

    fn recheck_for(&mut self, shared: &mut Shared, revision: u64) {
        self.to_recheck = Some(revision);
        self.continue_rechecks(shared);
    }

    fn take_rulings(&mut self, shared: &mut Shared, answer: Answer) {
        let Some(recheck) = &mut self.recheck else { return };
        recheck.questions_left -= 1;
        match answer {
            Answer::Rulings(rulings) | Answer::Revocations(rulings) => {
                rulings.iter().for_each(|ruling| shared.apply_ruling(ruling));
            }
            _ => recheck.answered_in_full = false,
        }
        self.continue_rechecks(shared);
    }

    /// One recheck runs at a time, and the updates that come meanwhile share the next.
    fn continue_rechecks(&mut self, shared: &mut Shared) {
        loop {
            if let Some(done) = self.recheck.take_if(|recheck| recheck.questions_left == 0)
                && done.answered_in_full
            {
                shared.start_accepting();
                self.to_acknowledge = Some(done.revision);
                self.acknowledge(shared);
            }
            let Some(revision) = self.to_recheck.take_if(|_| self.recheck.is_none()) else {
                return;
            };
            let held = shared.pairs.begin_recheck();
            let questions_left = held.len().div_ceil(MAX_RECHECK);
            self.recheck = Some(Recheck { revision, questions_left, answered_in_full: true });
            for chunk in held.chunks(MAX_RECHECK) {
                self.send_question(&mut shared.io, None, Question::Recheck(chunk.to_vec()));
            }
        }
    }

    /// An acknowledgement promises that no restart brings an ended association back, so it waits
    /// until the disk has none.
    pub(super) fn acknowledge(&mut self, shared: &mut Shared) {
        if let Some(revision) = self.to_acknowledge.take_if(|_| !shared.store.must_erase()) {
            self.send(&mut shared.io, &ToAnchor::Acknowledge(revision));
        }
    }
}
