//! A manager's real environment: its directory, and TCP.

use std::path::Path;

use anchor_authority::manager_link::{Head, Reply, Request};
use anchor_crypto::{Prg, Ratchet};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Author, Features, Handle, Kind, Name, Refusal, Slot};
use anchor_system::files::{DirLock, FileError, Owner, create_private_dir};
use anchor_system::link::Link;
use anchor_system::random::Randomness;
use tokio::runtime::Runtime;

use crate::state_files::{StateFiles, parts_in};
use crate::{
    Answers, Environment, Excerpt, Failures, Location, Manager, ManagerError, RECOVERY_KEY_FILE,
    RecoveryKey, Result, STATE_FILE, State, network, timing,
};

impl Location {
    pub(crate) fn check_vacant(&self) -> Result<(), FileError> {
        // A part whose state is lost may hold the only record of a revocation.
        let files = [self.state_path(), self.recovery_key_path()];
        let taken = files.into_iter().chain(parts_in(&self.dir)).find(|path| path.exists());
        taken.map_or(Ok(()), |path| Err(FileError::Exists(path)))
    }

    pub(crate) fn create(&self, state: &State, recovery: Ratchet) -> Result<(), FileError> {
        create_private_dir(&self.dir)?;
        let owner = Owner::of(&self.state_path());
        RECOVERY_KEY_FILE.write_for(owner, &self.recovery_key_path(), &RecoveryKey(recovery))?;
        STATE_FILE.write_for(owner, &self.state_path(), state)
    }
}

/// A manager's directory, locked for one command, and that command's link.
pub struct Directory {
    pub(crate) location: Location,
    files: StateFiles,
    pub(crate) state_owner: Owner,
    pub(crate) key_owner: Owner,
    lock: Option<DirLock>,
    random: Randomness,
    link: Option<Link>,
    runtime: DetachedRuntime,
}

/// A runtime that does not wait for its threads when dropped. The lookup of a name that lost the
/// race cannot be cancelled, and would hold up the command's exit.
struct DetachedRuntime(Option<Runtime>);

impl DetachedRuntime {
    fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("only drop takes the runtime").block_on(work)
    }
}

impl Drop for DetachedRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Manager<Directory> {
    pub fn open(location: &Location, extra_anchors: Vec<Address>) -> Result<Self> {
        Self::open_with(location, extra_anchors, |owner| StateFiles::read(location, owner))
    }

    /// Opens the directory to revoke or reissue `names`, or to enrol one of them in `role`.
    pub fn open_for(
        location: &Location,
        extra_anchors: Vec<Address>,
        names: &[Name],
        role: Option<&Role>,
    ) -> Result<Excerpt<Directory>> {
        let could_clash = |old: &Role, new: &Role| match (old.dpids(), new.dpids()) {
            (Some(old), Some(new)) => old.overlaps(new),
            _ => [old.kind(), new.kind()] == [Kind::Controller; 2],
        };
        let matters = |device: &Device| {
            names.iter().any(|name| name.matches(&device.name))
                || role.is_some_and(|role| could_clash(&device.role, role))
        };
        Self::open_with(location, extra_anchors, |owner| {
            StateFiles::read_excerpt(location, owner, Some(&matters))
        })
        .map(Self::convert)
    }

    fn open_with(
        location: &Location,
        extra_anchors: Vec<Address>,
        read: impl FnOnce(Owner) -> Result<Option<(State, StateFiles)>, FileError>,
    ) -> Result<Self> {
        let missing = || ManagerError::NoState(location.dir.clone());
        if !Path::try_exists(&location.dir).unwrap_or(true) {
            return Err(missing());
        }
        location.check_no_daemon()?;
        let lock = location.lock()?;
        let state_owner = Owner::of(&location.state_path());
        let (state, files) = read(state_owner)?.ok_or_else(missing)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(ManagerError::Runtime)?;
        let env = Directory {
            location: location.clone(),
            files,
            state_owner,
            key_owner: Owner::of(&location.recovery_key_path()),
            lock: Some(lock),
            random: Randomness::new()?,
            link: None,
            runtime: DetachedRuntime(Some(runtime)),
        };
        Ok(Self::new(env, state, extra_anchors))
    }

    /// Opens the link and lets other commands use the directory, for a long read. From then on
    /// nothing can be saved, and a lost link stays lost.
    pub fn link_and_release(&mut self) -> Result<()> {
        self.head()?;
        self.env.lock = None;
        Ok(())
    }
}

impl Directory {
    fn check_locked(&self) -> Result<()> {
        self.lock
            .as_ref()
            .map(drop)
            .ok_or_else(|| FileError::InUse(self.location.dir.clone()).into())
    }
}

impl Environment for Directory {
    fn fetch(
        &mut self,
        addresses: &[Address],
        slot: Slot,
        is_wanted: &dyn Fn(&Step) -> bool,
    ) -> Answers {
        self.runtime.block_on(network::fetch(addresses, slot, is_wanted))
    }

    fn link(
        &mut self,
        addresses: &[Address],
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Head, Failures> {
        self.link = None;
        if self.check_locked().is_err() {
            return Err(addresses.iter().map(|address| (address.clone(), Refusal::Cut)).collect());
        }
        let mut prg = self.random.fresh();
        let (link, head) =
            self.runtime.block_on(network::link(addresses, handle, key, &mut prg))?;
        self.link = Some(link);
        Ok(head)
    }

    fn features(&self) -> Features {
        self.link.as_ref().map_or(Features::NONE, Link::features)
    }

    fn author(&self) -> Option<Author> {
        Some(crate::author::of_this_process())
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let link = self.link.as_mut().ok_or(Refusal::Cut)?;
        link.send(request);
        self.runtime.block_on(link.receive_unless_stalled(timing::STALL))
    }

    fn save(&mut self, state: &State) -> Result<()> {
        self.check_locked()?;
        Ok(self.files.write(&self.location, state)?)
    }

    fn complete(&mut self, state: &mut State) -> Result<()> {
        Ok(self.files.complete(&self.location, state)?)
    }

    fn recovery_key(&mut self) -> Result<Ratchet> {
        let path = self.location.recovery_key_path();
        let key = RECOVERY_KEY_FILE.read_for(self.key_owner, &path)?;
        key.map(|RecoveryKey(key)| key).ok_or(ManagerError::NoRecoveryKey(path))
    }

    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()> {
        Ok(RECOVERY_KEY_FILE.write_for(
            self.key_owner,
            &self.location.recovery_key_path(),
            &RecoveryKey(key.clone()),
        )?)
    }

    fn prg(&mut self) -> Prg {
        self.random.fresh()
    }
}
