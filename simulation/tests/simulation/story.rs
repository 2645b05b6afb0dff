//! What happened: counted always, and told line by line when one seed is replayed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;

pub(crate) type Tally = BTreeMap<&'static str, u64>;

thread_local! {
    pub static TALLY: RefCell<Tally> = RefCell::default();
    pub static ALOUD: Cell<bool> = const { Cell::new(false) };
}

/// Keeps the largest `duration` of its kind, in milliseconds.
pub(crate) fn note_longest(kind: &'static str, duration: std::time::Duration) {
    TALLY.with_borrow_mut(|tally| {
        let longest = tally.entry(kind).or_default();
        *longest = (duration.as_millis() as u64).max(*longest);
    });
}

pub(crate) fn note(kind: &'static str, detail: impl Display) {
    TALLY.with_borrow_mut(|tally| *tally.entry(kind).or_default() += 1);
    if ALOUD.get() {
        println!("{:10.4} {kind}: {detail}", crate::executor::now().as_secs_f64());
    }
}
