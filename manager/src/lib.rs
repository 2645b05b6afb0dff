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
mod link;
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
use anchor_protocol::registration::Deposit;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Author, Features, Handle, Name, Refusal, Slot};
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
    /// Adds what `state` lacks, if it was read for an [`Excerpt`].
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
pub struct Manager<E, const IS_WHOLE: bool = true> {
    env: E,
    state: State,
    /// Tried before the addresses that the manager knows.
    extra_anchors: Vec<Address>,
    head: Option<Head>,
    /// Whether the head lacks the roster's digest and the lists of devices.
    head_is_brief: bool,
}

/// A manager that has loaded, of a large roster, only the devices that one command concerns.
///
/// It can revoke and enrol by amendment. Whatever compares, seals, submits or shows a roster is a
/// method of the whole [`Manager`] alone, so no part can pass for the whole and drop a revocation.
pub type Excerpt<E> = Manager<E, false>;

impl<E: Environment> Excerpt<E> {
    /// Loads the rest of the roster.
    pub fn complete(mut self) -> Result<Manager<E>> {
        self.env.complete(&mut self.state)?;
        let mut whole = self.convert();
        if let Some(head) = whole.head.clone() {
            whole.learn(&head);
        }
        Ok(whole)
    }
}

/// The whole roster has all that any excerpt does.
impl<E> From<Manager<E>> for Excerpt<E> {
    fn from(whole: Manager<E>) -> Self {
        whole.convert()
    }
}

impl<E, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    fn convert<const TO: bool>(self) -> Manager<E, TO> {
        let Self { env, state, extra_anchors, head, head_is_brief } = self;
        Manager { env, state, extra_anchors, head, head_is_brief }
    }
}

impl<E: Environment> Manager<E> {
    pub fn new(env: E, state: State, extra_anchors: Vec<Address>) -> Self {
        Self { env, state, extra_anchors, head: None, head_is_brief: false }
    }

    pub fn roster(&self) -> &Roster {
        &self.state.db.roster
    }

    /// What the anchor has from this manager, over a link that is opened if need be.
    fn head(&mut self) -> Result<&Head> {
        self.any_head()?;
        if self.head_is_brief {
            self.hear_who_joined()?;
        }
        self.any_head()
    }

    fn refresh_head(&mut self) -> Result<&Head> {
        let Reply::Head(head) = self.ask(&Request::Head)? else {
            return Err(self.unexpected_reply());
        };
        self.head_is_brief = false;
        self.learn(&head);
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
