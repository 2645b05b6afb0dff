//! Everything that the anchor knows and decides. It has no sockets, files or clock: the daemon
//! brings it messages and the time, and stores what it asks to have stored.

mod admission;
mod amendments;
mod association;
mod audience;
mod audit;
mod budget;
mod changes;
mod devices;
mod draft;
mod events;
mod exchange;
mod format;
mod holders;
pub mod limits;
mod messages;
mod news;
mod one_time_keys;
mod orders;
mod pairs;
mod parcels;
pub mod records;
mod refused;
mod registry;
mod release_0_1_0;
mod requests;
mod rosters;
mod services;
mod spent_tokens;
mod status;
pub mod timing;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anchor_protocol::codec::{Sealed, Undecodable, Value, decode};
use anchor_protocol::device_link::ManagerVersion;
use anchor_protocol::recovery::{PostedParcel, SealedForGeneration};
use anchor_protocol::{Address, EnrolmentId, Handle, Moment, Name, RateLimiter, Slot};

pub use self::admission::Principal;
pub use self::amendments::Chain;
use self::audit::Audit;
use self::budget::Accounts;
pub use self::budget::Schedule;
pub use self::devices::DeviceLink;
use self::devices::Presence;
pub use self::events::EventKind;
pub use self::holders::AwaitedAcknowledgements;
use self::holders::Past;
pub use self::messages::roster::{Group, Roster};
pub use self::messages::{amendment, manager_link, report};
use self::news::News;
pub use self::orders::{Order, OrderError};
pub use self::pairs::Pair;
use self::records::{Credential, LoadError, ManagerRecord, Meta, Records};
pub use self::registry::{Conflict, Registry};
pub use self::requests::{ManagerLink, Response, RosterChange};
pub use self::write::{Plan, Write};

/// The serial of a removed manager's roster, which no submission can reach.
const REMOVED: u64 = u64::MAX;
/// Revisions count from here each time that the anchor starts to serve.
const FIRST_REVISION: u64 = 1;

/// The present, by both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub moment: Moment,
    /// For the audit log and tokens' expiry. No other device's clock is compared with it.
    pub unix_ms: u64,
}

/// What the anchor holds for one manager.
struct ManagerState {
    record: ManagerRecord,
    roster: Arc<Roster>,
    /// Of the roster as it was last submitted whole.
    copy: Option<SealedForGeneration>,
    /// Sealed, and all since then. `roster` has them applied.
    amendments: Vec<Sealed>,
    chain: Chain,
    parcels: BTreeMap<Slot, PostedParcel>,
    /// The highest version that a sidecar's stamp has shown.
    witnessed: ManagerVersion,
}

impl ManagerState {
    fn new(record: ManagerRecord) -> Self {
        Self {
            record,
            roster: Arc::default(),
            copy: None,
            amendments: Vec::new(),
            chain: Chain::default(),
            parcels: BTreeMap::new(),
            witnessed: ManagerVersion::default(),
        }
    }

    fn version(&self) -> ManagerVersion {
        ManagerVersion { serial: self.roster.serial, resets: self.record.resets }
    }

    /// Whether a restore has brought back a link key that was replaced or removed.
    fn has_stale_key(&self) -> bool {
        self.witnessed.resets > self.record.resets
    }

    fn is_behind(&self) -> bool {
        self.witnessed.serial > self.roster.serial || self.has_stale_key()
    }
}

/// The anchor's whole state in memory, with a method for each decision.
///
/// # How to drive it
///
/// Make it with [`Self::load`] from the store's records, afresh each time that this anchor starts to
/// serve. No call blocks, so one lock around it will do.
///
/// **A new connection.** Answer a `Fetch` with [`Self::fetch`]. For a `Hello`, call
/// [`Self::check_may_link`], send the step from [`Self::challenge`], and give the reply to
/// [`Self::verify`]. Pass any refusal to [`Self::refused`]. The [`Principal`] says what follows:
///
/// | Principal | Then |
/// |---|---|
/// | A token's bearer | Give its claim to [`Self::plan_claims`]. Store the plan before the outcome is sent |
/// | A device | Send [`DeviceLink::welcome`], give the greeting to [`Self::greet`], and send [`Self::update`]. Give each later message to [`Self::receive`], and send the reply, if any. At the end call [`Self::unlink`] |
/// | A manager | Within [`Self::open_manager_link`] and [`Self::close_manager_link`], send [`Self::opening`], and give each request to [`Self::respond`]. Each [`Response`] says how to arrive at the reply |
///
/// **A write.** Give a [`Plan`] to [`Self::stage`], store the changes in one transaction, and call
/// [`Self::stored`] or [`Self::not_stored`]. Nothing of the plan holds before that. Make no other
/// plan from the making of this one until then.
///
/// **After any call,** send [`Self::update`] to each device from [`Self::take_prompted`], since that
/// is how a revocation spreads. If [`Self::has_unsaved`], soon write an empty plan, which erases old
/// keys from the store.
///
/// **Each second,** call [`Self::expire`], and send [`Self::heartbeat_reply`] to each device from
/// [`Self::take_news`].
///
/// **Always,** [`Self::charge`] a link's work to its key, and run the link only as
/// [`Self::schedule`] allows. With replicas, check that this one still leads before a parcel, a
/// grant or a ruling is sent.
pub struct Authority {
    meta: Meta,
    managers: BTreeMap<Name, ManagerState>,
    registry: Registry,
    credentials: BTreeMap<Handle, Credential>,
    join_parcels: BTreeMap<Handle, Sealed>,
    /// Credentials that have moved on since they were stored.
    unsaved: BTreeSet<Handle>,
    /// Revocations that could not be stored, and hold in memory meanwhile.
    revoked_in_memory: BTreeSet<EnrolmentId>,
    /// Managers' keys whose reset or removal has not been stored, and holds in memory meanwhile.
    withdrawn_in_memory: BTreeSet<Handle>,
    presence: BTreeMap<EnrolmentId, Presence>,
    pasts: BTreeMap<EnrolmentId, Past>,
    news: News,
    accounts: Accounts,
    audit: Audit,
    /// Paces the events of spent tokens that strangers name.
    unproved: RateLimiter,
    storage_fault: Option<String>,
    has_replicas: bool,
    large_roster: usize,
    /// Rises with each change of a roster, a manager or the addresses.
    revision: u64,
    /// Linked devices that are due an update.
    prompted: BTreeSet<EnrolmentId>,
    /// Numbers links and tickets.
    counter: u64,
}

