//! A manager's operations. They reach files and the network only through [`World`].
//!
//! A change is first stored at the anchor, with a sealed copy, and then in the manager's
//! directory. If the second never happens, the next link finds the newer copy and takes it up, so
//! every change is all or nothing. Revocations go the other way round, and so are never lost.

pub mod admin;
mod directory;
mod enrol;
mod error;
pub mod import;
pub mod inventory;
mod policy;
mod queries;
mod recover;
mod state;

use anchor_crypto::{Prg, Ratchet};
use anchor_protocol::manager_link::{Head, Reply, Request, Submission};
use anchor_protocol::recovery::{CopyKey, SealedForGeneration};
use anchor_protocol::registration::{Deposit, LinkKeys};
use anchor_protocol::roster::Roster;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Handle, MAX_ADDRESSES, Name, Refusal, Slot};
pub use anchor_system::key_files::RECOVERY_KEY_FILE;

pub use self::directory::{Directory, Location};
pub use self::enrol::{Enrolment, Issued};
pub use self::error::ManagerError;
pub use self::policy::RoleChange;
pub use self::recover::Unconfirmed;
pub use self::state::{Book, RecoveryKey, STATE_FILE, State};

type Result<T, E = ManagerError> = std::result::Result<T, E>;

/// No honest roster gets here, so a thief's copy cannot use up the serials.
const MAX_SERIAL: u64 = 1 << 48;

pub trait World {
    fn fetch(&mut self, address: &Address, slot: Slot) -> Result<Step, Refusal>;
    /// Opens a link in place of any other, and returns the anchor's first message.
    fn link(
        &mut self,
        address: &Address,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Reply, Refusal>;
    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal>;
    fn save(&mut self, state: &State) -> Result<()>;
    fn recovery_key(&mut self) -> Result<Ratchet>;
    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()>;
    fn prg(&mut self) -> Prg;
}

pub struct Manager<W> {
    world: W,
    state: State,
    /// Tried before the addresses that the manager knows.
    extra_anchors: Vec<Address>,
    head: Option<Head>,
}

impl<W: World> Manager<W> {
    pub fn new(world: W, state: State, extra_anchors: Vec<Address>) -> Self {
        Self { world, state, extra_anchors, head: None }
    }

    pub fn name(&self) -> &Name {
        &self.state.name
    }

    pub fn roster(&self) -> &Roster {
        &self.state.book.roster
    }

    fn anchors(&self) -> Vec<Address> {
        let known =
            self.state.anchors.iter().filter(|address| !self.extra_anchors.contains(address));
        self.extra_anchors.iter().chain(known).cloned().collect()
    }

    /// What the anchor has from this manager, over a link that is opened if need be.
    fn head(&mut self) -> Result<&Head> {
        let head = match self.head.take() {
            Some(head) => head,
            None => self.link()?,
        };
        Ok(self.head.insert(head))
    }

    fn link(&mut self) -> Result<Head> {
        let (epoch, mut attempts) = (self.state.link.epoch(), Vec::new());
        let head = self.anchors().into_iter().find_map(|address| {
            let refusal = match self.world.link(&address, self.state.handle, &mut self.state.link) {
                Ok(Reply::Head(head)) => return Some(head),
                Ok(Reply::Refused(refusal)) | Err(refusal) => refusal,
                Ok(_) => Refusal::Malformed,
            };
            attempts.push((address, refusal));
            None
        });
        head.iter().for_each(|head| self.learn(head));
        if self.state.link.epoch() != epoch {
            self.save_if_possible();
        }
        head.ok_or(ManagerError::NoAnchor(attempts))
    }

    fn learn(&mut self, head: &Head) {
        self.state.joined.extend(&head.joined);
        let enrolled: std::collections::BTreeSet<_> =
            self.roster().devices.iter().map(|device| device.enrolment).collect();
        self.state.joined.retain(|enrolment| enrolled.contains(enrolment));
        if (1..=MAX_ADDRESSES).contains(&head.anchors.len()) && head.anchors != self.state.anchors {
            let listed: Vec<_> = head.anchors.iter().map(ToString::to_string).collect();
            tracing::warn!(
                "the anchor has changed its addresses, and new tokens will carry these: {}",
                listed.join(", ")
            );
            self.state.anchors.clone_from(&head.anchors);
        }
    }

    fn refresh_head(&mut self) -> Result<&Head> {
        let Reply::Head(head) = self.ask(&Request::Head)? else { return Err(self.out_of_turn()) };
        self.learn(&head);
        Ok(self.head.insert(head))
    }

