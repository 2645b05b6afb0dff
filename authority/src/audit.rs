//! The audit log. Events wait in memory, and get their sequence numbers when they are written.
//!
//! Each class of event has its own capacity. When a class is full, the source that holds most of it
//! loses its oldest events, so a device or a manager that floods the log displaces only itself.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_protocol::codec::{Undecodable, decode, encode};
use anchor_protocol::{Handle, Moment, Name};

use crate::Now;
use crate::events::{Class, EventKind};
use crate::limits::{
    EVENTS_PER_READ, EVENTS_PER_RECORD, KEPT_ALERTS, KEPT_CHANGES, KEPT_ROUTINE, MAX_UNWRITTEN,
};
use crate::records::{Change, EVENTS, delete};
use crate::report::Event;

/// One kind of event, from one manager or about one device.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    /// `None` if only a later release knows it.
    kind: Option<EventKind>,
    name: Option<Name>,
}

impl Source {
    fn of(event: &Event) -> Self {
        let kind = EventKind::of(event);
        let name = match class_of(kind) {
            // Strangers choose which devices these name, so they are all one source.
            _ if kind == Some(EventKind::TokenUnproved) => None,
            Class::Change => event.manager.as_ref(),
            Class::Routine | Class::Alert => event.device.as_ref().or(event.manager.as_ref()),
        };
        Self { kind, name: name.cloned() }
    }
}

fn class_of(kind: Option<EventKind>) -> Class {
    kind.map_or(Class::Routine, EventKind::class)
}

/// Consecutive events from one source, as one stored record.
struct Record {
    first: u64,
    count: usize,
    source: Source,
    bytes: SecretBytes,
}

/// One source's records, oldest first: the first sequence number of each, and its count of events.
#[derive(Default)]
struct Share {
    events: usize,
    records: VecDeque<(u64, usize)>,
}

impl Share {
    /// Of two shares, the one with the higher rank gives way: the larger, or else the older.
    fn rank(&self) -> Option<Rank> {
        self.records.front().map(|&(oldest, _)| (self.events, Reverse(oldest)))
    }
}

type Rank = (usize, Reverse<u64>);

/// How one class's capacity is divided among its sources.
#[derive(Default)]
struct Shares {
    events: usize,
    by_source: BTreeMap<Source, Share>,
    by_rank: BTreeMap<Rank, Source>,
}

impl Shares {
    fn add(&mut self, record: &Record) {
        let share = self.by_source.entry(record.source.clone()).or_default();
        if let Some(rank) = share.rank() {
            self.by_rank.remove(&rank);
        }
        share.records.push_back((record.first, record.count));
        share.events += record.count;
        self.events += record.count;
        self.by_rank.extend(share.rank().map(|rank| (rank, record.source.clone())));
    }

    /// Gives up the oldest record of the largest share, and returns its first sequence number.
    fn evict(&mut self) -> Option<u64> {
        let (_, source) = self.by_rank.pop_last()?;
        let share = self.by_source.get_mut(&source)?;
        let (first, count) = share.records.pop_front()?;
        share.events -= count;
        self.events -= count;
        match share.rank() {
            Some(rank) => drop(self.by_rank.insert(rank, source)),
            None => drop(self.by_source.remove(&source)),
        }
        Some(first)
    }
}

/// What one write adds to the log.
pub(crate) struct Staged {
    records: Vec<Record>,
    /// How many of the waiting events it includes.
    unwritten: usize,
    own: Vec<Event>,
}

/// The stored events, and those that wait for the next write.
#[derive(Default)]
pub(crate) struct Audit {
    records: BTreeMap<u64, Record>,
    /// Indexed by class.
    shares: [Shares; 3],
    /// Records that are gone from memory, and that the next write deletes.
    evicted: BTreeSet<u64>,
    unwritten: Vec<Event>,
    lost: u64,
    /// For each key and topic, when its next event is due and how many have been passed over.
    quiet_until: BTreeMap<(Option<Handle>, &'static str), (Moment, u64)>,
    totals: BTreeMap<EventKind, u64>,
}

impl Audit {
    /// Takes stored records in the order of their names.
    pub(crate) fn load(&mut self, bytes: SecretBytes) -> Result<(), Undecodable> {
        let events: Vec<Event> = decode(&bytes)?;
        let first = events.first().ok_or(Undecodable::Malformed)?;
        // Release 0.1.0 mixed sources in a record. One that has an alert is kept as alerts are.
        let source = Source::of(events.iter().find(|event| event.alert).unwrap_or(first));
        self.insert(Record { first: first.sequence, count: events.len(), source, bytes });
        Ok(())
    }

