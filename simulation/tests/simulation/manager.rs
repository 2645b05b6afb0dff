//! A manager's directory and network, for the real manager's commands.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use anchor_authority::Roster;
use anchor_authority::manager_link::{Head, Reply, Request};
use anchor_crypto::{Prg, Ratchet};
use anchor_manager::{
    Answers, Environment, Failures, Manager, ManagerError, RosterDb, State, first_head, timing,
};
use anchor_protocol::handshake::service;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Features, Handle, Refusal, Slot};
use anchor_system::files::FileError;

use crate::dice;
use crate::executor::{block_on, seconds, within};
use crate::machine::Machine;
use crate::network::Who;
use crate::story::note;
use crate::wire::{Link, Wire};

/// Addresses are tried in turn here, so a silent one gets less time than the real command gives it.
const DIAL_WAIT: Duration = seconds(4);

/// A manager's files.
#[derive(Clone)]
pub(crate) struct Directory {
    pub state: State,
    pub recovery_key: Ratchet,
}

/// The machine on which a manager's commands run.
pub(crate) struct ManagerHost {
    pub machine: Rc<Machine>,
    pub disk: RefCell<Directory>,
    /// Its commands then offer no features, and drop the fields that came later.
    pub is_0_1_0: Cell<bool>,
}

impl ManagerHost {
    fn features(&self) -> Features {
        if self.is_0_1_0.get() { Features::NONE } else { Features::ALL }
    }

    /// What this host's release keeps of `state`.
    fn known_of(&self, state: &State) -> State {
        let mut known = state.clone();
        if self.is_0_1_0.get() {
            known.had_exchange = None;
            known.db = RosterDb::default();
            known.db.roster = self.known_roster(&state.db.roster);
            known.db.parcels.clone_from(&state.db.parcels);
        }
        known
    }

    fn known_roster(&self, roster: &Roster) -> Roster {
        let groups = roster.groups.iter().map(|group| group.known_to(self.features())).collect();
        Roster { groups, ..roster.clone() }
    }

    /// Runs one command as a process of its own, while the rest of the site carries on. It gets
    /// `--anchor`, which a recovery at an address that its notice lacks needs.
    pub(crate) fn run<T>(
        &self,
        what: impl std::fmt::Display,
        anchor: Address,
        command: impl FnOnce(&mut Manager<Process<'_>>) -> Result<T, ManagerError>,
    ) -> Result<T, ManagerError> {
        note("command", format_args!("{}: {what}", self.machine.name));
        let is_dead = Cell::new(false);
        let state = self.known_of(&self.disk.borrow().state);
        let process = Process { host: self, link: None, is_dead: &is_dead };
        let result = command(&mut Manager::new(process, state, vec![anchor]));
        let result = if is_dead.get() { Err(ManagerError::Link(Refusal::Cut)) } else { result };
        result.inspect_err(|error| note("command failed", error))
    }
}

/// One command's view of that machine.
pub(crate) struct Process<'a> {
    host: &'a ManagerHost,
    link: Option<Link>,
    /// After a crash the command runs on, and nothing that it does has any effect.
    is_dead: &'a Cell<bool>,
}

impl Process<'_> {
    fn survive(&mut self) -> Result<(), Refusal> {
        if self.is_dead.get() || self.host.machine.fails_now() {
            self.is_dead.set(true);
            self.link = None;
            return Err(Refusal::Cut);
        }
        Ok(())
    }

    fn write(&mut self, commit: impl FnOnce(&mut Directory)) -> Result<(), ManagerError> {
        self.survive().map_err(ManagerError::Link)?;
        if self.host.machine.is_full() {
            return Err(
                FileError::io("write", "manager".as_ref())(ErrorKind::StorageFull.into()).into()
            );
        }
        commit(&mut self.host.disk.borrow_mut());
        self.survive().map_err(ManagerError::Link)
    }

    fn reply(&self) -> Result<Reply, Refusal> {
        block_on(self.link.as_ref().ok_or(Refusal::Cut)?.receive_unless_stalled(timing::STALL))
    }

    fn dial(&self, address: &Address) -> Result<Wire, Refusal> {
        block_on(within(DIAL_WAIT, self.host.machine.dial(Who::Manager, address)))
    }

    fn fetch_at(&mut self, address: &Address, slot: Slot) -> Result<Step, Refusal> {
        block_on(self.dial(address)?.exchange(&Step::Fetch(slot)))
    }

    fn link_to(
        &mut self,
        address: &Address,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Reply, Refusal> {
        if self.is_dead.get() {
            return Err(Refusal::Cut);
        }
        let wire = self.dial(address)?;
        self.link =
            Some(block_on(wire.initiate(self.host.features(), service::MANAGER, handle, key))?);
        self.reply()
    }
}

impl Environment for Process<'_> {
    fn fetch(&mut self, addresses: &[Address], slot: Slot, _: &dyn Fn(&Step) -> bool) -> Answers {
        addresses.iter().map(|address| (address.clone(), self.fetch_at(address, slot))).collect()
    }

    fn link(
        &mut self,
        addresses: &[Address],
        handle: Handle,
        key: &mut Ratchet,
    ) -> Result<Head, Failures> {
        let mut failures = Vec::new();
        for address in addresses {
            match self.link_to(address, handle, key).and_then(first_head) {
                Ok(head) => return Ok(head),
                Err(refusal) => failures.push((address.clone(), refusal)),
            }
        }
        Err(failures)
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        let mut request = request.clone();
        if let Request::Submit(submission) = &mut request {
            submission.roster = self.host.known_roster(&submission.roster);
        }
        self.link.as_ref().ok_or(Refusal::Cut)?.send(&request);
        if matches!(request, Request::Submit(_) | Request::Amend(_)) {
            self.survive()?;
        }
        let reply = self.reply()?;
        if self.host.is_0_1_0.get()
            && matches!((request, &reply), (Request::Submit(_), Reply::Accepted(_)))
        {
            note("manager of 0.1.0 stored a roster", &self.host.machine.name);
        }
        Ok(reply)
    }

    fn features(&self) -> Features {
        self.host.features()
    }

    fn save(&mut self, state: &State) -> Result<(), ManagerError> {
        let state = self.host.known_of(state);
        self.write(|directory| directory.state = state)
    }

    fn recovery_key(&mut self) -> Result<Ratchet, ManagerError> {
        Ok(self.host.disk.borrow().recovery_key.clone())
    }

    fn save_recovery_key(&mut self, key: &Ratchet) -> Result<(), ManagerError> {
        self.write(|directory| directory.recovery_key = key.clone())
    }

    fn prg(&mut self) -> Prg {
        dice::prg()
    }
}
