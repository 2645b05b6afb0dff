//! Every wait and rate that decides what the anchor does, each with its reason.
//!
//! They are set for an honest peer on a path with a round trip of 2 s, 64 kbit/s and loss. Sizes
//! and counts are in [`crate::limits`].

use std::time::Duration;

use anchor_protocol::Kind;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

// Connections

/// For each message that a stranger owes: a round trip and three of TCP's retransmissions. It is
/// the number of places at the gate that bounds strangers, and not this.
pub const HANDSHAKE_STAGE: Duration = seconds(30);
/// A standby answers the looks for a parcel on one connection this often at most.
pub const REPEATED_FETCH: Duration = seconds(1);
/// A link on which no byte has moved for this long is closed, so that a dead peer leaks nothing.
pub const LINK_DEAD: Duration = seconds(120);
/// How long a request for events is held back while there are none. It keeps a follower's link
/// from looking dead.
pub const EVENT_WAIT: Duration = seconds(5);
/// Devices are sent news this often at most, so a controller that flaps costs no more than release
/// 0.1.0's heartbeats. With a round of housekeeping, the news is as fresh as theirs.
pub const NEWS_INTERVAL: Duration = millis(3500);

/// After this long without a byte a device counts as offline, so that switches go to other
/// controllers. Its link stays, and a byte revives it. A heartbeat is over 15 s late by then.
pub fn link_quiet(kind: Kind) -> Duration {
    match kind {
        Kind::Controller => seconds(20),
        Kind::Switch => seconds(45),
    }
}

/// How long a device gets to acknowledge a revocation, or to show that a displaced link is alive.
/// A recheck takes two round trips, and a third allows for a loss. The ceiling keeps a device from
/// holding up `revoke`'s report; the revocation itself never waits.
pub fn answer_wait(round_trip: Duration) -> Duration {
    (seconds(2) + 3 * round_trip).min(seconds(10))
}

// Associations

/// A referral must outlive its own delivery, the switch's dial, the request and the controller's
/// question, each of which may take a handshake stage. Its key opens nothing until it is used.
pub const REFERRAL_LIFE: Duration = seconds(4 * HANDSHAKE_STAGE.as_secs());

// Shares of the processor

/// Thousandths of one processor that a manager's links may use together.
pub const MANAGER_SHARE: u32 = 400;
/// A controller asks on behalf of all its switches.
pub const CONTROLLER_SHARE: u32 = 400;
/// A switch asks only about its own few pairs.
pub const SWITCH_SHARE: u32 = 50;
/// A revoked device needs only to hear so, and to acknowledge.
pub const REVOKED_SHARE: u32 = 10;
/// A key may spend this much of its share in advance. The largest share then comes to less than a
/// second of work.
pub const BURST: Duration = seconds(2);
/// A device that is ahead of its share by more work than this is served after everyone else.
pub const LIGHT_WORK: Duration = millis(20);
/// The most of its share that one piece of work can cost a key. A paused virtual machine can make
/// any piece look huge.
pub const MAX_CHARGE: Duration = seconds(10);
/// How much of its share a device pays for a link or a claim, each of which costs a write and a
/// socket. That allows five a second.
pub const LINK_CHARGE: Duration = millis(200);
/// A device that would have to wait longer than this for its turn gets no new link.
pub const MAX_WAIT_TO_LINK: Duration = seconds(2);
/// A change makes each device that it concerns take an update and recheck. Its manager pays this for each.
pub const UPDATE_WORK: Duration = Duration::from_micros(25);
/// A manager pays this for each kilobyte that it has stored, since other writes wait meanwhile.
pub const KILOBYTE_WORK: Duration = Duration::from_micros(20);
/// A referral lets a switch make its controller ask for a grant. The switch pays this for each,
/// which allows fifty a second, so it cannot spend the controller's share.
pub const REFERRAL_WORK: Duration = millis(1);
/// How long a link may answer messages before other links get a turn.
pub const TIME_SLICE: Duration = millis(1);

// Storage and upkeep

/// Gathers the keys and events of many links into one write.
pub const WRITE_INTERVAL: Duration = millis(50);
/// For erasing old referrals, news, reseeding, metrics, and trying a failed write again.
pub const HOUSEKEEPING_INTERVAL: Duration = seconds(1);
/// How long a stopping anchor waits for its last write. Peers make good what that would have saved.
pub const LAST_WRITE: Duration = seconds(5);
/// How long a starting anchor waits for the one that it replaces to let go of the state.
pub const STATE_LOCK_WAIT: Duration = millis(500);
/// A revocation that has not been stored within this time takes effect in memory meanwhile. It is
/// better stored first, since sidecars then get the stamp that would expose a rollback with it.
pub const REVOCATION_WAIT: Duration = millis(100);
/// How often a manager's waiting request looks for acknowledgements.
pub const POLL_INTERVAL: Duration = millis(10);
/// Each link feeds the entropy pools this often at most, so that none outweighs the others.
pub const FEED_INTERVAL: Duration = seconds(1);

// The audit log

/// An alert repeats this often at most for each device, and so does each reason for refusing
/// strangers.
pub const ALERT_INTERVAL: Duration = seconds(60);
/// Strangers can name a spent token at will, so that is recorded this often at most for a device.
pub const UNPROVED_INTERVAL: Duration = seconds(3600);
/// The same for all devices together. To hide one device, a stranger must name 3,600 others.
pub const UNPROVED_PER_SECOND: u32 = 1;
/// A script that joins a whole rack a second time is still recorded in full.
pub const UNPROVED_BURST: Duration = seconds(100);
/// How long the status shows a refused datapath ID. Open vSwitch tries again within 8 s
/// (its `lib/rconn.c`).
pub const REFUSED_DPID_SHOWN: Duration = seconds(30);
/// A wrong clock harms only logs, and lasts until someone sets it.
pub const SKEW_ALERT_INTERVAL: Duration = seconds(3600);
/// Each reason for refusing a device's requests is recorded this often at most.
pub const REFUSAL_INTERVAL: Duration = seconds(1);
/// Far more than a path's delay can add to a measurement.
pub const MAX_SKEW: Duration = seconds(30);
/// This many links within [`FLAP_WINDOW`] are more than restarts and failovers explain.
pub const FLAP_LINKS: usize = 6;
pub const FLAP_WINDOW: Duration = seconds(60);
