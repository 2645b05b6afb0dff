//! The addresses at which a device or a manager has known the anchor, oldest first.
//!
//! A recovered anchor may appear at any of them. The list is bounded, and an intruder on the anchor
//! can announce addresses at will, so a full list forgets from the middle: a flood cannot push out
//! the oldest, and a long honest history cannot keep out the newest.

use crate::{Address, MAX_ADDRESSES};

/// How many of the oldest addresses no announcement displaces.
const OLDEST: usize = 4 * MAX_ADDRESSES;
/// How many of them also outlast every recovery.
const OLDEST_AFTER_RECOVERY: usize = MAX_ADDRESSES;
/// How many of the most recently announced addresses are kept besides.
const NEWEST: usize = 2 * MAX_ADDRESSES;

/// Adds the addresses that an anchor has announced.
pub fn record(known: &mut Vec<Address>, announced: &[Address]) {
    for address in announced {
        match known.iter().position(|it| it == address) {
            None => known.push(address.clone()),
            Some(at @ OLDEST..) => known[at..].rotate_left(1),
            Some(_) => {}
        }
    }
    forget_middle(known, OLDEST);
}

/// Makes room among the oldest places after a recovery, since an intruder may have filled them.
pub fn make_room(known: &mut Vec<Address>) {
    forget_middle(known, OLDEST_AFTER_RECOVERY);
}

/// `addresses` in their order, each once.
pub fn distinct<'a>(addresses: impl IntoIterator<Item = &'a Address>) -> Vec<Address> {
    let mut kept = Vec::new();
    for address in addresses {
        if !kept.contains(address) {
            kept.push(address.clone());
        }
    }
    kept
}

fn forget_middle(known: &mut Vec<Address>, oldest: usize) {
    if known.len() > oldest + NEWEST {
        known.drain(oldest..known.len() - NEWEST);
    }
}
