//! The people who run the site: what they have, and the commands that they give.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anchor_authority::records::Records;
use anchor_authority::{Authority, Order};
use anchor_crypto::Generator;
use anchor_crypto::batch::Protection;
use anchor_manager::admin::{Credentials, Master};
use anchor_manager::{Enrolment, Manager, ManagerError, RoleChange};
use anchor_protocol::roster::{self, Role};
use anchor_protocol::{Dpid, DpidSet, Exchange, Kind, Moment, Name, Policy, RecoveryId, Rekey};

use crate::anchor::{Anchor, apply};
use crate::executor::{TaskId, block_on, now, seconds, sleep, spawn};
use crate::host::{Disk, Host};
use crate::machine::{Machine, Site};
use crate::manager::{Directory, ManagerHost, Process};
use crate::network::address;
use crate::services::{self, Client};
use crate::story::note;
use crate::{bridge, dice};

/// Where an anchor may be. Some of these are listed as spares, and some are never heard of.
pub(crate) const ANCHOR_PORTS: [u16; 4] = [1, 2, 3, 4];
const GROUPS: [&str; 2] = ["default", "edge"];

/// A machine that has been given a token.
pub(crate) struct Enrolled {
    pub host: Rc<Host>,
    pub backup: Option<Disk>,
    /// From when the token may fail through no fault of the product: its expiry, or the moment at
    /// which the anchor that knew it was restored or replaced.
    pub token_good_until: Moment,
}

/// One manager, with its backup and what its operator remembers.
pub(crate) struct Desk {
    pub host: ManagerHost,
    pub backup: Directory,
    /// The recovery ID that this manager was last given.
    recovery: Option<RecoveryId>,
    /// The highest serial that an anchor had stored when something was last lost.
    newest_serial: u64,
    /// Revocations that a command has reported as recorded.
    promised: Vec<roster::Device>,
    /// Revocations that failed, or whose record a restore took, and must be given again.
    pub to_revoke: Vec<roster::Device>,
}

/// Everything that the site's people have set up, and can act on.
pub(crate) struct Operator {
    pub site: Rc<Site>,
    master: Master,
    /// The last is the present one.
    pub anchors: Vec<Rc<Anchor>>,
    pub anchor_backup: Records,
    pub desks: Vec<Desk>,
    pub devices: Vec<Enrolled>,
    /// Whether anything has happened for which the manual says to run `manager sync`.
    pub owes_sync: bool,
    /// Whether the anchor has moved since it was made or recovered.
    pub has_moved: bool,
    /// The ports that an anchor has ever listed.
    listed_ports: Vec<u16>,
    /// The tasks that set up each switch's bridges, and the clients. With none, switches get no bridges.
    pub bridge_setups: Option<Vec<TaskId>>,
    /// Makes names, ports and datapath IDs that nobody else has.
    counter: u16,
}

fn name(text: &str) -> Name {
    text.parse().expect("a valid name")
}

fn any_group() -> Name {
    name(GROUPS[usize::from(dice::one_in(4))])
}

fn any_groups(kind: Kind) -> Vec<Name> {
    let is_in_both = kind == Kind::Controller && dice::one_in(2);
    if is_in_both { GROUPS.map(name).into() } else { vec![any_group()] }
}

/// Gives an order to an anchor that does nothing else meanwhile.
fn apply_order(disk: &mut Records, order: Order, site: &Site) {
    let mut authority = Authority::load(disk.clone()).expect("a sound state");
    let plan = authority.plan_order(order, site.now()).expect("a sound order");
    apply(disk, authority.stage(plan).0);
}

