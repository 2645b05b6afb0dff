//! Every wait of a manager's command, with its reason. None limits a transfer that is moving.

use std::time::Duration;

/// How long the first address is tried alone before the next starts beside it. Each later address
/// waits half as long as the one before, so all are under way within twice this.
pub const HEAD_START: Duration = Duration::from_secs(1);

/// From dialling an address to its first answer. It covers a resolver that loses two queries of
/// 5 s each, a lost SYN, and two round trips of several seconds. Only a command whose every
/// address is silent waits this long.
pub const FIRST_ANSWER: Duration = Duration::from_secs(30);

/// How long a link may move no byte either way. An honest anchor is silent only while it stores a
/// roster and waits for sidecars to acknowledge, or holds back an empty list of events.
pub const STALL: Duration = Duration::from_secs(60);

/// Once one address has given the recovery notice, how long the others still have, beyond the time
/// that it took. Otherwise a fast relay at an intruder's address could hide the anchor's own.
pub const OTHER_ANSWERS: Duration = Duration::from_secs(2);

/// How long to dial again while nothing listens, for an anchor that a script has just started.
pub const ANCHOR_START: Duration = Duration::from_secs(2);
/// The pause between those dials.
pub const REDIAL: Duration = Duration::from_millis(50);

/// How long a command waits for the directory before it says that it is waiting.
pub const QUIET_LOCK: Duration = Duration::from_secs(2);
/// Commands on one directory take turns, and the one ahead may be sending the largest roster over
/// a thin link.
pub const LOCK: Duration = Duration::from_secs(60 * 60);

/// How often `manager recover` asks which devices have confirmed.
pub const CONFIRMATION_POLL: Duration = Duration::from_millis(100);
/// The pause before `events --follow` opens a lost link again.
pub const RELINK: Duration = Duration::from_secs(1);

/// The waits of `anchor protect`.
pub mod protect {
    use std::time::Duration;

    /// For ssh to connect, and between its probes of a silent host, three of which may be lost.
    pub const CONNECT: Duration = Duration::from_secs(30);
    /// For a short command on a host. The user may have to check a host key and type a password.
    pub const LOGIN: Duration = Duration::from_secs(5 * 60);
    /// How long an idle connection outlives a command that was killed.
    pub const SHARED_CONNECTION: Duration = Duration::from_secs(60);
    /// For the package to cross a line of 64 kbit/s, and for another apt to finish.
    pub const INSTALL: Duration = Duration::from_secs(60 * 60);
    /// A token is used at once, so one that a failure leaves behind is soon worth nothing.
    pub const TOKEN: Duration = Duration::from_secs(60 * 60);
    /// For a sidecar to hear of its new settings from the anchor.
    pub const NEW_SETTINGS: Duration = Duration::from_secs(30);
    /// How often a host looks whether its sidecar is ready.
    pub const POLL: Duration = Duration::from_millis(200);

    /// For a step on a host: `wait` for each of the sidecar, the path and the channels, and time to
    /// carry a very large flow table across, and back.
    pub fn step(wait: Duration) -> Duration {
        3 * wait + Duration::from_secs(30 * 60)
    }
}