    pub(crate) fn record(&mut self, event: Event) {
        self.announce(&event);
        let is_routine = class_of(EventKind::of(&event)) == Class::Routine;
        let room = if is_routine { MAX_UNWRITTEN / 2 } else { MAX_UNWRITTEN };
        if self.unwritten.len() < room {
            self.unwritten.push(event);
        } else {
            self.lost += 1;
        }
    }

    /// Records at most one event an `interval` for each key and topic, and counts the rest.
    /// Returns whether this one was recorded.
    pub(crate) fn record_sparingly(
        &mut self,
        topic: (Option<Handle>, &'static str),
        interval: Duration,
        now: Now,
        mut event: Event,
    ) -> bool {
        let (until, skipped) = self.quiet_until.entry(topic).or_default();
        if now.moment < *until {
            *skipped += 1;
            return false;
        }
        *until = now.moment + interval;
        if let skipped @ 1.. = std::mem::take(skipped) {
            event.detail += &format!(" ({skipped} more since the last such event)");
        }
        self.record(event);
        true
    }

    fn announce(&mut self, event: &Event) {
        let Some(kind) = EventKind::of(event) else { return };
        *self.totals.entry(kind).or_default() += 1;
        let device = event.device.as_ref().map(Name::as_str);
        let by = event.author.as_ref().map(tracing::field::display);
        match kind {
            // The daemon logs these itself, at a bounded rate.
            EventKind::Refusal => {}
            _ if event.alert => tracing::warn!(event = kind.label(), device, "{}", event.detail),
            _ => tracing::info!(event = kind.label(), device, by, "{}", event.detail),
        }
    }

    pub(crate) fn total(&self, kind: EventKind) -> u64 {
        self.totals.get(&kind).copied().unwrap_or(0)
    }

    pub(crate) fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub(crate) fn last_sequence(&self) -> u64 {
        self.records.values().next_back().map_or(0, |last| last.first + last.count as u64 - 1)
    }

    /// Stages the unwritten events and `own`, which happen only if this write does.
    pub(crate) fn stage(&self, own: Vec<Event>, changes: &mut Vec<Change>) -> Staged {
        let numbered = self.unwritten.iter().chain(&own).zip(self.last_sequence() + 1..);
        let events: Vec<_> =
            numbered.map(|(event, sequence)| Event { sequence, ..event.clone() }).collect();
        let records: Vec<_> = events
            .chunk_by(|a, b| Source::of(a) == Source::of(b))
            .flat_map(|events| events.chunks(EVENTS_PER_RECORD))
            .map(|events| Record {
                first: events[0].sequence,
                count: events.len(),
                source: Source::of(&events[0]),
                bytes: encode(&events),
            })
            .collect();
        for Record { first, bytes, .. } in &records {
            changes.push(Change::Put(format!("{EVENTS}{first:016x}"), bytes.clone()));
        }
        changes
            .extend(self.evicted.iter().map(|first| delete(EVENTS, format_args!("{first:016x}"))));
        Staged { records, unwritten: self.unwritten.len(), own }
    }

    pub(crate) fn written(&mut self, staged: Staged, now: Now) {
        self.unwritten = self.unwritten.split_off(staged.unwritten);
        self.evicted.clear();
        for record in staged.records {
            // Room is made first, so the newest record always stays and numbering goes on from it.
            self.make_room(class_of(record.source.kind), record.count);
            self.insert(record);
        }
        staged.own.iter().for_each(|event| self.announce(event));
        if let lost @ 1.. = std::mem::take(&mut self.lost) {
            let detail = format!("{lost} events were lost while the state could not be written");
            self.record(EventKind::Storage.event(None, None, detail, now));
        }
    }

    fn make_room(&mut self, class: Class, count: usize) {
        let capacity = match class {
            Class::Change => KEPT_CHANGES,
            Class::Routine => KEPT_ROUTINE,
            Class::Alert => KEPT_ALERTS,
        };
        let shares = &mut self.shares[class as usize];
        while shares.events + count > capacity
            && let Some(first) = shares.evict()
        {
            self.records.remove(&first);
            self.evicted.insert(first);
        }
    }

    fn insert(&mut self, record: Record) {
        self.shares[class_of(record.source.kind) as usize].add(&record);
        self.records.insert(record.first, record);
    }

    pub(crate) fn after(&self, sequence: u64) -> Vec<Event> {
        if sequence >= self.last_sequence() {
            return Vec::new();
        }
        let start = self.records.range(..=sequence).next_back().map_or(0, |(first, _)| *first);
        let events = self
            .records
            .range(start..)
            .flat_map(|(_, record)| decode::<Vec<Event>>(&record.bytes).unwrap_or_default());
        events.filter(|event| event.sequence > sequence).take(EVENTS_PER_READ).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Now = Now { moment: Moment::ZERO, unix_ms: 0 };

    /// An event that names `source` as both its device and its manager.
    fn event(kind: EventKind, source: &str) -> Event {
        let name = source.parse().unwrap();
        kind.event(Some(&name), Some(&name), String::new(), NOW)
    }

    fn write(audit: &mut Audit, events: Vec<Event>) -> Vec<Change> {
        let mut changes = Vec::new();
        let staged = audit.stage(events, &mut changes);
        audit.written(staged, NOW);
        changes
    }

    #[test]
    fn invariant_12_a_flood_is_bounded_and_displaces_only_its_own_kind_from_its_own_source() {
        use EventKind::*;
        for (flood, capacity) in
            [(Grant, KEPT_ROUTINE), (Flapping, KEPT_ALERTS), (PolicyChange, KEPT_CHANGES)]
        {
            let mut audit = Audit::default();
            let bystanders = vec![
                event(ClonedIdentity, "noisy"),
                event(Revocation, "noisy"),
                event(Refusal, "noisy"),
                event(flood, "quiet"),
            ];
            write(&mut audit, bystanders);
            let before = audit.after(0);
            write(&mut audit, vec![event(flood, "noisy"); capacity]);

            let kept = audit.after(0);
            assert_eq!(kept[..4], before);
            assert_eq!(kept[4].sequence, 5 + EVENTS_PER_RECORD as u64);
            assert_eq!(audit.last_sequence(), 4 + capacity as u64);
            let deleted = write(&mut audit, Vec::new());
            assert!(
                matches!(&deleted[..], [Change::Delete(name)] if name == "events/0000000000000005")
            );
            assert!(write(&mut audit, Vec::new()).is_empty());
        }
    }

    #[test]
    fn invariant_12_strangers_who_name_many_devices_displace_only_their_own_events() {
        let mut audit = Audit::default();
        write(&mut audit, vec![event(EventKind::Grant, "s1"); 3]);
        let before = audit.after(0);
        let named = |n| event(EventKind::TokenUnproved, &format!("s{n}"));
        write(&mut audit, (0..KEPT_ROUTINE).map(named).collect());
        assert_eq!(audit.after(0)[..3], before);
        assert_eq!(audit.evicted, [4].into());
    }

    #[test]
    fn invariant_12_grants_leave_room_for_an_alert_while_nothing_can_be_written() {
        let mut audit = Audit::default();
        let grant = event(EventKind::Grant, "s1");
        (0..MAX_UNWRITTEN).for_each(|_| audit.record(grant.clone()));
        audit.record(event(EventKind::ClonedIdentity, "s2"));
        assert!(audit.unwritten.last().unwrap().alert);
    }

    #[test]
    fn a_failed_write_keeps_waiting_events_and_forgets_its_own() {
        let mut audit = Audit::default();
        audit.record(EventKind::Grant.event(None, None, String::new(), NOW));
        drop(audit.stage(
            vec![EventKind::Enrolment.event(None, None, String::new(), NOW)],
            &mut Vec::new(),
        ));
        write(&mut audit, vec![event(EventKind::Join, "s1")]);
        let kinds: Vec<_> =
            audit.after(0).into_iter().map(|event| (event.sequence, event.kind)).collect();
        assert_eq!(kinds, [(1, "grant".into()), (2, "join".into())]);
    }
}
