//! Why a connection, a request or a channel was refused: one list for the wire, logs and metrics.

use std::fmt;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::Explained;

/// Who is at fault for a [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The path, or a peer that is away or busy. Another try, or another address, may work.
    Unavailable,
    /// The peer, or whatever changed its bytes: it broke the protocol, or speaks another.
    Peer,
    /// The one who was refused: its token, key or association does not hold.
    Identity,
    /// Whoever chose the settings, which do not allow this.
    Policy,
    /// The anchor, which cannot grant anything now.
    Anchor,
    /// A switch, controller or server beside a sidecar, or a sidecar that is not linked.
    Host,
    /// Connections also end in the ordinary course of things.
    Nobody,
}

macro_rules! refusals {
    ($($fault:ident {
        $($name:ident = $code:literal, $label:literal, $cause:literal $(, $cure:literal)?;)*
    })*) => {
        /// Why a connection, a request or a channel was refused. Its number travels on the wire,
        /// and its label goes into logs and metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Refusal {
            $($($name = $code,)*)*
        }

        impl Refusal {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            /// The value of the `reason` label.
            pub fn label(self) -> &'static str {
                match self {
                    $($(Self::$name => $label,)*)*
                }
            }

            pub fn fault(self) -> Fault {
                match self {
                    $($(Self::$name => Fault::$fault,)*)*
                }
            }

            pub fn explain(self) -> Explained {
                match self {
                    $($(Self::$name => Explained::without_cure($cause)$(.cured_by($cure))?,)*)*
                }
            }
        }
    };
}