impl Authority {
    pub fn load(mut records: Records) -> Result<Self, LoadError> {
        use records::{
            AMENDED_FORMAT, AMENDMENT, COPY, CREDENTIAL, EVENTS, FORMAT, JOIN_PARCEL, MANAGER,
            META, PARCELS, ROSTER,
        };

        let meta: Meta = take(&mut records, META)?.ok_or_else(|| damaged(META, "it is missing"))?;
        if ![FORMAT, AMENDED_FORMAT].contains(&meta.format) {
            return Err(LoadError::Newer(meta.format));
        }
        let mut managers = BTreeMap::new();
        for name in names(&records, MANAGER) {
            let parsed: Name = name[MANAGER.len()..].parse().map_err(|why| damaged(&name, why))?;
            let Some(record) = take(&mut records, &name)? else { continue };
            let parcels: Vec<PostedParcel> =
                take(&mut records, &format!("{PARCELS}{parsed}"))?.unwrap_or_default();
            let mut manager = ManagerState {
                roster: Arc::new(
                    take(&mut records, &format!("{ROSTER}{parsed}"))?.unwrap_or_default(),
                ),
                copy: take(&mut records, &format!("{COPY}{parsed}"))?,
                parcels: by_slot(parcels),
                ..ManagerState::new(record)
            };
            if let Some(copy) = &manager.copy {
                manager.chain = Chain::start(&manager.roster, copy);
            }
            for name in names(&records, &format!("{AMENDMENT}{parsed}/")) {
                match take(&mut records, &name)? {
                    Some(chained) if manager.is_next(&chained) => manager.amend(chained),
                    _ => return Err(damaged(&name, "it does not follow the one before it")),
                }
            }
            managers.insert(parsed, manager);
        }
        let mut credentials = BTreeMap::new();
        let mut join_parcels = BTreeMap::new();
        for name in names(&records, CREDENTIAL) {
            let Some(credential) = take::<Credential>(&mut records, &name)? else { continue };
            let handle = credential.handle;
            join_parcels.extend(
                take(&mut records, &format!("{JOIN_PARCEL}{handle}"))?
                    .map(|parcel| (handle, parcel)),
            );
            credentials.insert(handle, credential);
        }
        let mut audit = Audit::default();
        for (name, bytes) in records.into_iter().filter(|(name, _)| name.starts_with(EVENTS)) {
            audit.load(bytes).map_err(|why| damaged(&name, why))?;
        }
        let rosters = managers.iter().map(|(name, manager)| (name, &*manager.roster));
        Ok(Self {
            registry: Registry::build(rosters).map_err(|why| damaged(ROSTER, why))?,
            meta,
            managers,
            credentials,
            join_parcels,
            audit,
            unproved: RateLimiter::new(timing::UNPROVED_PER_SECOND, timing::UNPROVED_BURST),
            unsaved: BTreeSet::new(),
            revoked_in_memory: BTreeSet::new(),
            withdrawn_in_memory: BTreeSet::new(),
            presence: BTreeMap::new(),
            pasts: BTreeMap::new(),
            news: News::default(),
            accounts: Accounts::default(),
            storage_fault: None,
            has_replicas: false,
            large_roster: limits::LARGE_ROSTER,
            revision: FIRST_REVISION,
            prompted: BTreeSet::new(),
            counter: 0,
        })
    }

    pub fn addresses(&self) -> &[Address] {
        &self.meta.addresses
    }

    pub fn recovery_paths(&self) -> &[PathBuf] {
        &self.meta.recovery_paths
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Erases the one-time keys of referrals that nobody used, and drops accounts that are paid up.
    pub fn expire(&mut self, now: Now) {
        self.presence.values_mut().for_each(|presence| presence.one_time_keys.expire(now.moment));
        self.accounts.forget_settled(now.moment);
    }

    /// Whether a sidecar has shown a newer roster than the anchor holds.
    pub fn is_behind(&self) -> bool {
        self.managers.values().any(ManagerState::is_behind)
    }
}

fn by_slot(parcels: Vec<PostedParcel>) -> BTreeMap<Slot, PostedParcel> {
    parcels.into_iter().map(|posted| (posted.slot, posted)).collect()
}

fn names(records: &Records, prefix: &str) -> Vec<String> {
    records.keys().filter(|name| name.starts_with(prefix)).cloned().collect()
}

fn take<T: Value>(records: &mut Records, name: &str) -> Result<Option<T>, LoadError> {
    records
        .remove(name)
        .map(|bytes| decode(&bytes))
        .transpose()
        .map_err(|why: Undecodable| damaged(name, why))
}

fn damaged(name: &str, why: impl ToString) -> LoadError {
    LoadError::Damaged { name: name.into(), why: why.to_string() }
}
