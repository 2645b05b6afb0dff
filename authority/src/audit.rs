//! The audit log. Events wait in memory, and get their sequence numbers when they are written.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_protocol::codec::{Undecodable, decode, encode};
use anchor_protocol::report::Event;
use anchor_protocol::{EnrolmentId, Moment, Name};

use super::Now;
use super::records::{EVENTS, delete};
use super::registry::Entry;
use crate::records::Change;

/// What managers did is kept apart from what devices and strangers cause, so that no flood of
/// refusals can push a revocation out of the log.
const KEPT: [usize; 2] = [50_000, 100_000];
const MAX_UNWRITTEN: usize = 50_000;
const EVENTS_PER_RECORD: usize = 256;
const EVENTS_PER_READ: usize = 4096;

macro_rules! kinds {
    ($($name:ident = $label:literal, $class:ident;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum EventKind {
            $($name,)*
        }

        impl EventKind {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$name => $label,)*
                }
            }

            fn class(self) -> Class {
                match self {
                    $(Self::$name => Class::$class,)*
                }
            }
        }
    };
}

#[derive(PartialEq)]
enum Class {
    Lasting,
    Routine,
    Alert,
}

kinds! {
    Enrolment = "enrolment", Lasting;
    Join = "join", Lasting;
    Revocation = "revocation", Lasting;
    PolicyChange = "policy_change", Lasting;
    Recovery = "recovery", Lasting;
    Administration = "administration", Lasting;
    Grant = "grant", Routine;
    Refusal = "refusal", Routine;
    Flapping = "flapping", Alert;
    ClonedIdentity = "cloned_identity", Alert;
    OldEpoch = "old_epoch", Alert;
    ForeignDpid = "foreign_dpid", Alert;
    DuplicateDpid = "duplicate_dpid", Alert;
    ClockSkew = "clock_skew", Alert;
    Rollback = "rollback", Alert;
    Storage = "storage", Alert;
}

impl EventKind {
    pub fn is_alert(self) -> bool {
        self.class() == Class::Alert
    }

    pub fn event(
        self,
        device: Option<&Name>,
        manager: Option<&Name>,
        detail: String,
        now: Now,
    ) -> Event {
        let (kind, device, manager) = (self.label().into(), device.cloned(), manager.cloned());
        Event {
            sequence: 0,
            unix_ms: now.unix_ms,
            kind,
            alert: self.is_alert(),
            device,
            manager,
            detail,
        }
    }

    pub fn about(self, entry: &Entry, detail: String, now: Now) -> Event {
        self.event(Some(&entry.device.name), Some(&entry.manager), detail, now)
    }

    fn of(event: &Event) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.label() == event.kind)
    }
}

fn shelf_of(event: &Event) -> usize {
    EventKind::of(event).is_some_and(|kind| kind.class() == Class::Lasting).into()
}

/// Consecutive events of one shelf, as one stored record.
struct Run {
    first: u64,
    count: usize,
    shelf: usize,
    bytes: SecretBytes,
}

/// What one write adds to the log and drops from it.
pub struct Staged {
    runs: Vec<Run>,
    dropped: [usize; 2],
    unwritten: usize,
    own: Vec<Event>,
}

#[derive(Default)]
pub struct Audit {
    runs: BTreeMap<u64, Run>,
    shelves: [VecDeque<u64>; 2],
    held: [usize; 2],
    unwritten: Vec<Event>,
    lost: u64,
    quiet_until: BTreeMap<(Option<EnrolmentId>, &'static str), (Moment, u64)>,
    totals: BTreeMap<EventKind, u64>,
}

impl Audit {
    /// Takes stored records in the order of their names.
    pub fn load(&mut self, bytes: SecretBytes) -> Result<(), Undecodable> {
        let events: Vec<Event> = decode(&bytes)?;
        let first = events.first().ok_or(Undecodable::Malformed)?;
        self.shelve(Run {
            first: first.sequence,
            count: events.len(),
            shelf: shelf_of(first),
            bytes,
        });
        Ok(())
    }

    pub fn record(&mut self, event: Event) {
        self.announce(&event);
        if self.unwritten.len() < MAX_UNWRITTEN {
            self.unwritten.push(event);
        } else {
            self.lost += 1;
        }
    }

