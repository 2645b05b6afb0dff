//! One manager's directory, its backups and its anchor, and the commands that an operator runs.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_authority::ManagerLink;
use anchor_authority::manager_link::{Head, Reply, Request};
use anchor_authority::records::Records;
use anchor_authority::report::DeviceState;
use anchor_crypto::{Prg, Ratchet};
use anchor_daemon::now;
use anchor_protocol::roster::Role;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Features, Handle, Name, RecoveryId, Refusal, Slot};
use anchor_system::random::system_generator;
use tempfile::TempDir;

use crate::admin::{Master, MemoryAnchor};
use crate::{
    Answers, Backup, Directory, Enrolment, Environment, Excerpt, Failures, Location, Manager,
    Result, State, first_head,
};

pub(super) struct Site {
    dir: TempDir,
    master: Master,
    anchor: RefCell<MemoryAnchor>,
    /// Whether the anchor takes amendments, so that the directory keeps its roster in parts.
    is_large: bool,
    recovery: Option<RecoveryId>,
    pub path: Route,
    pub location: Location,
}

/// What lies between the manager and the anchor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Route {
    Open,
    Cut,
    /// The anchor stores a change, and its answer is lost.
    LosesAnswers,
}

pub(super) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

impl Site {
    pub(super) fn new(is_large: bool) -> Self {
        // In memory if possible, since most of the time would go on waiting for a disk.
        let dir = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let addresses = vec!["anchor:6650".parse().unwrap()];
        let (master, first, records) =
            Master::create(name("main"), addresses, Vec::new(), now(), &mut system_generator());
        let location = Location { dir: dir.path().join("main"), recovery_key: None };
        location.create(&first.state, first.recovery).unwrap();
        let anchor = MemoryAnchor::create(records).into();
        Self { dir, master, anchor, is_large, recovery: None, path: Route::Open, location }
    }

    /// Puts the site's anchor in place of the network.
    fn attach<const IS_WHOLE: bool>(
        &self,
        opened: Manager<Directory, IS_WHOLE>,
    ) -> Manager<Process<'_>, IS_WHOLE> {
        if self.is_large {
            self.anchor.borrow_mut().authority.amend_from(0);
        }
        let process = Process { site: self, directory: opened.env, link: None };
        Manager::new(process, opened.state, Vec::new()).convert()
    }

    pub(super) fn run<T>(
        &self,
        command: impl FnOnce(&mut Manager<Process<'_>>) -> Result<T>,
    ) -> Result<T> {
        command(&mut self.attach(Manager::open(&self.location, Vec::new())?))
    }

    fn excerpt(&self, names: &[Name]) -> Result<Excerpt<Process<'_>>> {
        Manager::open_for(&self.location, Vec::new(), names, None).map(|it| self.attach(it))
    }

    pub(super) fn enrol(&self, device: &Name, group: &str, replace: bool) -> Result<()> {
        let dpids = format!("0x{}", &device.as_str()[1..]).parse().unwrap();
        let role = Role::Switch { group: name(group), dpids };
        let mut excerpt = self.excerpt(std::slice::from_ref(device))?;
        if replace {
            excerpt = excerpt.reconcile()?;
            excerpt.enrolled(device)?;
        }
        let enrolment = Enrolment { name: device.clone(), role, replace };
        excerpt.enrol(enrolment, Duration::from_secs(60)).map(drop)
    }

    pub(super) fn revoke(&self, names: &[Name]) -> Result<Vec<Name>> {
        self.excerpt(names)?.revoke(names)
    }

    /// `manager sync`, or `manager recover` once there has been a recovery.
    pub(super) fn sync(&self) -> Result<()> {
        self.run(|manager| match self.recovery {
            Some(id) => manager.recover(id),
            None => manager.sync(false).map(drop),
        })
    }

    pub(super) fn back_up(&self, number: usize) -> Result<PathBuf> {
        let path = self.dir.path().join(format!("{number}.backup"));
        Manager::open(&self.location, Vec::new())?.back_up(&path)?;
        Ok(path)
    }

    /// `manager restore --offline`.
    pub(super) fn restore(&self, backup: &Path) -> Result<()> {
        Backup::read(backup)?.restore(&self.location).map(drop)
    }

    pub(super) fn lose_directory(&self) {
        fs::remove_dir_all(&self.location.dir).unwrap();
    }

    pub(super) fn anchor_snapshot(&self) -> Records {
        self.anchor.borrow().records.clone()
    }

    pub(super) fn restore_anchor(&mut self, snapshot: Records) {
        self.anchor = MemoryAnchor::load(snapshot).unwrap().into();
    }

    /// `anchor recover`.
    pub(super) fn replace_anchor(&mut self) {
        let recovered =
            self.master.recover(Vec::new(), 0, Vec::new(), now(), &mut system_generator());
        let (id, records) = recovered.unwrap();
        (self.recovery, self.anchor) = (Some(id), MemoryAnchor::create(records).into());
    }

    /// Whether the anchor would let in a device of this name.
    pub(super) fn admits(&self, name: &Name) -> bool {
        let devices = self.anchor.borrow().authority.status(now()).devices;
        devices.iter().any(|device| device.name == *name && device.state != DeviceState::Revoked)
    }
}

/// One command's real directory, and its link to the site's anchor.
pub(super) struct Process<'a> {
    site: &'a Site,
    directory: Directory,
    link: Option<ManagerLink>,
}

impl Environment for Process<'_> {
    fn fetch(&mut self, addresses: &[Address], slot: Slot, _: &dyn Fn(&Step) -> bool) -> Answers {
        let answer = || match self.site.path {
            Route::Cut => Err(Refusal::Unreachable),
            _ => Ok(self.site.anchor.borrow().authority.fetch(slot, &mut system_generator())),
        };
        addresses.iter().map(|address| (address.clone(), answer())).collect()
    }

    fn link(&mut self, _: &[Address], handle: Handle, _: &mut Ratchet) -> Result<Head, Failures> {
        let mut anchor = self.site.anchor.borrow_mut();
        let name = anchor.authority.manager_of(handle).filter(|_| self.site.path != Route::Cut);
        let name = name.ok_or_else(Failures::new)?.clone();
        let link = self.link.insert(ManagerLink::new(name, handle, Features::ALL));
        Ok(first_head(anchor.opening(link, now())).unwrap())
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let (link, mut prg) = (self.link.as_mut().ok_or(Refusal::Cut)?, system_generator());
        let reply = self.site.anchor.borrow_mut().ask(link, request.clone(), now(), &mut prg);
        match request {
            Request::Submit(_) | Request::Amend(_) if self.site.path == Route::LosesAnswers => {
                Err(Refusal::Cut)
            }
            _ => Ok(reply),
        }
    }

    fn save(&mut self, state: &State) -> Result<()> {
        self.directory.save(state)
    }

    fn complete(&mut self, state: &mut State) -> Result<()> {
        self.directory.complete(state)
    }

    fn recovery_key(&mut self) -> Result<Ratchet> {
        self.directory.recovery_key()
    }

    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<()> {
        self.directory.save_recovery_key(key)
    }

    fn prg(&mut self) -> Prg {
        self.directory.prg()
    }
}
