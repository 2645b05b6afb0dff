//! A manager's operations. They reach files and the network only through [`Environment`].
//!
//! A change is first stored at the anchor, with a sealed copy, and then in the manager's
//! directory. If the second never happens, the next link finds the newer copy and takes it up, so
//! every change is all or nothing. Revocations go the other way round, and so are never lost.

pub mod admin;
mod amend;
mod author;
mod backup;
mod directory;
mod enrol;
mod error;
pub mod import;
pub mod inventory;
mod location;
mod network;
mod policy;
mod queries;
mod recover;
mod release_0_1_0;
mod restore;
mod revoke;
mod revoked_names;
mod state;
mod state_files;
#[cfg(test)]
mod tests;
pub mod timing;
mod wrong_path;

use anchor_authority::limits::MAX_AMENDED;
use anchor_authority::manager_link::{Head, Reply, Request, Submission};
use anchor_authority::{Chain, Roster};
use anchor_crypto::{Digest, Prg, Ratchet};
use anchor_protocol::codec::Sealed;
use anchor_protocol::recovery::{CopyKey, SealedForGeneration};
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::step::Step;
use anchor_protocol::{
    Address, Author, Features, Handle, MAX_ADDRESSES, Name, Refusal, Slot, known_addresses,
};
pub use anchor_system::key_files::RECOVERY_KEY_FILE;

pub use self::backup::{BACKUP_FILE, Backup, BackupError, BackupStatus};
pub use self::directory::Directory;
pub use self::enrol::{Enrolment, Issued};
pub use self::error::{ManagerError, from_anchor};
pub use self::location::Location;
pub use self::policy::RoleChange;
pub use self::recover::Unconfirmed;
pub use self::restore::Restored;
pub use self::state::{RecoveryKey, RosterDb, STATE_FILE, State};
pub use self::state_files::{AMENDED_STATE_FILE, AmendedState};
pub use self::wrong_path::WrongPath;

type Result<T, E = ManagerError> = std::result::Result<T, E>;

/// No honest roster gets here, so a thief's copy cannot use up the serials.
const MAX_SERIAL: u64 = 1 << 48;

/// What each of some addresses answered.
pub type Answers = Vec<(Address, Result<Step, Refusal>)>;
/// Why each of some addresses failed.
pub type Failures = Vec<(Address, Refusal)>;

/// A manager's files, network and randomness. A rehearsal and the simulation bring their own, and
/// so run the real operations.
pub trait Environment {
    /// Asks `addresses` what waits in `slot`. After a wanted answer, slow ones may be left out.
    fn fetch(
        &mut self,
        addresses: &[Address],
        slot: Slot,
        is_wanted: &dyn Fn(&Step) -> bool,
    ) -> Answers;
    /// Opens a link to one of `addresses`, the earlier preferred, in place of any other link.
    fn link(
        &mut self,
        addresses: &[Address],
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Head, Failures>;
    /// What both ends of the link can do. An anchor in this process can do everything.
    fn features(&self) -> Features {
        Features::ALL
    }
    /// Whom the audit log should name for this command's changes.
    fn author(&self) -> Option<Author> {
        None
    }
    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal>;
    fn save(&mut self, state: &State) -> Result<()>;
    /// Adds what `state` lacks, if it was read as an excerpt.
    fn complete(&mut self, _state: &mut State) -> Result<()> {
        Ok(())
    }
    fn recovery_key(&mut self) -> Result<Ratchet>;
    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()>;
    fn prg(&mut self) -> Prg;
}

/// Reads the message with which the anchor opens a link.
pub fn first_head(reply: Reply) -> Result<Head, Refusal> {
    match reply {
        Reply::Head(head) => Ok(head),
        Reply::Refused(refusal) => Err(refusal),
        _ => Err(Refusal::Malformed),
    }
}

/// One manager, for the length of a command. It links to the anchor when it first needs to.
pub struct Manager<E> {
    env: E,
    state: State,
    /// Tried before the addresses that the manager knows.
    extra_anchors: Vec<Address>,
    head: Option<Head>,
    /// Whether the head lacks the roster's digest and the lists of devices.
    head_is_brief: bool,
}

impl<E: Environment> Manager<E> {
    pub fn new(env: E, state: State, extra_anchors: Vec<Address>) -> Self {
        Self { env, state, extra_anchors, head: None, head_is_brief: false }
    }

    pub fn name(&self) -> &Name {
        &self.state.name
    }

    pub fn roster(&self) -> &Roster {
        &self.state.db.roster
    }

    /// The addresses to link to, the likeliest first. Former ones are left out: a forgotten copy of
    /// the anchor may still run at one, and would take a revocation that no device hears of.
    fn anchors(&self) -> Vec<Address> {
        let known = self.state.anchors.iter().chain(self.unlisted_addresses());
        known_addresses::distinct(self.extra_anchors.iter().chain(known))
    }

    /// The addresses given to the last recovery at which it found the anchor, for as long as the
    /// anchor lists none of them.
    pub fn unlisted_addresses(&self) -> &[Address] {
        self.state.recovery.as_ref().and_then(|last| last.found_at.as_deref()).unwrap_or_default()
    }