impl Operator {
    pub(crate) fn create(site: Rc<Site>, has_second_manager: bool) -> Self {
        let listed_ports = ANCHOR_PORTS[..dice::pick(&[1, 2, 2, 3])].to_vec();
        let addresses = listed_ports.iter().copied().map(address).collect();
        let mut prg = dice::prg();
        let (mut master, first, records) =
            Master::create(name("m0"), addresses, Vec::new(), site.now(), &mut prg);
        let mut managers = vec![first];
        let mut disk = Records::new();
        apply(&mut disk, records);
        if has_second_manager {
            let second = master.add_manager(name("m1"), &mut prg).expect("a new name");
            apply_order(&mut disk, second.order.clone(), &site);
            managers.push(second);
        }
        let desks = managers.into_iter().map(|Credentials { state, recovery, .. }| {
            let machine = Machine::new(&site, &state.name);
            let backup = Directory { state, recovery_key: recovery };
            let host =
                ManagerHost { machine, disk: RefCell::new(backup.clone()), is_0_1_0: false.into() };
            Desk {
                host,
                backup,
                recovery: None,
                newest_serial: 0,
                promised: Vec::new(),
                to_revoke: Vec::new(),
            }
        });
        let mut operator = Self {
            desks: desks.collect(),
            anchors: vec![Anchor::start(&site, ANCHOR_PORTS[0], disk.clone())],
            anchor_backup: disk,
            site,
            master,
            devices: Vec::new(),
            owes_sync: false,
            has_moved: false,
            listed_ports,
            bridge_setups: Some(Vec::new()),
            counter: 100,
        };
        for group in GROUPS.iter().filter(|_| has_second_manager) {
            let shared = operator.command(0, "share a group", |manager| {
                manager.change_group(&name(group), |group| group.shared_with = vec![name("m1")])
            });
            let used = operator
                .command(1, "use a group", |manager| manager.use_group(&name(group), &name("m0")));
            shared.and(used).expect("nothing has gone wrong yet");
        }
        operator
    }

    pub(crate) fn anchor(&self) -> &Rc<Anchor> {
        self.anchors.last().expect("there is always one")
    }

    pub(crate) fn roster_of(&self, desk: usize) -> anchor_authority::Roster {
        self.desks[desk].host.disk.borrow().state.db.roster.clone()
    }

