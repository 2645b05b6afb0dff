//! A switch's or a controller's machine: what outlives each run of its sidecar.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use anchor_crypto::{Key, Prg};
use anchor_device::stored::Snapshot;
use anchor_device::{Config, Device, Randomness, SaveOutcome};
use anchor_protocol::codec::encode;
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Dpid, EnrolmentId, Features, Moment, Name, Services};

use crate::bridge::Bridge;
use crate::controller::Controller;
use crate::dice;
use crate::executor::now;
use crate::machine::Machine;
use crate::services::{Client, offered_by};
use crate::sidecar::Sidecar;

/// A sidecar's state directory.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    pub files: Snapshot,
    /// Every address of the anchor that the state file has ever listed. Only the checks look at it.
    pub addresses_stored: Vec<Address>,
}

/// An enrolled machine, with its sidecar and the bridges or the controller behind that.
pub(crate) struct Host {
    pub machine: Rc<Machine>,
    pub enrolment: EnrolmentId,
    pub token: Token,
    pub disk: RefCell<Disk>,
    pub restored_at: Cell<Option<Moment>>,
    pub config: RefCell<Config>,
    pub running: RefCell<Weak<Sidecar>>,
    pub bridges: RefCell<Vec<Rc<Bridge>>>,
    pub controller: Rc<Controller>,
    pub client: Client,
}

struct Dice;

impl Randomness for Dice {
    fn generator(&self) -> Prg {
        dice::prg()
    }

    fn mix(&self, _: &Key) {}
}

impl Host {
    pub(crate) fn start(machine: Rc<Machine>, enrolment: EnrolmentId, token: Token) -> Rc<Self> {
        let site = machine.site.clone();
        let mut config = site.sidecar_config.clone();
        if dice::one_in(site.release_0_1_0_odds.get()) {
            config.features = Features::NONE;
        }
        if site.has_services {
            config.offers = Services::new([offered_by(token.kind)]).expect("one name");
        }
        let host = Rc::new(Self {
            machine,
            enrolment,
            token,
            disk: RefCell::default(),
            restored_at: Cell::default(),
            config: config.into(),
            running: RefCell::default(),
            bridges: RefCell::default(),
            controller: Controller::new(site.first_speaker),
            client: Client::default(),
        });
        site.hosts.borrow_mut().push(Rc::downgrade(&host));
        let booted = host.clone();
        host.machine.clone().boot(move || Sidecar::run(booted.clone()));
        host
    }

    pub(crate) fn sidecar(&self) -> Option<Rc<Sidecar>> {
        self.running.borrow().upgrade()
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.disk.borrow().files.state.identity.is_some()
    }

    /// The device that a sidecar would start with now.
    pub(crate) fn load(&self) -> Device {
        let Snapshot { state, associations } = self.disk.borrow().files.clone();
        let config = self.config.borrow().clone();
        let now = self.machine.clocks(Moment::ZERO);
        match state.identity {
            Some(identity) => Device::start(config, identity, associations, Arc::new(Dice), now),
            None => Device::join(config, self.token.clone(), state, Arc::new(Dice), now),
        }
    }

    pub(crate) fn restore(&self, backup: Disk) {
        self.machine.crash();
        self.disk.replace(backup);
        self.restored_at.set(Some(now()));
    }

    /// Writes two files in turn, as `StateDir::write` does, so a crash or a full disk can fall
    /// between them. `written` is called after each.
    pub(crate) async fn save(&self, snapshot: Snapshot, written: impl Fn()) -> SaveOutcome {
        let Snapshot { state, associations } = snapshot;
        let mut outcome = SaveOutcome::Written;
        let keeps_associations = associations.is_none() && state.claim.is_some();
        let mut must_remove = associations.is_none() && !keeps_associations;
        if associations.is_some() {
            let write = || self.disk.borrow_mut().files.associations = associations;
            if self.machine.write(write).await.is_err() {
                outcome = SaveOutcome::Incomplete;
                must_remove = true;
            }
        }
        if must_remove && self.disk.borrow().files.associations.is_some() {
            let remove = || self.disk.borrow_mut().files.associations = None;
            if self.machine.remove(remove).await.is_err() {
                return SaveOutcome::Failed;
            }
        }
        written();
        if *encode(&state) == *encode(&self.disk.borrow().files.state) {
            return outcome;
        }
        let write = || {
            let mut disk = self.disk.borrow_mut();
            for address in state.identity.iter().flat_map(|identity| &identity.anchors) {
                if !disk.addresses_stored.contains(address) {
                    disk.addresses_stored.push(address.clone());
                }
            }
            disk.files.state = state;
        };
        let result = self.machine.write(write).await;
        written();
        result.map_or(SaveOutcome::Incomplete, |()| outcome)
    }

    pub(crate) fn listed_controllers(&self) -> Vec<Name> {
        let Some(sidecar) = self.sidecar() else { return Vec::new() };
        let device = sidecar.device.borrow();
        device.controllers().iter().map(|listed| listed.controller.name.clone()).collect()
    }

    /// As far as the sidecar has heard.
    pub(crate) fn first_dpid(&self) -> Dpid {
        let of = |device: &Device| Some(device.identity()?.device.role.dpids()?.ranges()[0].0);
        let running = self.sidecar().and_then(|sidecar| of(&sidecar.device.borrow()));
        running.or_else(|| of(&self.load())).expect("a switch that has had a channel")
    }
}
