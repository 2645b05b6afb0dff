//! What a device and the anchor say on their link.

use anchor_crypto::{Digest, Key, Label, Tag};
use minicbor::{Decode, Decoder, Encode, decode};

use crate::association::{Issued, Request};
use crate::codec::{encode, understood};
use crate::roster::Role;
use crate::services::{Offering, StreamCount};
use crate::ticket::Ticket;
use crate::{
    Address, Dpid, EnrolmentId, Kind, Name, Nonce, Party, Refusal, ServiceName, Slot, Terms,
};

/// The most pairs in one recheck question.
pub const MAX_RECHECK: usize = 256;
/// The most channels that a heartbeat lists.
pub const MAX_LISTED: usize = 256;

/// A message from a sidecar to the anchor.
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum ToAnchor {
    /// The device's first message.
    #[n(0)]
    Greeting(#[n(0)] Greeting),
    #[n(1)]
    Heartbeat(#[n(0)] Heartbeat),
    #[n(2)]
    Ask(#[n(0)] u64, #[n(1)] Question),
    /// Every pair has been rechecked since the update with this revision.
    #[n(3)]
    Acknowledge(#[n(0)] u64),
    /// A controller's sidecar refused a switch's claim to a datapath ID.
    #[n(4)]
    ForeignDpid(#[n(0)] EnrolmentId, #[n(1)] Dpid),
    /// The answer to `Displaced`: this link was alive, so the identity is in two places.
    #[n(5)]
    StillHere,
    /// Two of a switch's bridges keep claiming this ID. The texts describe them, and are untrusted.
    #[n(6)]
    DuplicateDpid(#[n(0)] Dpid, #[n(1)] String, #[n(2)] String),
    /// This peer has opened a channel without the key exchange, after one with it.
    #[n(7)]
    ExchangeStopped(#[n(0)] EnrolmentId),
    /// This peer has asked for a service that the group does not allow.
    #[n(8)]
    ServiceDenied(#[n(0)] EnrolmentId, #[n(1)] ServiceName),
}

/// A message from the anchor to a sidecar.
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum ToDevice {
    /// The anchor's first message, with the key that checks this link's tickets.
    #[n(0)]
    Welcome(#[n(0)] Key),
    /// Sent on each new link and after each change that concerns it. The device rechecks every pair.
    #[n(1)]
    Update(#[n(0)] Update),
    /// The answer to a heartbeat. A device that names its slot also gets one when there is news.
    #[n(2)]
    HeartbeatReply(#[n(0)] HeartbeatReply),
    #[n(3)]
    Answer(#[n(0)] u64, #[cbor(n(1), decode_with = "answer_or_denial")] Answer),
    /// A newer link has proved the same key.
    #[n(4)]
    Displaced,
    /// The device drops every pair, and acknowledges this revision.
    #[n(5)]
    Revoked(#[n(0)] u64),
    /// In place of an update, from an anchor that is behind: it can still tell of revocations.
    #[n(6)]
    Recheck(#[n(0)] u64),
}

/// What a device says about itself when a link opens.
#[derive(Debug, Encode, Decode)]
pub struct Greeting {
    /// x_a: step 6 of registration.
    #[n(0)]
    pub nonce: Nonce,
    #[n(1)]
    pub version: String,
    #[n(2)]
    pub stamp: Option<Stamp>,
}

/// A device's periodic report of its health and its channels.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Heartbeat {
    /// False while a controller's sidecar cannot reach its controller, or has none.
    #[n(0)]
    pub healthy: bool,
    #[n(1)]
    pub channel_count: u32,
    /// Traffic so far, which feeds the entropy pools.
    #[n(2)]
    pub messages: u64,
    #[n(3)]
    pub bytes: u64,
    /// The device's wall clock less the anchor's, once known.
    #[n(4)]
    pub skew_ms: Option<i64>,
    /// A switch's controllers.
    #[n(5)]
    pub associated: Vec<EnrolmentId>,
    /// A switch's channels that have named their datapath.
    #[n(6)]
    pub channels: Vec<Datapath>,
    /// Absent from a sidecar that serves OpenFlow and nothing else.
    #[n(7)]
    pub offering: Option<Offering>,
    /// A switch's streams, if it has any.
    #[n(8)]
    pub streams: Option<Vec<StreamCount>>,
    /// Where its next recovery parcel would wait. Release 0.1.0 says nothing.
    #[n(9)]
    pub slot: Option<Slot>,
}

/// One open channel of a switch, as its heartbeat lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Datapath {
    #[n(0)]
    pub controller: EnrolmentId,
    #[n(1)]
    pub dpid: Dpid,
    /// The version byte of its FEATURES_REPLY.
    #[n(2)]
    pub version: u8,
    /// Whether the channel has the key exchange. Release 0.1.0 says nothing.
    #[n(3)]
    pub has_exchange: Option<bool>,
}

/// A device's settings as the anchor has them at one revision.
#[derive(Debug, Encode, Decode)]
pub struct Update {
    #[n(0)]
    pub revision: u64,
    #[n(1)]
    pub stamp: Stamp,
    #[n(2)]
    pub anchors: Vec<Address>,
    #[n(3)]
    pub role: Role,
    #[n(4)]
    pub controllers: Vec<Candidate>,
}

/// The anchor's time, fresh entropy, and its present ranking of controllers.
#[derive(Debug, Encode, Decode)]
pub struct HeartbeatReply {
    #[n(0)]
    pub unix_ms: u64,
    #[n(1)]
    pub entropy: Key,
    /// Absent while the anchor is behind.
    #[n(2)]
    pub controllers: Option<Vec<Candidate>>,
    /// Whether the heartbeat's slot holds a parcel. An anchor that says so sends news unasked.
    #[n(3)]
    pub parcel_waits: Option<bool>,
    /// The newest stamp, after a change that did not concern this device.
    #[n(4)]
    pub stamp: Option<Stamp>,
}

/// A controller that a switch may use. A list of them, CList(F) in the paper's Algorithm 4, is
/// ordered by health,
/// priority and load.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Candidate {
    #[n(0)]
    pub controller: Party,
    #[n(1)]
    pub address: Address,
    #[n(2)]
    pub healthy: bool,
    #[n(3)]
    pub priority: u16,
    /// Why the anchor would grant no association with it, although the two share a group.
    #[n(4)]
    pub obstacle: Option<Refusal>,
    /// What its last heartbeat said.
    #[n(5)]
    pub offering: Option<Offering>,
}

impl Candidate {
    pub fn serves_openflow(&self) -> bool {
        self.offering.as_ref().is_none_or(|offering| offering.openflow)
    }

    pub fn offers(&self, service: &ServiceName) -> bool {
        self.offering.as_ref().is_some_and(|offering| offering.offers.contains(service))
    }
}

/// A request from a device, which gets exactly one [`Answer`].
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Question {
    /// Step 1 of association, with x_g.
    #[n(0)]
    Controllers(#[n(0)] Nonce),
    /// Step 4 of association, with x_c.
    #[n(1)]
    Aid(#[n(0)] Request, #[n(1)] Nonce),
    #[n(2)]
    Recheck(#[n(0)] Vec<HeldTerms>),
}

/// The anchor's reply to a [`Question`].
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Answer {
    #[n(0)]
    Denied(#[n(0)] Refusal),
    /// Step 2 of association.
    #[n(1)]
    Referral(#[n(0)] Referral),
    /// Step 5 of association.
    #[n(2)]
    Issued(#[n(0)] Issued),
    /// One for each pair whose terms no longer stand.
    #[n(3)]
    Rulings(#[n(0)] Vec<Ruling>),
    /// The same from an anchor that is behind, which vouches for none of the other pairs.
    #[n(4)]
    Revocations(#[n(0)] Vec<Ruling>),
}

/// A question must get an answer, even if that is of a kind that only a later release knows.
fn answer_or_denial<C>(d: &mut Decoder<'_>, context: &mut C) -> Result<Answer, decode::Error> {
    Ok(understood(d, context)?.unwrap_or(Answer::Denied(Refusal::Version)))
}

impl Answer {
    /// Why an answer of the wrong kind ends the attempt.
    pub fn unexpected(&self) -> Refusal {
        match self {
            Self::Denied(refusal) => *refusal,
            Self::Revocations(_) => Refusal::AnchorBehind,
            _ => Refusal::Malformed,
        }
    }
}

/// What a switch needs to associate with any one of its controllers.
#[derive(Debug, Encode, Decode)]
pub struct Referral {
    #[n(0)]
    pub x_g: Nonce,
    #[n(1)]
    pub one_time: Key,
    /// A controller has no ticket while it has no link.
    #[n(2)]
    pub controllers: Vec<(Candidate, Option<Ticket>)>,
}

/// A pair that a device holds, with a digest of its terms, for the anchor to check.
#[derive(Clone, Debug, Encode, Decode)]
pub struct HeldTerms {
    #[n(0)]
    pub peer: EnrolmentId,
    #[cbor(n(1), with = "minicbor::bytes")]
    pub terms: Digest,
}

impl HeldTerms {
    pub fn of(terms: &Terms, own: Kind) -> Self {
        Self { peer: terms.peer(own).enrolment, terms: terms.digest() }
    }
}

/// The anchor's word that a pair's terms have changed, or that the pair must end.
#[derive(Debug, Encode, Decode)]
pub struct Ruling {
    #[n(0)]
    pub peer: EnrolmentId,
    /// What a new association would get, if one is allowed. Terms that only a later release
    /// understands count as none, and so end the pair.
    #[cbor(n(1), decode_with = "understood")]
    pub terms: Option<Terms>,
    #[n(2)]
    pub reason: Refusal,
}

/// How far a manager's state has got. Both numbers only ever rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ManagerVersion {
    #[n(0)]
    pub serial: u64,
    /// How often its link key has been replaced.
    #[n(1)]
    pub resets: u32,
}

/// Each manager's version, under the anchor's own MAC. Shown back to a restored anchor, it
/// proves that the anchor is behind.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Stamp {
    #[n(0)]
    managers: Vec<(Name, ManagerVersion)>,
    #[n(1)]
    tag: Tag,
}

impl Stamp {
    pub fn new(key: &Key, managers: Vec<(Name, ManagerVersion)>) -> Self {
        Self { tag: key.tag(Label::Stamp, &[&encode(&managers)]), managers }
    }

    pub fn verified(&self, key: &Key) -> Option<&[(Name, ManagerVersion)]> {
        (key.tag(Label::Stamp, &[&encode(&self.managers)]) == self.tag).then_some(&self.managers)
    }
}