    /// For what the anchor or the next link can make good.
    fn save_if_possible(&mut self) {
        if let Err(error) = self.world.save(&self.state) {
            tracing::warn!(
                "the manager's directory keeps an older state, and an older key: {error}"
            );
        }
    }

    fn ask(&mut self, request: &Request) -> Result<Reply> {
        self.head()?;
        match self.world.ask(request) {
            Ok(Reply::Refused(refusal)) => Err(ManagerError::Refused(refusal)),
            Ok(Reply::Rejected(why)) => Err(ManagerError::Rejected(why)),
            Ok(reply) => Ok(reply),
            Err(refusal) => {
                self.head = None;
                Err(ManagerError::Link(refusal))
            }
        }
    }

    fn out_of_turn(&mut self) -> ManagerError {
        self.head = None;
        ManagerError::Link(Refusal::Malformed)
    }

    /// Brings the anchor and this directory to one roster. Returns the sidecars that have not
    /// acknowledged the revocations that this delivered.
    pub fn reconcile(&mut self) -> Result<Vec<Name>> {
        self.catch_up()?;
        let own = self.roster().digest();
        let head = self.head()?;
        if head.digest == own && head.witnessed <= head.serial {
            return Ok(Vec::new());
        }
        self.submit(self.state.book.clone(), Vec::new())
    }

    /// Takes up what this manager stored at the anchor and lacks here. The copy is sealed under
    /// the manager's own key, so the anchor can withhold it but cannot add to it.
    fn catch_up(&mut self) -> Result<()> {
        let (own_serial, own_digest) = (self.roster().serial, self.roster().digest());
        let head = self.head()?;
        if head.digest == own_digest {
            return Ok(());
        }
        let is_newer = head.serial > own_serial;
        let Reply::Copy(copy) = self.ask(&Request::Copy)? else { return Err(self.out_of_turn()) };
        match copy.map(|copy| self.open_copy(&copy)).transpose()?.flatten() {
            Some((mut theirs, key))
                if theirs.roster.serial > own_serial && theirs.roster.serial < MAX_SERIAL =>
            {
                theirs.revoke(&self.roster().revoked);
                let is_later = key.generation > self.state.copy_key.generation;
                (self.state.book, self.state.copy_key) = (theirs, key);
                if is_later {
                    // An older recovery key would open the parcels that have just arrived.
                    self.recovery_key()?;
                }
                // Who has joined was read against the older roster.
                self.refresh_head()?;
            }
            _ if is_newer => return Err(ManagerError::BadCopy),
            Some((theirs, _)) => self.state.book.revoke(&theirs.roster.revoked),
            None => return Ok(()),
        }
        self.save_if_possible();
        Ok(())
    }

    fn open_copy(&mut self, copy: &SealedForGeneration) -> Result<Option<(Book, CopyKey)>> {
        let key = if copy.generation > self.state.copy_key.generation {
            CopyKey::at(&self.world.recovery_key()?, copy.generation)
        } else {
            Some(self.state.copy_key.clone())
        };
        Ok(key.and_then(|key| Some((key.open(copy).ok()?, key))))
    }

    /// The recovery key at this directory's generation. An older file is stepped and rewritten.
    fn recovery_key(&mut self) -> Result<Ratchet> {
        let mut key = self.world.recovery_key()?;
        if !self.state.copy_key.comes_from(&key) {
            return Err(ManagerError::WrongRecoveryKey);
        }
        if key.epoch() < self.state.copy_key.generation {
            key.advance_to(self.state.copy_key.generation);
            // The directory goes first, since a recovery key ahead of it would be of no use.
            if let Err(error) =
                self.world.save(&self.state).and_then(|()| self.world.save_recovery_key(&key))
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
            _ => Err(self.out_of_turn()),
        }
    }

    /// Refuses to build on a roster older than one that sidecars have seen.
    fn next_serial(&mut self) -> Result<u64> {
        let (own, witnessed) = (self.roster().serial, self.head()?.witnessed);
        if witnessed > own {
            return Err(ManagerError::Behind { own, witnessed });
        }
        Ok(own.saturating_add(1))
    }

    fn submit(&mut self, mut book: Book, deposits: Vec<Deposit>) -> Result<Vec<Name>> {
        book.roster.serial = self.next_serial()?;
        let copy = self.state.copy_key.seal(&book, &mut self.world.prg());
        let submission = Submission {
            roster: book.roster.clone(),
            copy,
            parcels: book.parcels.clone(),
            deposits,
        };
        let Reply::Accepted(silent) = self.ask(&Request::Submit(submission))? else {
            return Err(self.out_of_turn());
        };
        self.state.book = book;
        if self.refresh_head().is_err() {
            self.head = None;
        }
        self.save_if_possible();
        Ok(silent)
    }
}