    /// Records at most one event an `interval` for each device and topic, and counts the rest.
    pub fn record_sparingly(
        &mut self,
        key: (Option<EnrolmentId>, &'static str),
        interval: Duration,
        now: Now,
        mut event: Event,
    ) {
        let (until, skipped) = self.quiet_until.entry(key).or_default();
        if now.moment < *until {
            *skipped += 1;
            return;
        }
        *until = now.moment + interval;
        if let skipped @ 1.. = std::mem::take(skipped) {
            event.detail += &format!(" ({skipped} more since the last such event)");
        }
        self.record(event);
    }

    fn announce(&mut self, event: &Event) {
        let Some(kind) = EventKind::of(event) else { return };
        *self.totals.entry(kind).or_default() += 1;
        let (label, device) = (kind.label(), event.device.as_ref().map(Name::as_str));
        match kind {
            // The daemon logs these itself, at a bounded rate.
            EventKind::Refusal => {}
            _ if event.alert => tracing::warn!(event = label, device, "{}", event.detail),
            _ => tracing::info!(event = label, device, "{}", event.detail),
        }
    }

    pub fn total(&self, kind: EventKind) -> u64 {
        self.totals.get(&kind).copied().unwrap_or(0)
    }

    pub fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub fn last_sequence(&self) -> u64 {
        self.runs.values().next_back().map_or(0, |run| run.first + run.count as u64 - 1)
    }

    /// Stages the unwritten events and `own`, which happen only if this write does.
    pub fn stage(&self, own: Vec<Event>, changes: &mut Vec<Change>) -> Staged {
        let numbered = self.unwritten.iter().chain(&own).zip(self.last_sequence() + 1..);
        let events: Vec<_> =
            numbered.map(|(event, sequence)| Event { sequence, ..event.clone() }).collect();
        let chunks = events
            .chunk_by(|a, b| shelf_of(a) == shelf_of(b))
            .flat_map(|run| run.chunks(EVENTS_PER_RECORD));
        let runs: Vec<_> = chunks
            .map(|run| Run {
                first: run[0].sequence,
                count: run.len(),
                shelf: shelf_of(&run[0]),
                bytes: encode(&run),
            })
            .collect();
        changes.extend(
            runs.iter()
                .map(|run| Change::Put(format!("{EVENTS}{:016x}", run.first), run.bytes.clone())),
        );
        let dropped = [0, 1].map(|shelf| {
            let added: usize =
                runs.iter().filter(|run| run.shelf == shelf).map(|run| run.count).sum();
            let (mut held, mut dropped) = (self.held[shelf] + added, 0);
            while held > KEPT[shelf]
                && let Some(first) = self.shelves[shelf].get(dropped)
            {
                changes.push(delete(EVENTS, format_args!("{first:016x}")));
                held -= self.runs[first].count;
                dropped += 1;
            }
            dropped
        });
        Staged { runs, dropped, unwritten: self.unwritten.len(), own }
    }

    pub fn written(&mut self, staged: Staged, now: Now) {
        self.unwritten = self.unwritten.split_off(staged.unwritten);
        for (shelf, dropped) in staged.dropped.into_iter().enumerate() {
            for first in self.shelves[shelf].drain(..dropped) {
                self.held[shelf] -= self.runs.remove(&first).map_or(0, |run| run.count);
            }
        }
        staged.runs.into_iter().for_each(|run| self.shelve(run));
        staged.own.iter().for_each(|event| self.announce(event));
        if let lost @ 1.. = std::mem::take(&mut self.lost) {
            let detail = format!("{lost} events were lost while the state could not be written");
            self.record(EventKind::Storage.event(None, None, detail, now));
        }
    }

    fn shelve(&mut self, run: Run) {
        self.held[run.shelf] += run.count;
        self.shelves[run.shelf].push_back(run.first);
        self.runs.insert(run.first, run);
    }

    pub fn after(&self, sequence: u64) -> Vec<Event> {
        let start = self.runs.range(..=sequence).next_back().map_or(0, |(first, _)| *first);
        let events = self
            .runs
            .range(start..)
            .flat_map(|(_, run)| decode::<Vec<Event>>(&run.bytes).unwrap_or_default());
        events.filter(|event| event.sequence > sequence).take(EVENTS_PER_READ).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Now = Now { moment: Moment::ZERO, unix_ms: 0 };

    fn write(audit: &mut Audit, kind: EventKind, count: usize) -> Vec<Change> {
        let mut changes = Vec::new();
        let staged =
            audit.stage(vec![kind.event(None, None, String::new(), NOW); count], &mut changes);
        audit.written(staged, NOW);
        changes
    }

    #[test]
    fn a_flood_of_refusals_is_bounded_and_displaces_no_revocation() {
        let mut audit = Audit::default();
        write(&mut audit, EventKind::Revocation, 1);
        write(&mut audit, EventKind::Refusal, KEPT[0]);
        let changes = write(&mut audit, EventKind::Refusal, 1);
        assert!(matches!(&changes[1], Change::Delete(name) if name == "events/0000000000000002"));
        let kept = audit.after(0);
        assert_eq!(
            (kept[0].kind.as_str(), kept[1].sequence),
            ("revocation", 2 + EVENTS_PER_RECORD as u64)
        );
        assert_eq!(audit.after(audit.last_sequence() - 1).len(), 1);
    }

    #[test]
    fn a_failed_write_keeps_waiting_events_and_forgets_its_own() {
        let mut audit = Audit::default();
        audit.record(EventKind::Grant.event(None, None, String::new(), NOW));
        drop(audit.stage(
            vec![EventKind::Enrolment.event(None, None, String::new(), NOW)],
            &mut Vec::new(),
        ));
        write(&mut audit, EventKind::Join, 1);
        let kinds: Vec<_> =
            audit.after(0).into_iter().map(|event| (event.sequence, event.kind)).collect();
        assert_eq!(kinds, [(1, "grant".into()), (2, "join".into())]);
    }
}
