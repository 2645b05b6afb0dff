//! Every size and count that bounds the anchor, each with its reason. The bound on unproved
//! connections and the sizes of messages belong to the protocol, which both sides share.

// Connections

/// Room for a follower of the audit log and a few commands at once, on several hosts.
pub const LINKS_PER_MANAGER: usize = 16;

// Associations

/// A switch may be associating with every controller of its group at once, and trying again.
pub const MAX_REFERRALS: usize = 4 * MAX_CONTROLLERS;

// Shares of the processor

/// On etcd a check of leadership is a round trip, so a controller's waiting questions share one,
/// up to this many reads.
pub const READS_PER_BATCH: usize = 32;
/// Answers beyond this many bytes are sent before more questions are read. It bounds a link's
/// memory, and what a revocation can find queued ahead of it.
pub const BATCH_BYTES: usize = 64 * 1024;

// Storage and upkeep

/// The claims that share one write. Planning that many holds up the links for some milliseconds.
pub const CLAIMS_PER_WRITE: usize = 1024;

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
/// Characters kept of a text that a device chose.
pub const MAX_QUOTED: usize = 128;
/// Devices named in one message. The status has them all.
pub const MAX_NAMED: usize = 16;

// Rosters

/// Keeps a stamp within one link message.
pub const MAX_MANAGERS: usize = 256;
/// For each manager. One request must be able to fetch keys for them all.
pub const MAX_DEVICES: usize = crate::manager_link::MAX_KEYS;
/// Release 0.1.0 takes a state with a larger roster for a damaged one.
pub const MAX_DEVICES_IN_FIRST_FORMAT: usize = 25_000;
/// From this many enrolments on, a roster's changes are kept apart from it. A smaller one costs
/// little to send whole, and so stays in the format that release 0.1.0 reads.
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
