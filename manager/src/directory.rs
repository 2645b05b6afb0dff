//! A manager's real world: its directory, and TCP.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_crypto::{Prg, Ratchet};
use anchor_protocol::handshake::service;
use anchor_protocol::link::MAX_MANAGER;
use anchor_protocol::manager_link::{Reply, Request};
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Handle, Moment, Refusal, Slot};
use anchor_system::clock::{self, within};
use anchor_system::files::{DirLock, FileError, create_private_dir};
use anchor_system::link::Link;
use anchor_system::net::Dialer;
use anchor_system::random::Randomness;
use anchor_system::wire::Wire;
use tokio::runtime::Runtime;

use super::{
    Manager, ManagerError, RECOVERY_KEY_FILE, RecoveryKey, Result, STATE_FILE, State, World,
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(3);
const REPLY_TIME: Duration = Duration::from_secs(60);
/// For an anchor that the script's previous line has started.
const START_WAIT: Duration = Duration::from_secs(2);
const REDIAL: Duration = Duration::from_millis(50);
/// Commands on one directory take turns.
const LOCK_WAIT: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub struct Location {
    pub dir: PathBuf,
    /// Where the recovery key is, if not in the directory.
    pub recovery_key: Option<PathBuf>,
}

impl Location {
    pub(crate) fn state_path(&self) -> PathBuf {
        self.dir.join("manager.state")
    }

    pub fn recovery_key_path(&self) -> PathBuf {
        self.recovery_key.clone().unwrap_or_else(|| self.dir.join("recovery.key"))
    }

    pub(crate) fn check_vacant(&self) -> Result<(), FileError> {
        let taken =
            [self.state_path(), self.recovery_key_path()].into_iter().find(|path| path.exists());
        taken.map_or(Ok(()), |path| Err(FileError::Exists(path)))
    }

    pub(crate) fn create(&self, state: &State, recovery: Ratchet) -> Result<(), FileError> {
        create_private_dir(&self.dir)?;
        RECOVERY_KEY_FILE.write(&self.recovery_key_path(), &RecoveryKey(recovery))?;
        STATE_FILE.write(&self.state_path(), state)
    }
}

pub struct Directory {
    location: Location,
    lock: Option<DirLock>,
    random: Randomness,
    link: Option<Link>,
    runtime: Runtime,
    /// Until when to dial again if nothing listens.
    patient_until: Moment,
}

impl Manager<Directory> {
    pub fn open(location: &Location, extra_anchors: Vec<Address>) -> Result<Self> {
        let missing = || ManagerError::NoState(location.dir.clone());
        if !Path::try_exists(&location.dir).unwrap_or(true) {
            return Err(missing());
        }
        let lock = DirLock::take(&location.dir, LOCK_WAIT)?;
        let state: State = STATE_FILE.read(&location.state_path())?.ok_or_else(missing)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(ManagerError::Runtime)?;
        // With several addresses, the next one is the better bet.
        let is_sole = state.anchors.len() + extra_anchors.len() == 1;
        let world = Directory {
            patient_until: if is_sole { clock::now() + START_WAIT } else { Moment::ZERO },
            location: location.clone(),
            lock: Some(lock),
            random: Randomness::new()?,
            link: None,
            runtime,
        };
        Ok(Self::new(world, state, extra_anchors))
    }

    /// Opens the link and lets other commands use the directory, for a long read. From then on
    /// nothing can be saved, and a lost link stays lost.
    pub fn link_and_release(&mut self) -> Result<()> {
        self.head()?;
        self.world.lock = None;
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

impl World for Directory {
    fn fetch(&mut self, address: &Address, slot: Slot) -> Result<Step, Refusal> {
        self.runtime
            .block_on(within(HANDSHAKE_TIME, Wire::fetch(&Dialer::default(), address, slot)))
    }

    fn link(
        &mut self,
        address: &Address,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Reply, Refusal> {
        self.check_locked().map_err(|_| Refusal::Cut)?;
        let mut prg = self.random.fresh();
        let link = self.link.insert(self.runtime.block_on(within(HANDSHAKE_TIME, async {
            let mut wire = loop {
                match Wire::dial(&Dialer::default(), address).await {
                    Err(_) if clock::now() < self.patient_until => tokio::time::sleep(REDIAL).await,
                    dialled => break dialled?,
                }
            };
            let session = wire.initiate(service::MANAGER, handle, key, &mut prg).await?;
            Link::new(wire, session, MAX_MANAGER)
        }))?);
        self.runtime.block_on(within(REPLY_TIME, link.receive()))
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let link = self.link.as_mut().ok_or(Refusal::Cut)?;
        link.send(request);
        self.runtime.block_on(within(REPLY_TIME, link.receive()))
    }

    fn save(&mut self, state: &State) -> Result<()> {
        self.check_locked()?;
        Ok(STATE_FILE.write(&self.location.state_path(), state)?)
    }

    fn recovery_key(&mut self) -> Result<Ratchet> {
        let path = self.location.recovery_key_path();
        let RecoveryKey(key) =
            RECOVERY_KEY_FILE.read(&path)?.ok_or(ManagerError::NoRecoveryKey(path))?;
        Ok(key)
    }

    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()> {
        Ok(RECOVERY_KEY_FILE
            .write(&self.location.recovery_key_path(), &RecoveryKey(key.clone()))?)
    }

    fn prg(&mut self) -> Prg {
        self.random.fresh()
    }
}
