//! Every wait of a sidecar, with its reason.
//!
//! Two rules keep a slow path working. A short wait only starts another attempt beside the slow
//! one, and grows with the round trip seen on that path. A wait that gives up is far longer than an
//! honest path needs, and exists only so that nothing leaks.

mod adaptive;

use std::time::Duration;

pub(crate) use self::adaptive::{Backoff, RoundTrip};

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

// Handshakes

/// Gives up one stage of a handshake: a connection, or one round trip on it. TCP retransmits four
/// times within it. Strangers are bounded by their number, so this can be generous.
pub const HANDSHAKE_STAGE: Duration = seconds(30);
/// A path has stalled once it has been quiet for this many of its round trips...
const STALL_ROUND_TRIPS: u32 = 4;
/// ...but no later than this, so that one slow sample cannot put off a failover for long.
const LONGEST_STALL: Duration = seconds(10);
/// The first pause between attempts. It doubles, up to a limit that the caller gives.
const FIRST_RETRY: Duration = millis(50);

// The link to the anchor

/// The least that an anchor may stall before the next address is tried beside it.
pub const ANCHOR_STALL: Duration = seconds(1);
/// The least that it may stall, once connected, before it is dialled a second time. TCP retransmits
/// four times meanwhile, and an anchor that is busy with a crowd is only slowed by more calls.
pub const BUSY_ANCHOR: Duration = seconds(5);
/// The longest pause between rounds of attempts on one anchor.
pub const ANCHOR_RETRY: Duration = seconds(2);
/// The same with several addresses. Among replicas a new leader is due within seconds.
pub const REPLICA_RETRY: Duration = seconds(1);
/// A link that lasted this long starts the pauses afresh.
pub const STEADY_LINK: Duration = seconds(5);
/// The least that an anchor may send no byte while it owes an answer, before the link is made
/// anew. That ends no channel, and mends a link that a NAT has forgotten.
pub const LINK_SILENCE: Duration = seconds(10);
/// A switch's heartbeats, which find a dead anchor and bring it the health of its controllers.
pub const SWITCH_HEARTBEAT: Duration = seconds(5);
/// The longest time between them when the anchor sends news unasked, and every other anchor would
/// tell of its takeover. Proxies close a connection after half a minute of silence at the least.
pub const CALM_HEARTBEAT: Duration = seconds(28);
/// TCP then probes the link as often as heartbeats did, and repeats a probe after this long. The
/// anchor's kernel answers, so that costs the anchor nothing, and finds a host that was replaced.
pub const LINK_PROBE_RETRY: Duration = seconds(1);
/// Every new association needs the controller's link, so it must notice a dead anchor soon.
pub const CONTROLLER_HEARTBEAT: Duration = seconds(1);
/// News brings a heartbeat forward, but no closer than this to the last.
pub const SHORTEST_HEARTBEAT: Duration = millis(200);

// Joining and recovery

/// How long a join goes on after an anchor says, without proof, that it will never take the token.
/// A stranger on the path could say so too, and another address may know better.
pub const UNPROVED_REFUSAL: Duration = seconds(2);
/// The default for the longest time between two looks for a recovery parcel.
pub const PARCEL_INTERVAL: Duration = seconds(8);
/// How often a look also dials the peers that are connected already. Only a balancer that hides a
/// recovery makes that needed.
pub const THOROUGH_LOOK: Duration = seconds(300);
/// The least that a new link waits for further parcels, after one has been opened. The key in that
/// one may be an intruder's by now.
pub const FURTHER_PARCELS: Duration = seconds(2);

// The disk

/// How long a start waits for the anchor's rulings on stored associations, before it uses them.
pub const FIRST_RULINGS: Duration = seconds(1);
/// How long a write that only adds an association or erases a used key waits, so that the handshake
/// which caused it is over, and is covered whole.
pub const SAVE_DELAY: Duration = millis(25);
/// The pause between such writes...
pub const SAVE_INTERVAL: Duration = millis(250);
/// ...and what each pair adds to that pause, since every write holds them all.
pub const SAVE_INTERVAL_PER_PAIR: Duration = Duration::from_micros(100);
/// A step of the wall clock beyond this is written down, or a reboot would take it for time passed.
pub const CLOCK_STEP: Duration = seconds(5);
/// 24 December 2026, before this release was made. A host with no clock battery starts in 1970, or
/// on the day that its system was built, and such a date says nothing of when a file was written.
pub const EARLIEST_UNIX_MS: u64 = 1_798_070_400_000;
/// The pause after a write that failed.
pub const SAVE_RETRY: Duration = seconds(1);
/// How long a stopping sidecar waits for its last write.
pub const LAST_SAVE: Duration = seconds(5);

// A switch's sidecar