    /// A manager that has been given a recovery ID uses it before anything else.
    fn command<T>(
        &mut self,
        desk: usize,
        what: impl std::fmt::Display,
        command: impl FnOnce(&mut Manager<Process<'_>>) -> Result<T, ManagerError>,
    ) -> Result<T, ManagerError> {
        let anchor = address(self.anchor().port.get());
        let Desk { host, promised, recovery, .. } = &self.desks[desk];
        let opened = host.disk.borrow().state.recovery.as_ref().map(|last| last.id);
        if let Some(id) = recovery.filter(|&id| opened != Some(id)) {
            host.run("recover", anchor.clone(), |manager| manager.recover(id))?;
        }
        host.run(what, anchor, |manager| {
            let result = command(manager)?;
            let back = manager
                .roster()
                .devices
                .iter()
                .find(|one| promised.iter().any(|gone| gone.enrolment == one.enrolment));
            assert!(back.is_none(), "invariant 9: a manager forgot a revocation: {back:?}");
            Ok(result)
        })
    }

    fn dpids(&mut self) -> DpidSet {
        self.counter += 1;
        let first = u64::from(self.counter) << 8;
        DpidSet::new([(Dpid(first), Dpid(first + 127 + dice::below(3) as u64))]).expect("one range")
    }

    fn placed_anew(&mut self, role: Role) -> Role {
        self.counter += 1;
        match role {
            Role::Controller { groups, priority, .. } => {
                Role::Controller { groups, priority, address: address(self.counter) }
            }
            switch => switch,
        }
    }

    pub(crate) fn enrol(&mut self, desk: usize, kinds: &[Kind]) {
        let batch = self.new_devices(kinds);
        let _ = self.issue(desk, &batch, seconds(dice::pick(&[5, 3600, 3600, 3600])));
    }

    /// Enrols a switch and a controller in one group, and returns them in that order.
    pub(crate) fn enrol_pair(&mut self) -> [Rc<Host>; 2] {
        let mut batch = self.new_devices(&[Kind::Switch, Kind::Controller]);
        for Enrolment { role, .. } in &mut batch {
            match role {
                Role::Switch { group, .. } => *group = name(GROUPS[0]),
                Role::Controller { groups, .. } => *groups = vec![name(GROUPS[0])],
            }
        }
        self.issue(0, &batch, seconds(3600)).expect("nothing has gone wrong yet");
        [2, 1].map(|from_end| self.devices[self.devices.len() - from_end].host.clone())
    }

    fn new_devices(&mut self, kinds: &[Kind]) -> Vec<Enrolment> {
        let mut batch = Vec::new();
        for &kind in kinds {
            let dpids = self.dpids();
            let groups = any_groups(kind);
            let role = match kind {
                Kind::Switch => Role::Switch { group: any_group(), dpids },
                Kind::Controller => {
                    Role::Controller { groups, address: address(self.counter), priority: 100 }
                }
            };
            batch.push(Enrolment {
                name: name(&format!("{kind}{}", self.counter)),
                role,
                replace: false,
            });
        }
        batch
    }

    /// The new token goes to a new machine, and the old one runs on.
    pub(crate) fn reissue(&mut self, desk: usize, old: roster::Device) -> Result<(), ManagerError> {
        let role = self.placed_anew(old.role);
        self.issue(desk, &[Enrolment { name: old.name, role, replace: true }], seconds(3600))
    }

    fn issue(
        &mut self,
        desk: usize,
        batch: &[Enrolment],
        valid_for: Duration,
    ) -> Result<(), ManagerError> {
        let token_good_until = now() + valid_for;
        let (issued, roster) =
            self.command(desk, format_args!("enrol {}", batch[0].name), |manager| {
                let issued = manager.enrol(batch, valid_for, Ok::<_, ManagerError>)?;
                Ok((issued, manager.roster().clone()))
            })?;
        for issued in issued {
            let enrolment = roster.device(&issued.name).expect("it was just enrolled").enrolment;
            note("enrolled", format_args!("{} as {enrolment}", issued.name));
            let machine = Machine::new(&self.site, &issued.name);
            let host = Host::start(machine, enrolment, issued.token);
            if let Some(setups) = &mut self.bridge_setups
                && host.token.kind == Kind::Switch
            {
                setups.push(spawn(bridge::set_up(host.clone())));
            }
            if let Some(setups) = self.bridge_setups.as_mut().filter(|_| self.site.has_services) {
                setups.push(spawn(Client::run(host.clone())));
            }
            self.devices.push(Enrolled { host, backup: None, token_good_until });
        }
        Ok(())
    }

    pub(crate) fn revoke(&mut self, desk: usize, device: &roster::Device) {
        let names = std::slice::from_ref(&device.name);
        match self
            .command(desk, format_args!("revoke {}", device.name), |manager| manager.revoke(names))
        {
            Ok(_) => note("revoked", &device.name),
            Err(ManagerError::RevocationPending { .. }) => {
                self.desks[desk].promised.push(device.clone());
                self.owes_sync = true;
            }
            Err(_) => self.desks[desk].to_revoke.push(device.clone()),
        }
    }

    pub(crate) fn change_device(&mut self, desk: usize, device: &roster::Device) {
        let change = match device.role.kind() {
            Kind::Switch if dice::one_in(2) => {
                RoleChange { dpids: Some(self.dpids()), ..RoleChange::default() }
            }
            Kind::Controller if dice::one_in(2) => {
                note("controller moved", &device.name);
                self.counter += 1;
                RoleChange { address: Some(address(self.counter)), ..RoleChange::default() }
            }
            kind => RoleChange { groups: any_groups(kind), ..RoleChange::default() },
        };
        let _ = self.command(desk, format_args!("set {} to {change:?}", device.name), |manager| {
            manager.change_device(&device.name, change.clone())
        });
    }

    /// Takes a device out of its first group, and puts it in the other.
    pub(crate) fn regroup(&mut self, desk: usize, device: &roster::Device) {
        let other = GROUPS[usize::from(device.role.groups()[0] == name(GROUPS[0]))];
        let change = RoleChange { groups: vec![name(other)], ..RoleChange::default() };
        let _ = self.command(desk, format_args!("move {} to {other}", device.name), |manager| {
            manager.change_device(&device.name, change)
        });
    }

    pub(crate) fn change_policy(&mut self, has_short_lease: bool) {
        // A renewal takes seven round trips, and must fit half a lease with room to spare.
        let short_lease = 30 + (40 * self.site.longest_round_trip).as_secs() as u32;
        // Release 0.1.0 drops `exchange` from its terms, which its stand-in here does not.
        let is_mixed = self.site.release_0_1_0_odds.get() > 0;
        let other_exchange = if is_mixed { Exchange::Auto } else { Exchange::None };
        let policy = Policy {
            protection: dice::pick(&[Protection::Encrypt, Protection::Authenticate]),
            rekey: dice::pick(&[Rekey::Message, Rekey::Burst, Rekey::Seconds(2), Rekey::Session]),
            generator: dice::pick(&[Generator::Salsa20, Generator::Sha512]),
            lease_seconds: if has_short_lease { short_lease } else { dice::pick(&[3600, 86_400]) },
            strict: dice::one_in(2),
            rate_limit: dice::one_in(4).then_some(200),
            exchange: dice::pick(&[Exchange::Auto, other_exchange]),
        };
        let group = any_group();
        let _ = self.command(0, format_args!("set {group} to {policy:?}"), |manager| {
            manager.change_group(&group, |group| group.policy = policy)
        });
    }

    pub(crate) fn change_services(&mut self) {
        let (group, allowed) = (any_group(), services::any_allowed());
        let _ = self.command(0, format_args!("allow {allowed} in {group}"), |manager| {
            manager.change_group(&group, |group| group.services = allowed.clone())
        });
    }

    /// Puts a manager back to 0.1.0 by the manual's steps, or upgrades it again.
    pub(crate) fn change_release(&mut self, desk: usize) {
        if !self.desks[desk].host.is_0_1_0.take()
            && self.command(desk, "sync --whole", |manager| manager.store_whole()).is_ok()
        {
            note("manager rolled back", &self.desks[desk].host.machine.name);
            self.desks[desk].host.is_0_1_0.set(true);
        }
        self.owes_sync = true;
    }

    pub(crate) fn sync(&mut self, desk: usize, force: bool) -> Result<(), ManagerError> {
        self.command(desk, "sync", |manager| manager.sync(force).map(drop))
    }

    pub(crate) fn restore_anchor(&mut self) {
        note("anchor restored", "");
        self.lose(|operator| {
            operator.anchor().machine.crash();
            operator.anchor().disk.replace(operator.anchor_backup.clone());
            operator.void_tokens();
        });
        // The backup may be from before the anchor came to be where it is.
        self.change_addresses(vec![self.anchor().port.get()], Vec::new());
    }

    /// `anchor address add` and `remove`, with the anchor stopped meanwhile.
    fn change_addresses(&mut self, add: Vec<u16>, remove: Vec<u16>) {
        let anchor = self.anchor().clone();
        let listed = anchor.listed_ports();
        let add: Vec<_> = add.into_iter().filter(|port| !listed.contains(port)).collect();
        let remove = remove.into_iter().filter(|port| listed.contains(port));
        let remove: Vec<_> = remove.map(address).collect();
        if add.is_empty() && remove.is_empty() {
            return;
        }
        self.listed_ports.extend(&add);
        anchor.machine.crash();
        let order = Order::Addresses { add: add.into_iter().map(address).collect(), remove };
        apply_order(&mut anchor.disk.borrow_mut(), order, &self.site);
    }

    pub(crate) fn add_spare_address(&mut self) {
        let port = dice::pick(&ANCHOR_PORTS);
        note("spare address added", port);
        self.change_addresses(vec![self.anchor().port.get(), port], Vec::new());
    }

    /// Lists another address, gives the devices a while to hear of it, and moves there.
    pub(crate) fn move_anchor(&mut self) {
        let old = self.anchor().port.get();
        let others: Vec<_> = ANCHOR_PORTS.into_iter().filter(|&port| port != old).collect();
        let new = dice::pick(&others);
        self.change_addresses(vec![old, new], Vec::new());
        block_on(sleep(dice::up_to(seconds(20))));
        note("anchor moved", format_args!("from {old} to {new}"));
        self.clear_port(new);
        self.site.network.renumber(self.anchor().machine.id);
        self.anchor().machine.crash();
        self.anchor().port.set(new);
        self.change_addresses(Vec::new(), Vec::from_iter(dice::one_in(2).then_some(old)));
        self.has_moved = true;
    }

    fn clear_port(&self, port: u16) {
        for displaced in self.anchors.iter().filter(|anchor| anchor.port.get() == port) {
            displaced.machine.stop_for_good();
        }
    }

    pub(crate) fn restore_manager(&mut self, desk: usize) {
        note("manager restored", &self.desks[desk].host.machine.name);
        self.lose(|operator| {
            let Desk { host, backup, promised, to_revoke, .. } = &mut operator.desks[desk];
            host.disk.replace(backup.clone());
            to_revoke.append(promised);
        });
    }

    /// The first manager loses its directory, and gets new keys. Older backups are retired.
    pub(crate) fn reset_manager(&mut self) {
        note("manager reset", "");
        let reset = self.master.reset_manager(&name("m0"), &mut dice::prg());
        let Credentials { state, recovery, order } = reset.expect("a known manager");
        let anchor = self.anchor().clone();
        // The new directory cannot tell a recovered anchor where it was found.
        self.change_addresses(vec![anchor.port.get()], Vec::new());
        anchor.machine.crash();
        apply_order(&mut anchor.disk.borrow_mut(), order, &self.site);
        self.anchor_backup = anchor.disk.borrow().clone();
        self.desks[0].backup = Directory { state, recovery_key: recovery };
        self.desks[0].recovery = None;
        self.restore_manager(0);
    }

    /// Recovers at an address that has been listed at some time, with or without `--address`.
    pub(crate) fn recover(&mut self) {
        let port = dice::pick(&self.listed_ports);
        let given = dice::pick(&[vec![], vec![port], vec![port, port % 4 + 1]]);
        self.listed_ports.extend(&given);
        self.has_moved = false;
        if given.is_empty() && !self.master.addresses.contains(&address(port)) {
            note("recovered at an address that the master key lacks", port);
        }
        let is_beside = port != self.anchor().port.get();
        note(
            if is_beside { "recovered beside the old anchor" } else { "recovered in place" },
            port,
        );
        self.lose(|operator| {
            operator.clear_port(port);
            let recovered = operator.master.recover(
                given.into_iter().map(address).collect(),
                0,
                Vec::new(),
                operator.site.now(),
                &mut dice::prg(),
            );
            let (id, records) = recovered.expect("generations remain");
            operator.anchor_backup.clear();
            apply(&mut operator.anchor_backup, records);
            operator.site.oracle.borrow_mut().generation += 1;
            operator.anchors.push(Anchor::start(
                &operator.site,
                port,
                operator.anchor_backup.clone(),
            ));
            operator.desks.iter_mut().for_each(|desk| desk.recovery = Some(id));
            operator.void_tokens();
        });
    }

    pub(crate) fn void_tokens(&mut self) {
        for enrolled in &mut self.devices {
            enrolled.token_good_until = enrolled.token_good_until.min(now());
        }
    }

    /// Notes whether `loss` takes the last copy of some manager's newest roster.
    fn lose(&mut self, loss: impl FnOnce(&mut Self)) {
        let before = self.anchor().rules();
        loss(self);
        let after = self.anchor().rules();
        for Desk { host, newest_serial, .. } in &mut self.desks {
            let name = &host.machine.name;
            *newest_serial = before.serial(name).max(*newest_serial);
            let left = after.serial(name).max(host.disk.borrow().state.db.roster.serial);
            let lost = &mut self.site.oracle.borrow_mut().roster_lost;
            if left < *newest_serial && !std::mem::replace(lost, true) {
                note("both copies of a roster lost", name);
            }
        }
        self.owes_sync = true;
    }
}
