//! Every wait and limit that decides what the anchor does, each with its reason.
//!
//! They are set for an honest peer on a path with a round trip of 2 s, 64 kbit/s and loss. The
//! bound on unproved connections and the sizes of messages belong to the protocol, which both sides
//! share.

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
/// Room for a follower of the audit log and a few commands at once, on several hosts.
pub const LINKS_PER_MANAGER: usize = 16;
/// How long a request for events is held back while there are none. It keeps a follower's link
/// from looking dead.
pub const EVENT_WAIT: Duration = seconds(5);
/// Devices are sent news this often at most, so a controller that flaps costs no more than the
/// first release's heartbeats. With a round of housekeeping, the news is as fresh as theirs.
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

/// An offer must outlive its own delivery, the switch's dial, the request and the controller's
/// question, each of which may take a handshake stage. Its key opens nothing until it is used.
pub const OFFER_LIFE: Duration = seconds(4 * HANDSHAKE_STAGE.as_secs());
/// A switch may be associating with every controller of its group at once, and trying again.
pub const MAX_OFFERS: usize = 4 * MAX_CONTROLLERS;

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
/// An offer lets a switch make its controller ask for a grant. The switch pays this for each, which
/// allows fifty a second, so it cannot spend the controller's share.
pub const OFFER_WORK: Duration = millis(1);
/// How long a link may answer messages before other links get a turn.
pub const TIME_SLICE: Duration = millis(1);
/// On etcd a check of leadership is a round trip, so a controller's waiting questions share one,
/// up to this many reads.
pub const READS_PER_BATCH: usize = 32;
/// Answers beyond this many bytes are sent before more questions are read. It bounds a link's
/// memory, and what a revocation can find queued ahead of it.
pub const BATCH_BYTES: usize = 64 * 1024;

// Storage and upkeep

/// Gathers the keys and events of many links into one write.
pub const WRITE_INTERVAL: Duration = millis(50);
/// The claims that share one write. Planning that many holds up the links for some milliseconds.
pub const CLAIMS_PER_WRITE: usize = 1024;
/// For erasing old offers, news, reseeding, metrics, and trying a failed write again.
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

/// Events kept of what managers did, and of the joins that followed.
pub const KEPT_CHANGES: usize = 100_000;
/// Alerts kept.
pub const KEPT_ALERTS: usize = 50_000;
/// Grants and refusals kept.
pub const KEPT_ROUTINE: usize = 50_000;
/// Events that wait in memory while the state cannot be written. Routine ones may fill half.
pub const MAX_UNWRITTEN: usize = 100_000;
/// The log drops whole records, so they are kept small.
pub const EVENTS_PER_RECORD: usize = 256;
/// Usually half a megabyte, which a thin path carries in a minute.
pub const EVENTS_PER_READ: usize = 4096;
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
/// Characters kept of a text that a device chose.
pub const MAX_QUOTED: usize = 128;
/// Devices named in one message. The status has them all.
pub const MAX_NAMED: usize = 16;

// Rosters

/// Keeps a stamp within one link message.
pub const MAX_MANAGERS: usize = 256;
/// For each manager. One request must be able to fetch keys for them all.
pub const MAX_DEVICES: usize = anchor_protocol::manager_link::MAX_KEYS;
/// The first release takes a state with a larger roster for a damaged one.
pub const MAX_DEVICES_IN_FIRST_FORMAT: usize = 25_000;
/// From this many enrolments on, a roster's changes are kept apart from it. A smaller one costs
/// little to send whole, and so stays in the format that the first release reads.
pub const LARGE_ROSTER: usize = 1000;
/// Devices that amendments may name before the roster is submitted whole again. The manager
/// rewrites their list with each change.
pub const MAX_AMENDED: usize = 256;
/// Bytes in the sealed copy of a roster that may be amended. It must still fit a stored record
/// when it is next submitted whole, as it is for a recovery.
pub const MAX_AMENDED_COPY: usize = 56 << 20;
/// Revoked ones count, so that no revocation can itself pass a limit.
pub const MAX_ENROLMENTS: usize = 250_000;
/// For each manager. Every manager's link opens with the list of all groups.
pub const MAX_GROUPS: usize = 1024;
/// Managers with whom one group is shared, which that list names too.
pub const MAX_SHARES: usize = 16;
/// For each group. The answer to every switch's heartbeat lists them.
pub const MAX_CONTROLLERS: usize = 64;
/// Groups of one controller, which each of its updates lists.
pub const MAX_MEMBERSHIPS: usize = 64;
/// Former groups remembered for each device. Past this, it counts as having been in all of them.
pub const MAX_FORMER_GROUPS: usize = 2 * MAX_MEMBERSHIPS;
/// Bytes in a parcel: what fits a handshake message, with room to spare.
pub const MAX_PARCEL: usize = 8 * 1024;
