//! When a device writes to disk.
//!
//! Writes go behind: either end of a key can catch up, so a write only erases old keys and spares
//! a restart the anchor. A full disk therefore stops nothing but an acknowledgement.

use anchor_protocol::Moment;

use crate::io::interface::SaveOutcome;
use crate::io::{Io, Timer};
use crate::timing;

/// How far the disk is behind memory. One write runs at a time.
#[derive(Default)]
pub(crate) struct Store {
    /// What no write has been started for.
    unsaved: Changes,
    /// What the write under way covers.
    saving: Option<Changes>,
    next_routine_write: Moment,
}

/// What a write must cover, in rising order of urgency.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Changes {
    #[default]
    None,
    /// A new association, or one that has moved on. These come in crowds, and share a write.
    Routine,
    Identity,
    /// An association has ended, or lost a datapath ID.
    Erasure,
}

impl Store {
    pub(crate) fn note(&mut self, io: &mut Io, changes: Changes) {
        self.unsaved = self.unsaved.max(changes);
        if self.saving.is_none() && changes != Changes::None {
            let due = match changes {
                Changes::Routine => self.next_routine_write.max(io.now + timing::SAVE_DELAY),
                _ => io.now,
            };
            io.set_no_later(Timer::Save, due);
        }
    }

    /// Whether the disk may still hold an association that has ended.
    pub(crate) fn must_erase(&self) -> bool {
        [Some(self.unsaved), self.saving].contains(&Some(Changes::Erasure))
    }

    pub(crate) fn is_saving(&self) -> bool {
        self.saving.is_some()
    }

    /// Returns whether there is anything to write now.
    pub(crate) fn begin(&mut self, now: Moment, pair_count: usize) -> bool {
        if self.is_saving() || self.unsaved == Changes::None {
            return false;
        }
        self.saving = Some(std::mem::take(&mut self.unsaved));
        self.next_routine_write =
            now + timing::SAVE_INTERVAL + timing::SAVE_INTERVAL_PER_PAIR * pair_count as u32;
        true
    }

    pub(crate) fn finish(&mut self, io: &mut Io, outcome: SaveOutcome) {
        let Some(covered) = self.saving.take() else { return };
        self.note(io, self.unsaved);
        let left = match outcome {
            SaveOutcome::Written => return,
            SaveOutcome::Incomplete => Changes::Routine,
            SaveOutcome::Failed => covered,
        };
        self.unsaved = self.unsaved.max(left);
        io.set_no_later(Timer::Save, io.now + timing::SAVE_RETRY);
    }
}