    /// What the anchor has from this manager, over a link that is opened if need be.
    /// Whatever works on the whole roster asks for this first, and the state is then whole too.
    fn head(&mut self) -> Result<&Head> {
        self.env.complete(&mut self.state)?;
        self.any_head()?;
        if self.head_is_brief {
            self.hear_who_joined()?;
        }
        self.any_head()
    }

    /// The head, which may be brief.
    fn any_head(&mut self) -> Result<&Head> {
        let head = match self.head.take() {
            Some(head) => head,
            None => self.link()?,
        };
        Ok(self.head.insert(head))
    }

    fn link(&mut self) -> Result<Head> {
        let epoch = self.state.link.epoch();
        let addresses = self.anchors();
        let linked = self.env.link(&addresses, self.state.handle, &mut self.state.link);
        let linked = linked.map_err(ManagerError::NoAnchor).and_then(|head| {
            self.head_is_brief = head.chain.is_some();
            self.learn(&head)?;
            self.note_exchange(&head);
            Ok(head)
        });
        if self.state.link.epoch() != epoch {
            self.save_if_possible();
        }
        linked
    }

    fn learn(&mut self, head: &Head) -> Result<()> {
        if !self.head_is_brief {
            self.env.complete(&mut self.state)?;
            self.state.joined.extend(&head.joined);
            let enrolled: std::collections::BTreeSet<_> =
                self.roster().devices.iter().map(|device| device.enrolment).collect();
            self.state.joined.retain(|enrolment| enrolled.contains(enrolment));
        }
        if let Some(last) = &mut self.state.recovery {
            let now_listed = last
                .found_at
                .take_if(|found| found.iter().any(|address| head.anchors.contains(address)));
            last.addresses.extend(now_listed.unwrap_or_default());
        }
        if (1..=MAX_ADDRESSES).contains(&head.anchors.len()) && head.anchors != self.state.anchors {
            let listed: Vec<_> = head.anchors.iter().map(ToString::to_string).collect();
            tracing::warn!(
                "the anchor has changed its addresses, and new tokens will carry these: {}",
                listed.join(", ")
            );
            self.state.set_anchors(head.anchors.clone());
        }
        Ok(())
    }

    fn refresh_head(&mut self) -> Result<&Head> {
        let Reply::Head(head) = self.ask(&Request::Head)? else {
            return Err(self.unexpected_reply());
        };
        self.head_is_brief = false;
        self.learn(&head)?;
        Ok(self.head.insert(head))
    }

    /// Refreshes the head, and saves what it says of devices that have joined.
    fn hear_who_joined(&mut self) -> Result<()> {
        let heard = self.state.joined.clone();
        self.refresh_head()?;
        if self.state.joined != heard {
            self.save_if_possible();
        }
        Ok(())
    }

    /// Saves a state whose loss the next link would repair, so a failure is only a warning.
    fn save_if_possible(&mut self) {
        if let Err(error) = self.env.save(&self.state) {
            tracing::warn!(
                "the manager's directory keeps an older state, and an older key: {error}"
            );
        }
    }

    fn ask(&mut self, request: &Request) -> Result<Reply> {
        self.any_head()?;
        match self.env.ask(request) {
            Ok(Reply::Refused(refusal)) => Err(ManagerError::Refused(refusal)),
            Ok(Reply::Rejected(why)) => Err(ManagerError::Rejected(why)),
            Ok(reply) => Ok(reply),
            Err(refusal) => {
                self.head = None;
                Err(ManagerError::Link(refusal))
            }
        }
    }

    fn unexpected_reply(&mut self) -> ManagerError {
        self.head = None;
        ManagerError::Link(Refusal::Malformed)
    }

    /// Brings the anchor and this directory to one roster. Returns the sidecars that have not
    /// acknowledged the revocations that this delivered.
    pub fn reconcile(&mut self) -> Result<Vec<Name>> {
        let own = self.catch_up()?;
        self.submit_unless_held(&own)
    }

    /// `own` is the digest that [`Self::catch_up`] has returned.
    fn submit_unless_held(&mut self, own: &Digest) -> Result<Vec<Name>> {
        if self.anchor_holds(own)? && self.state.db.unstored_records() == 0 {
            return Ok(Vec::new());
        }
        self.submit(self.state.db.clone(), Vec::new())
    }

    /// Whether the anchor has the roster with this digest, and no sidecar has seen a later one.
    fn anchor_holds(&mut self, digest: &Digest) -> Result<bool> {
        let head = self.head()?;
        Ok(head.digest == *digest && head.witnessed <= head.serial)
    }

