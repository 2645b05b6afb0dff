//! Who may still hold a channel of a revoked device.
//!
//! A channel can outlast its lease, its ends' groups, and a restart of the anchor or of a sidecar.
//! So only an acknowledgement clears a sidecar. The anchor remembers who has left which group since
//! it started. It knows nothing of the time before, as it may have been restored or recovered, so a
//! sidecar that it has not heard from since may hold a channel of anyone's.

use std::collections::{BTreeMap, BTreeSet};

use anchor_protocol::{EnrolmentId, Kind, Moment, Name};

use crate::limits::MAX_FORMER_GROUPS;
use crate::records::Stage;
use crate::registry::{Entry, Registry};
use crate::timing::answer_wait;
use crate::{Authority, FIRST_REVISION};

/// The revision at which something ends that has not ended.
const NEVER: u64 = u64::MAX;

/// One device's past, as revisions of this run of the anchor.
pub(crate) struct Past {
    /// It has heard of every revocation up to this one.
    acknowledged: u64,
    /// It has also heard of every change of group up to this one.
    settled: u64,
    /// Its rechecks up to this one may have been told of revocations only.
    partly_ruled: u64,
    /// When it left each group.
    former_groups: BTreeMap<Name, u64>,
    /// Until this one it may have been in any group.
    unknown_until: u64,
    /// Means something only while the device is revoked.
    revoked_at: u64,
    /// Whether its token was still unused then.
    never_joined: bool,
    /// Whether it was enrolled in this run. An older token may have been used since a backup.
    is_new: bool,
}

/// What is known of a device to which nothing has happened since the anchor started.
static BLANK: Past = Past::new();

impl Past {
    const fn new() -> Self {
        Self {
            acknowledged: 0,
            settled: 0,
            partly_ruled: 0,
            former_groups: BTreeMap::new(),
            unknown_until: FIRST_REVISION,
            revoked_at: FIRST_REVISION,
            never_joined: false,
            is_new: false,
        }
    }

    fn leave(&mut self, group: &Name, revision: u64) {
        self.former_groups.insert(group.clone(), revision);
        if self.former_groups.len() > MAX_FORMER_GROUPS {
            self.former_groups.clear();
            self.unknown_until = revision;
        }
    }

    /// Each group that the device is or was in, and until when.
    fn groups<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = (&'a Name, u64)> {
        let present = entry.device.role.groups().iter().map(|group| (group, NEVER));
        present.chain(self.former_groups.iter().map(|(group, &until)| (group, until)))
    }

    fn revoked_at(&self, entry: &Entry) -> u64 {
        if entry.revoked { self.revoked_at } else { NEVER }
    }
}

impl Default for Past {
    fn default() -> Self {
        Self::new()
    }
}

/// The revoked devices of one kind that a manager asks about, taken together.
#[derive(Default)]
struct Revoked<'a> {
    last_revoked_at: u64,
    least_acknowledged: Option<u64>,
    unknown_until: u64,
    groups: BTreeMap<&'a Name, u64>,
}

impl<'a> Revoked<'a> {
    fn add(&mut self, entry: &'a Entry, past: &'a Past) {
        self.last_revoked_at = self.last_revoked_at.max(past.revoked_at(entry));
        let least = self.least_acknowledged.unwrap_or(NEVER);
        self.least_acknowledged = Some(least.min(past.acknowledged));
        self.unknown_until = self.unknown_until.max(past.unknown_until);
        for (group, until) in past.groups(entry) {
            let latest = self.groups.entry(group).or_default();
            *latest = until.max(*latest);
        }
    }

    fn may_be_held_by(&self, peer: &Entry, past: &Past) -> bool {
        let has_heard = past.acknowledged >= self.last_revoked_at;
        // The peer's own revocation ended the channel, once either end had heard of it.
        let either_end = past.acknowledged.max(self.least_acknowledged.unwrap_or(0));
        if has_heard || either_end >= past.revoked_at(peer) {
            return false;
        }
        let together_until = past
            .groups(peer)
            .filter_map(|(group, until)| Some(until.min(*self.groups.get(group)?)))
            .fold(self.unknown_until.max(past.unknown_until), u64::max);
        past.settled < together_until
    }
}

/// The linked sidecars whose acknowledgement of a revocation is worth waiting for.
pub struct AwaitedAcknowledgements {
    revision: u64,
    deadlines: Vec<(EnrolmentId, Moment)>,
}

impl Authority {
    /// The sidecars that may hold a channel of a device in `revoked`, the devices' own included.
    pub fn unacknowledged(&self, revoked: &[EnrolmentId]) -> Vec<Name> {
        let names: BTreeSet<_> = self.holders(revoked).map(|entry| &entry.device.name).collect();
        names.into_iter().cloned().collect()
    }

