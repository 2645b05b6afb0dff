//! The kinds of event in the audit log.

use anchor_protocol::Name;

use crate::Now;
use crate::registry::Entry;
use crate::report::Event;

macro_rules! kinds {
    ($($name:ident = $label:literal, $class:ident;)*) => {
        /// What an event is about. Its label travels as text, so an older manager reads any kind.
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

            pub(crate) fn class(self) -> Class {
                match self {
                    $(Self::$name => Class::$class,)*
                }
            }
        }
    };
}

/// The log keeps each class apart, so that no flood of one pushes out another.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Class {
    /// What managers did, and the joins that followed.
    Change,
    Routine,
    Alert,
}

kinds! {
    Enrolment = "enrolment", Change;
    Join = "join", Change;
    Revocation = "revocation", Change;
    PolicyChange = "policy_change", Change;
    Recovery = "recovery", Change;
    Administration = "administration", Change;
    Grant = "grant", Routine;
    Offering = "offer", Routine;
    Refusal = "refusal", Routine;
    TokenUnproved = "token_unproved", Routine;
    TokenReused = "token_reused", Alert;
    Flapping = "flapping", Alert;
    ClonedIdentity = "cloned_identity", Alert;
    OldEpoch = "old_epoch", Alert;
    EpochJump = "epoch_jump", Alert;
    ExchangeStopped = "exchange_stopped", Alert;
    SlotConflict = "slot_conflict", Alert;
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
        Event {
            sequence: 0,
            unix_ms: now.unix_ms,
            kind: self.label().into(),
            alert: self.is_alert(),
            device: device.cloned(),
            manager: manager.cloned(),
            detail,
            author: None,
        }
    }

    pub fn about(self, entry: &Entry, detail: String, now: Now) -> Event {
        self.event(Some(&entry.device.name), Some(&entry.manager), detail, now)
    }

    pub(crate) fn of(event: &Event) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.label() == event.kind)
    }
}
