//! What a manager and the anchor say on their link. The anchor opens with `Head`, then gives one
//! reply to each request.

use anchor_crypto::{Digest, Key, SecretBytes};
use anchor_protocol::codec::{self, Sealed, Undecodable};
use anchor_protocol::recovery::{PostedParcel, SealedForGeneration};
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::{Address, Author, EnrolmentId, Handle, Name, Refusal};
use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, decode};

use super::amendment::Proposal;
use super::report::{Event, GroupStatus, Status};
use super::roster::Roster;

/// The most devices of one manager, and so the most keys in one request.
pub const MAX_KEYS: usize = 50_000;
pub const MAX_RANDOM_BLOCKS: u32 = 4096;
/// The most CBOR items in a request. A roster of 25,000 switches, each at its limit of datapath IDs,
/// has 23 million, and one of more switches has as many only with fewer ranges of IDs for each.
pub const MAX_ITEMS: usize = 24_000_000;
/// The most strings among those, each of which may take an allocation. That roster has 1.7 million.
pub const MAX_STRINGS: usize = 2_500_000;

/// A message from a manager to the anchor.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Request {
    #[n(0)]
    Head,
    #[n(1)]
    Copy,
    /// Step 1 of registration. The keys count only once the same link submits.
    #[n(2)]
    Keys(#[n(0)] Vec<Handle>),
    #[n(3)]
    Submit(#[n(0)] Submission),
    #[n(4)]
    Status,
    /// The events after this sequence number. With `wait`, an empty reply is held back a while.
    #[n(5)]
    Events {
        #[n(0)]
        after: u64,
        #[n(1)]
        wait: bool,
    },
    /// This many 32-byte blocks from the anchor's generator.
    #[n(6)]
    Random(#[n(0)] u32),
    /// Whether this roster could stand beside the others. Nothing is stored.
    #[n(7)]
    Check(#[n(0)] Roster),
    /// Who has not acknowledged the revocation of these.
    #[n(8)]
    Unacknowledged(#[n(0)] Vec<EnrolmentId>),
    /// In place of `Submit`, where the head has a chain.
    #[n(9)]
    Amend(#[n(0)] Proposal),
}

/// A request that has not been decoded yet, since a large one takes a second or more.
pub struct RawRequest(SecretBytes);

impl RawRequest {
    /// `None` if it has more parts than any roster needs.
    ///
    /// The time and memory of decoding go by the number of parts. A part can be a single byte, so
    /// the limit on a message's length bounds neither well.
    pub fn decode(&self) -> Result<Option<Request>, Undecodable> {
        let fits = has_few_enough_parts(Decoder::new(&self.0));
        fits.map_err(|_| Undecodable::Malformed)?.then(|| codec::decode(&self.0)).transpose()
    }
}

impl<'b, C> Decode<'b, C> for RawRequest {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        let rest = &d.input()[d.position()..];
        d.set_position(d.input().len());
        Ok(Self(rest.into()))
    }
}

/// Counts the parts of the next value, and allocates nothing.
fn has_few_enough_parts(mut d: Decoder<'_>) -> Result<bool, decode::Error> {
    let mut announced = 1_u64;
    let mut read = 0;
    let mut strings = 0;
    while read < announced {
        read += 1;
        let inner = match d.datatype()? {
            Type::Array => d.array()?,
            Type::Map => d.map()?.map(|entries| entries.saturating_mul(2)),
            Type::Tag => d.tag().map(|_| Some(1))?,
            Type::ArrayIndef | Type::MapIndef | Type::BytesIndef | Type::StringIndef => None,
            other => {
                strings += usize::from(matches!(other, Type::Bytes | Type::String));
                d.skip().map(|()| Some(0))?
            }
        };
        let inner = inner.ok_or_else(|| decode::Error::message("no manager omits a length"))?;
        announced = announced.saturating_add(inner);
        if announced > MAX_ITEMS as u64 || strings > MAX_STRINGS {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The anchor's answer to a [`Request`].
#[derive(Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Reply {
    #[n(0)]
    Refused(#[n(0)] Refusal),
    /// The roster cannot stand beside the others, for this reason.
    #[n(1)]
    Rejected(#[n(0)] String),
    #[n(2)]
    Head(#[n(0)] Head),
    #[n(3)]
    Copy(#[n(0)] Option<SealedForGeneration>),
    /// Step 3 of registration.
    #[n(4)]
    Keys(#[n(0)] Vec<LinkKeys>),
    /// The roster is stored. These sidecars, which its revocations concern, have not acknowledged.
    #[n(5)]
    Accepted(#[n(0)] Vec<Name>),
    #[n(6)]
    Status(#[n(0)] Status),
    #[n(7)]
    Events(#[n(0)] Vec<Event>),
    #[n(8)]
    Random(#[n(0)] Vec<Key>),
    /// In place of `Copy`: the last whole copy, and the amendments since.
    #[n(9)]
    AmendedCopy(#[n(0)] SealedForGeneration, #[n(1)] Vec<Sealed>),
}

/// A summary of what the anchor holds for this manager, from which it can tell who is out of date.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Head {
    #[n(0)]
    pub serial: u64,
    #[cbor(n(1), with = "minicbor::bytes")]
    pub digest: Digest,
    /// The highest serial that a sidecar has proved to have existed.
    #[n(2)]
    pub witnessed: u64,
    #[n(3)]
    pub anchors: Vec<Address>,
    /// Every manager's groups.
    #[n(4)]
    pub groups: Vec<GroupStatus>,
    /// Step 7 of registration: the devices that have proved their present link key.
    #[n(5)]
    pub joined: Vec<EnrolmentId>,
    /// Devices on the roster whose link key the anchor lacks, after a recovery or a restore.
    #[n(6)]
    pub keyless: Vec<EnrolmentId>,
    /// The digest that the next amendment must follow, if the anchor takes amendments to this
    /// roster. The head that opens a link is then *brief*: it has zeros for `digest`, and lists no
    /// devices.
    #[cbor(n(7), with = "minicbor::bytes")]
    pub chain: Option<Digest>,
}

/// A whole roster, which the anchor takes or leaves as one.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Submission {
    #[n(0)]
    pub roster: Roster,
    #[n(1)]
    pub copy: SealedForGeneration,
    #[n(2)]
    pub parcels: Vec<PostedParcel>,
    #[n(3)]
    pub deposits: Vec<Deposit>,
    /// Where the manager found a recovered anchor that answered at none of its listed addresses.
    #[n(4)]
    pub found_at: Option<Vec<Address>>,
    /// For the audit log. Release 0.1.0 neither sends nor reads it.
    #[n(5)]
    pub author: Option<Author>,
}