    /// Prompts those that have had no update since the last of these revocations.
    pub fn await_acknowledgements(
        &mut self,
        revoked: &[EnrolmentId],
        now: Moment,
    ) -> AwaitedAcknowledgements {
        let deadlines = self.holders(revoked).filter_map(|entry| {
            let device = entry.device.enrolment;
            Some((device, now + answer_wait(self.online(device)?.round_trip)))
        });
        let deadlines: Vec<_> = deadlines.collect();
        let entries = revoked.iter().filter_map(|&device| self.registry.get(device));
        let last = entries.map(|entry| self.past(entry.device.enrolment).revoked_at(entry)).max();
        let revision = last.unwrap_or(NEVER).min(self.revision);
        for &(device, _) in &deadlines {
            if self.online(device).is_some_and(|online| online.updated < revision) {
                self.prompt_one(device);
            }
        }
        AwaitedAcknowledgements { revision, deadlines }
    }

    /// Whether any of them is still linked, silent, and within its time.
    pub fn still_awaits(&self, awaited: &AwaitedAcknowledgements, now: Moment) -> bool {
        awaited.deadlines.iter().any(|&(device, deadline)| {
            now < deadline
                && self.past(device).acknowledged < awaited.revision
                && self.online(device).is_some()
        })
    }

    pub(crate) fn holders(&self, revoked: &[EnrolmentId]) -> impl Iterator<Item = &Entry> {
        let revoked: BTreeSet<_> = revoked.iter().copied().collect();
        let mut by_kind = BTreeMap::<Kind, Revoked<'_>>::new();
        for entry in revoked.iter().filter_map(|&device| self.registry.get(device)) {
            let past = self.past(entry.device.enrolment);
            by_kind.entry(entry.device.role.kind()).or_default().add(entry, past);
        }
        let peer_kinds: Vec<_> = by_kind.keys().map(|kind| kind.peer()).collect();
        let own = revoked.iter().filter_map(|&device| self.registry.get(device));
        let own: Vec<_> =
            own.filter(|entry| !peer_kinds.contains(&entry.device.role.kind())).collect();
        let peers = peer_kinds.into_iter().flat_map(|kind| self.registry.of_kind(kind));
        peers.chain(own).filter(move |entry| {
            let past = self.past(entry.device.enrolment);
            let holds_its_own = revoked.contains(&entry.device.enrolment)
                && past.acknowledged < past.revoked_at(entry);
            let peers = by_kind.get(&entry.device.role.kind().peer());
            (holds_its_own || peers.is_some_and(|peers| peers.may_be_held_by(entry, past)))
                && !(entry.revoked && past.never_joined)
                && !self.has_unused_token(entry)
        })
    }

    fn has_unused_token(&self, entry: &Entry) -> bool {
        let credential = self.credentials.get(&entry.device.handle);
        self.past(entry.device.enrolment).is_new
            && credential
                .is_some_and(|held| matches!(held.stage, Stage::Pending { claim: None, .. }))
    }

    fn past(&self, device: EnrolmentId) -> &Past {
        self.pasts.get(&device).unwrap_or(&BLANK)
    }

    pub(crate) fn note_acknowledgement(&mut self, device: EnrolmentId, revision: u64) {
        let past = self.pasts.entry(device).or_default();
        past.acknowledged = past.acknowledged.max(revision.min(self.revision));
        if past.acknowledged > past.partly_ruled {
            past.settled = past.acknowledged;
        }
    }

    /// The device's recheck was told of revocations only, so it says nothing about groups.
    pub(crate) fn note_partial_ruling(&mut self, device: EnrolmentId) {
        self.pasts.entry(device).or_default().partly_ruled = self.revision;
    }

    /// Call it at the revision that makes the change, while the device's credential is still there.
    pub(crate) fn note_revocation(&mut self, device: EnrolmentId) {
        let never_joined = self.registry.get(device).is_some_and(|old| self.has_unused_token(old));
        let past = self.pasts.entry(device).or_default();
        past.revoked_at = self.revision;
        past.never_joined = never_joined;
    }

    pub(crate) fn note_enrolment(&mut self, device: EnrolmentId) {
        self.pasts.entry(device).or_default().is_new = true;
    }

    /// Notes the revocations and changes of group that `next` is about to make.
    pub(crate) fn note_changes(&mut self, next: &Registry) {
        for new in next.entries() {
            let device = new.device.enrolment;
            if self.registry.get(device).is_none() {
                self.note_enrolment(device);
            }
            let old = self.registry.get(device);
            let was_revoked = old.is_some_and(|old| old.revoked);
            for group in old.into_iter().flat_map(|old| old.device.role.groups()) {
                if !new.device.role.groups().contains(group) {
                    self.pasts.entry(device).or_default().leave(group, self.revision);
                }
            }
            if new.revoked && !was_revoked {
                self.note_revocation(device);
            }
        }
    }
}