    /// Takes up what this manager stored at the anchor and lacks here. The copy is sealed under
    /// the manager's own key, so the anchor can withhold it but cannot add to it.
    /// Returns the digest of the resulting roster, as far as the anchor can read it.
    fn catch_up(&mut self) -> Result<Digest> {
        let own_serial = self.roster().serial;
        self.head()?;
        let features = self.env.features();
        let own_digest = self.roster().digest_with(features);
        let head = self.head()?;
        if head.digest == own_digest {
            return Ok(own_digest);
        }
        let their_serial = head.serial;
        let (copy, amendments) = match self.ask(&Request::Copy)? {
            Reply::Copy(copy) => (copy, Vec::new()),
            Reply::AmendedCopy(copy, amendments) if amendments.len() <= MAX_AMENDED => {
                (Some(copy), amendments)
            }
            _ => return Err(self.unexpected_reply()),
        };
        self.state.agreement = None;
        match copy.map(|copy| self.open_copy(&copy, &amendments)).transpose()?.flatten() {
            Some((mut theirs, key))
                if theirs.roster.serial > own_serial && theirs.roster.serial < MAX_SERIAL =>
            {
                theirs.take_revocations(&self.state.db);
                let is_later = key.generation > self.state.copy_key.generation;
                self.state.db = theirs;
                self.state.copy_key = key;
                if is_later {
                    // An older recovery key would open the parcels that have just arrived.
                    self.recovery_key()?;
                }
                // Who has joined was read against the older roster.
                let groups = self.refresh_head()?.groups.clone();
                // A manager of release 0.1.0 may have sealed that copy.
                self.restore_settings(&groups);
            }
            _ if their_serial > own_serial => return Err(ManagerError::BadCopy),
            Some((mut theirs, _)) => {
                // An enrolment that only the anchor has must be revoked, and not merely dropped.
                theirs.take_revocations(&self.state.db);
                self.state.db.take_revocations(&theirs);
            }
            None => return Ok(own_digest),
        }
        self.save_if_possible();
        if self.roster().serial < their_serial {
            // The last amendments are missing.
            return Err(ManagerError::BadCopy);
        }
        Ok(self.roster().digest_with(features))
    }

    fn open_copy(
        &mut self,
        copy: &SealedForGeneration,
        amendments: &[Sealed],
    ) -> Result<Option<(RosterDb, CopyKey)>> {
        let key = if copy.generation > self.state.copy_key.generation {
            CopyKey::at(&self.env.recovery_key()?, copy.generation)
        } else {
            Some(self.state.copy_key.clone())
        };
        Ok(key.and_then(|key| {
            Some((key.open::<RosterDb>(copy).ok()?.replay(amendments, &key)?, key))
        }))
    }

    /// The recovery key at this directory's generation. An older file is stepped and rewritten.
    fn recovery_key(&mut self) -> Result<Ratchet> {
        let mut key = self.env.recovery_key()?;
        if !self.state.copy_key.comes_from(&key) {
            return Err(ManagerError::WrongRecoveryKey);
        }
        if key.epoch() < self.state.copy_key.generation {
            key.advance_to(self.state.copy_key.generation);
            // The directory goes first, since a recovery key ahead of it would be of no use.
            if let Err(error) =
                self.env.save(&self.state).and_then(|()| self.env.save_recovery_key(&key))
            {
                tracing::warn!(
                    "the recovery key's file keeps an older key, which opens past recoveries: {error}"
                );
            }
        }
        Ok(key)
    }

    /// Steps 1 to 3 of registration.
    fn request_keys(&mut self, handles: Vec<Handle>) -> Result<Vec<LinkKeys>> {
        match self.ask(&Request::Keys(handles.clone()))? {
            Reply::Keys(keys) if keys.iter().map(|keys| keys.handle).eq(handles) => Ok(keys),
            _ => Err(self.unexpected_reply()),
        }
    }

    /// Refuses to build on a roster older than one that sidecars have seen.
    fn next_serial(&mut self) -> Result<u64> {
        let own = self.roster().serial;
        let witnessed = self.head()?.witnessed;
        if witnessed > own {
            return Err(ManagerError::Behind { own, witnessed });
        }
        Ok(own.saturating_add(1))
    }

    fn submit(&mut self, mut db: RosterDb, deposits: Vec<Deposit>) -> Result<Vec<Name>> {
        let serial = self.next_serial()?;
        for name in db.unknown_names() {
            tracing::warn!(
                "nothing was revoked as {name}: this manager has never had a device of that name"
            );
        }
        db.advance_to(serial);
        let copy = self.state.copy_key.seal(&db, &mut self.env.prg());
        let chain = Chain::start(&db.roster, &copy);
        let submission = Submission {
            roster: db.roster.clone(),
            copy,
            parcels: db.parcels.clone(),
            deposits,
            found_at: self.state.recovery.as_ref().and_then(|last| last.found_at.clone()),
            author: self.env.author(),
        };
        let Reply::Accepted(unacknowledged) = self.ask(&Request::Submit(submission))? else {
            return Err(self.unexpected_reply());
        };
        self.state.db = db;
        self.state.agreement = None;
        match self.refresh_head() {
            Ok(head) if head.chain == Some(chain.digest) => self.state.agree_on(chain),
            Ok(_) => {}
            Err(_) => self.head = None,
        }
        self.save_if_possible();
        Ok(unacknowledged)
    }
}