// Each has its number, its label, its cause, and its cure if there is one.
refusals! {
    Unavailable {
        Timeout = 8, "timeout", "the peer did not answer in time", "check the path to it, and its load";
        Overloaded = 9, "overloaded", "a limit on connections was reached", "look for a flood of idle connections";
        NotServing = 15, "not_serving", "this anchor is a standby, or cannot reach a quorum of etcd", "another address may serve";
        Cut = 27, "cut", "the connection was cut without a close", "check the peer and the path to it";
        Unreachable = 34, "unreachable", "nothing answers at that address", "check that the daemon runs, and the path to it";
    }
    Peer {
        Other = 1, "other", "refused for a reason that this release does not know", "see the peer's log";
        PlainOpenFlow = 2, "plain_openflow", "the peer spoke plain OpenFlow on a protected port", "a switch must be enrolled and connect through its sidecar, and a controller's enrolled address must be its sidecar's";
        Tls = 3, "tls", "the peer spoke TLS", "point the switch at its sidecar with a tcp: or unix: target";
        NotAnchor = 4, "not_anchor", "the peer does not speak the ANCHOR protocol", "check the address and the port";
        Version = 5, "version", "the peer speaks another version of the protocol", "upgrade the older end";
        Malformed = 6, "malformed", "a message was malformed, too long or out of turn", "check what lies between the two ends";
        WrongService = 7, "wrong_service", "this port does not offer that service", "check that the anchor's and the controller's addresses are not swapped";
        BadProof = 10, "bad_proof", "the key was not proved: a message was changed on the way, or the two ends hold different keys";
        BadTicket = 19, "bad_ticket", "the request has no valid ticket from the anchor", "an enrolled switch will ask for a new one";
        BadOpenFlow = 25, "bad_openflow", "an OpenFlow message has an impossible length", "check the switch or the controller that sent it";
        BadFrame = 26, "bad_frame", "a frame was changed, replayed, reordered or dropped", "check what lies between the two ends";
        ExchangeStopped = 39, "exchange_stopped", "a peer that used the key exchange no longer does", "unless its release was rolled back, its keys have been copied: reissue it";
        NoServices = 43, "no_services", "the peer's release has no named services", "upgrade its sidecar";
    }
    Identity {
        UnknownIdentity = 11, "unknown_identity", "the anchor does not know this token or identity: it belongs to another anchor, or the anchor was recovered or restored", "run `anchor manager recover` or `anchor manager sync`, or get a new token";
        TokenSpent = 12, "token_spent", "the token has been used already", "if not by you, revoke the device; `anchor device reissue` gives a new one";
        TokenExpired = 13, "token_expired", "the token has expired", "`anchor device reissue` gives a new one";
        Revoked = 14, "revoked", "the device has been revoked", "to bring it back, enrol it again and join with the new token";
        UnknownAssociation = 21, "unknown_association", "the association is unknown or past its lease", "an enrolled switch will make a new one";
        Recovered = 30, "recovered", "the anchor was recovered, so every older association has been dropped";
        EpochJump = 38, "epoch_jump", "a key was proved far ahead of its use, so it may have been copied", "reissue the device";
    }
    Policy {
        NotAllowed = 20, "not_allowed", "policy allows no association between this switch and that controller", "check their groups with `anchor device list`";
        ForeignDpid = 24, "foreign_dpid", "the switch claimed a datapath ID that is not registered to it", "if it is the switch's own, add it with `anchor device set NAME --dpid`";
        PolicyChanged = 28, "policy_changed", "policy has changed", "the switch reconnects under the new one, if that allows it";
        LeaseExpired = 29, "lease_expired", "the lease ran out in a strict group", "check that the anchor is reachable";
        ForeignSource = 33, "foreign_source", "the connection came from an address that this sidecar does not accept", "check --allow-from";
        NoExchange = 36, "no_exchange", "the group requires the key exchange, and this peer's release has none", "upgrade it, or run `anchor group set GROUP --exchange auto`";
        ServiceDenied = 40, "service_denied", "the group does not allow that service", "run `anchor group set GROUP --allow-service NAME`";
        NotOffered = 41, "not_offered", "no such peer offers that service", "check the far sidecar's --offer, and `anchor device list`";
        NoOpenFlow = 44, "no_openflow", "one of the two hosts was given --no-openflow", "use another controller, or give the switch a datapath ID with `anchor device set NAME --dpid`";
    }
    Anchor {
        AnchorBehind = 16, "anchor_behind", "the anchor's state is older than what a sidecar has seen, so it grants nothing", "run `anchor manager sync`";
        Storage = 17, "storage", "the anchor cannot write its state", "check its disk and its log";
        NoLink = 18, "no_link", "the sidecar has no link to the anchor, so it can make no new association", "check the anchor and the path to it";
    }
    Host {
        ControllerOffline = 22, "controller_offline", "the controller's sidecar has no link to the anchor", "start it, or check its log";
        ControllerDown = 23, "controller_down", "the controller's sidecar cannot reach its controller", "start the controller, or check --controller";
        Stalled = 32, "stalled", "the local switch or controller stopped reading", "check it";
        DuplicateDpid = 37, "duplicate_dpid", "two bridges have one datapath ID, and keep replacing each other", "give one of them another, and add it with `anchor device set NAME --dpid`";
        ServerDown = 42, "server_down", "the offering sidecar cannot reach its server", "start the server, or check --offer";
        NoControl = 47, "no_control", "no switch that offers the service is connected to this controller", "check the device's name, its --offer and its release, and run `anchor doctor` on it";
    }
    Nobody {
        Replaced = 31, "replaced", "the same datapath has connected again, so its older connection was closed";
        ShuttingDown = 35, "shutting_down", "the sidecar is stopping";
        Reset = 45, "reset", "the client or the server reset its connection";
        NotCalled = 46, "not_called", "no client waits for that stream any more";
    }
}

impl Refusal {
    /// Whether a peer that is refused for this could read the reason.
    pub fn is_told_to_peer(self) -> bool {
        !matches!(self, Self::PlainOpenFlow | Self::Tls | Self::NotAnchor | Self::Cut)
    }

    pub fn from_code(code: u8) -> Self {
        Self::ALL.iter().copied().find(|refusal| *refusal as u8 == code).unwrap_or(Self::Other)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.explain().fmt(f)
    }
}

impl std::error::Error for Refusal {}

impl<C> Encode<C> for Refusal {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.u8(*self as u8)?.ok()
    }
}

impl<'b, C> Decode<'b, C> for Refusal {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        d.u8().map(Self::from_code)
    }
}