/// How long a bridge has to speak first. Most do, and one that speaks TLS or only probes the port
/// then never reaches a controller. After this the controller is dialled, and may speak first.
pub const BRIDGE_SPEAKS: Duration = millis(100);
/// How often a silent bridge asks again for one of the places that silent ones may hold.
pub const SILENT_BRIDGE_RETRY: Duration = seconds(1);
/// The least that a controller may stall before the next is tried beside it.
pub const CONTROLLER_STALL: Duration = millis(1500);
/// A round trip this much above a path's shortest shows a queue on it. Much more, and Open vSwitch
/// gives up on the controller's HELLO.
pub const CONGESTED_DELAY: Duration = millis(400);
/// How long handshakes are paced after the last sign of such a queue...
pub const PACING: Duration = seconds(30);
/// ...and how often one that is held back looks for room.
pub const PACING_RETRY: Duration = millis(50);
/// How long a bridge's first attempts are repeated, when the other daemons may only be starting...
pub const STARTING_DAEMONS: Duration = seconds(3);
/// ...and the longest pause between them.
pub const STARTING_RETRY: Duration = millis(250);
/// Gives up on the controller's first frame. Its sidecar has `HANDSHAKE_STAGE` to reach it.
pub const ACCEPT: Duration = seconds(60);
/// How long a ready channel is kept. Open vSwitch may wait 8 s with no time left to use it, and then
/// pause as long.
pub const SPARE_CHANNEL: Duration = seconds(17);
/// When Open vSwitch gives up on the controller's HELLO: after a second at first, and twice as long
/// each time, up to its default `max_backoff` (`lib/rconn.c`)...
pub const BRIDGE_PATIENCE: [Duration; 4] = [seconds(1), seconds(2), seconds(4), seconds(8)];
/// ...and how soon after that a sidecar sees it go.
pub const BRIDGE_LEAVES: Duration = millis(20);
/// How long a bridge that has left is expected back. Open vSwitch pauses for 8 s at most
/// (`lib/rconn.c`).
pub const BRIDGE_RETURNS: Duration = seconds(9);
/// From this round trip on, a bridge's next channel is made as soon as its last one has ended.
pub const SLOW_PATH: Duration = millis(100);
/// How long a controller that refused a channel goes to the back of the list.
pub const AVOID_REFUSING: Duration = seconds(2);
/// The same for one that went silent, which is costly to try.
pub const AVOID_SILENT: Duration = seconds(15);
/// A bridge that hangs up after this long without an answer has given its controller up. Open
/// vSwitch waits 5 s for the answer to a probe.
pub const UNANSWERED_BRIDGE: Duration = seconds(4);
/// A lease is renewed when a share between these is left, so that switches renew apart.
pub const RENEW_AT_SHARE: [f64; 2] = [0.4, 0.5];
/// The longest pause after a renewal that failed. Short leases retry after a sixteenth.
pub const RENEWAL_RETRY: Duration = seconds(30);
/// Replacements of one datapath within this time count towards an alert.
pub const DUPLICATE_WINDOW: Duration = seconds(60);

// A controller's sidecar

/// A controller shows that it has accepted a connection by speaking. One that does not keeps the
/// next dial waiting for this long.
pub const CONTROLLER_SPEAKS: Duration = millis(50);
/// How long a failed dial has the controller reported as down, unless a later one succeeds.
pub const CONTROLLER_DOWN: Duration = seconds(5);
/// How long a start waits for the anchor to correct an enrolled address that cannot be bound...
pub const FIRST_BIND: Duration = seconds(3);
/// ...and the pause between attempts to bind it.
pub const REBIND: Duration = seconds(2);

// Named services

/// How often a switch probes a control connection. That also finds a controller that has rebooted.
pub const CONTROL_PROBE: Duration = seconds(10);
/// A control connection that has been silent this long is made anew. That ends no stream.
pub const CONTROL_SILENCE: Duration = seconds(45);
/// The longest pause between attempts at one, with a controller that is associated...
pub const CONTROL_RETRY: Duration = seconds(2);
/// ...and where each attempt costs the anchor a referral. News of the controller cuts it short.
pub const UNASSOCIATED_CONTROL_RETRY: Duration = seconds(60);
/// How long a controller's client waits for a switch that has no control connection yet. A switch
/// hears within one heartbeat that its controller is back, and then needs a handshake.
pub const AWAIT_CONTROL: Duration = seconds(8);
/// How often the anchor is told that one peer asks for a service that it may not have.
pub const DENIAL_REPORT: Duration = seconds(10);

// Channels

/// A channel counts its time in these, so a frozen or suspended host holds nothing against a peer.
pub const TICK: Duration = seconds(1);
/// The default for the last bound on a dead peer, or on a plain leg that takes nothing. It is about
/// when Linux gives up a direct connection, and later than any probe that an operator would set.
pub const DEAD_PEER: Duration = seconds(900);
/// Release 0.1.0's sidecar ends a channel after 10 s without a frame, so it gets one this often.
/// Later ones get them only while they are sending, or when they ask.
pub const KEEPALIVE: Duration = seconds(3);
/// How often TCP itself probes an idle channel. NATs forget a connection after a minute at least.
pub const TCP_KEEPALIVE: Duration = seconds(20);
/// How often a direction that carries messages mixes fresh randomness into its chain.
pub const RESEED: Duration = seconds(60);
/// After the peer's clean close, how long the plain leg may stay idle before it is closed too.
pub const HALF_CLOSED_IDLE: Duration = seconds(5);
/// After our clean close, how long the peer may stay silent. Linux waits as long for a FIN.
pub const CLOSING_SILENCE: Duration = seconds(60);
/// How long the messages that came before a fault may wait for the plain leg.
pub const LAST_DELIVERY: Duration = seconds(1);
/// How long the reason for a channel's end has to reach the peer...
pub const FAREWELL: Duration = seconds(10);
/// ...and how long when the sidecar is stopping.
pub const LAST_FAREWELL: Duration = millis(50);
/// How far ahead of its rate limit a switch may run.
pub const RATE_BURST: Duration = seconds(1);

// Commands that someone waits for. They only report, so giving up harms nothing.

/// How long `anchor doctor` gives the anchor: three round trips of 2 s.
pub const DOCTOR_KNOCK: Duration = seconds(6);
/// How long it gives a whole association, and `anchor join` the first link: seven of them.
pub const DOCTOR_PROBE: Duration = seconds(14);
