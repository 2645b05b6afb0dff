//! Invariant 9, through backups, restores, reissues, lost files and outages in any order.
//!
//! The test follows what each place must know, without reading any file. Every `revoke` is an
//! *order*. The directory learns its own orders, a backup and the anchor learn the directory's, and
//! a restore or a link brings theirs back. An order binds until the operator enrols its name again,
//! from a directory that knows of the order.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use anchor_authority::records::Records;
use anchor_crypto::{Key, Prg};
use anchor_protocol::Name;

use super::site::{Route, Site, name};
use crate::state_files::parts_in;
use crate::{Environment, ManagerError, Result};

const NAMES: [&str; 3] = ["s1", "s2", "s3"];
const STEPS: usize = 40;

/// The numbers of the orders that one place knows.
type Known = BTreeSet<usize>;

struct Order {
    name: Name,
    is_lifted: bool,
}

struct Run {
    site: Site,
    dice: Prg,
    story: Vec<String>,
    orders: Vec<Order>,
    directory: Known,
    anchor: Known,
    backups: Vec<(PathBuf, Known)>,
    snapshots: Vec<(Records, Known)>,
    /// The names that the operator has not revoked since they were last enrolled. It is emptied when
    /// the anchor is lost, since an enrolment may then be lost too.
    wanted: BTreeSet<Name>,
    /// Set once a revocation has failed to arrive. It may turn up later, from a backup, and rightly
    /// end an enrolment that was made in ignorance of it.
    may_have_strays: bool,
    checks: usize,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_be_bytes());
        let mut run = Self {
            site: Site::new(seed % 2 == 1),
            dice: Prg::from_seed(&Key::from_bytes(&key)),
            story: vec![format!("ANCHOR_REVOCATION_SEEDS={seed}..{}", seed + 1)],
            orders: Vec::new(),
            directory: Known::new(),
            anchor: Known::new(),
            backups: Vec::new(),
            snapshots: Vec::new(),
            wanted: BTreeSet::new(),
            may_have_strays: false,
            checks: 0,
        };
        NAMES[..2].iter().for_each(|device| run.enrol(name(device), false));
        run.back_up();
        run
    }

    fn below(&mut self, bound: usize) -> usize {
        usize::from(u16::from_be_bytes(self.dice.bytes())) % bound
    }

    fn any_name(&mut self) -> Name {
        name(NAMES[self.below(NAMES.len())])
    }

    fn tell<T>(&mut self, what: impl std::fmt::Display, result: &Result<T>) {
        let outcome = result.as_ref().map_or_else(ToString::to_string, |_| "ok".into());
        self.story.push(format!("{what} ({:?}): {outcome}", self.site.path));
    }

    fn step(&mut self) {
        let device = self.any_name();
        match self.below(20) {
            0..=2 => self.enrol(device, false),
            3..=4 => self.enrol(device, true),
            5..=7 => self.revoke(&[device]),
            8 => {
                let other = self.any_name();
                self.revoke(&[device, other]);
            }
            9..=10 => self.back_up(),
            11 => self.restore(),
            12..=13 => {
                self.story.push("lose the directory".into());
                self.site.lose_directory();
                self.directory.clear();
                self.restore();
            }
            14 => self.damage_a_file(),
            15..=16 => {
                let path = [Route::Open, Route::Open, Route::Cut, Route::LosesAnswers];
                self.site.path = path[self.below(path.len())];
            }
            17 => self.lose_anchor(),
            _ => self.sync(),
        }
        self.check_directory();
    }

    fn enrol(&mut self, device: Name, replace: bool) {
        // A new group makes a large roster go whole, and so into a new part.
        let group = format!("g{}", self.below(4));
        let result = self.site.enrol(&device, &group, replace);
        self.tell(format_args!("enrol {device}, replacing: {replace}"), &result);
        let was_stored = matches!(result, Ok(()) | Err(ManagerError::Link(_)));
        if was_stored && !replace && self.site.admits(&device) {
            for &order in self.directory.union(&self.anchor) {
                self.orders[order].is_lifted |= self.orders[order].name == device;
            }
        }
        if result.is_ok() {
            self.wanted.insert(device);
            self.agree();
        }
    }

    fn revoke(&mut self, names: &[Name]) {
        let was_admitted: Vec<_> = names.iter().map(|name| self.site.admits(name)).collect();
        let result = self.site.revoke(names);
        self.tell(format_args!("revoke {names:?}"), &result);
        let is_pending = match result {
            Ok(_) => false,
            Err(ManagerError::RevocationPending { .. }) => true,
            // The directory knows none of the names, and keeps them all the same.
            Err(ManagerError::NoAnchor(_)) => true,
            Err(ManagerError::NoSuchDevice(_)) => return,
            Err(other) => panic!("a revocation was not kept: {other}\n{}", self.story.join("\n")),
        };
        self.may_have_strays |= is_pending;
        for (name, was_admitted) in names.iter().zip(was_admitted) {
            self.wanted.remove(name);
            assert!(is_pending || !self.site.admits(name), "{}", self.story.join("\n"));
            // Where the anchor confirms that the name is revoked already, nothing new is ordered.
            if is_pending || was_admitted {
                self.directory.insert(self.orders.len());
                self.orders.push(Order { name: name.clone(), is_lifted: false });
            }
        }
        if !is_pending {
            self.agree();
        }
    }

    fn sync(&mut self) {
        let result = self.site.sync();
        self.tell("sync", &result);
        if result.is_ok() {
            self.agree();
        }
    }

    fn back_up(&mut self) {
        let path = self.site.back_up(self.backups.len()).unwrap();
        self.story.push(format!("make backup {}", self.backups.len()));
        self.backups.push((path, self.directory.clone()));
    }

    fn restore(&mut self) {
        let number = self.below(self.backups.len());
        self.story.push(format!("restore backup {number}"));
        let (path, known) = &self.backups[number];
        self.site.restore(path).unwrap_or_else(|why| panic!("{why}\n{}", self.story.join("\n")));
        self.directory.extend(known);
    }

    /// The orders in the damaged file are lost. Which those are, only the files can say.
    fn damage_a_file(&mut self) {
        let location = self.site.location.clone();
        // Leaves everything in the parts but the records of names, which `manager.state` keeps.
        let is_in_parts = self.site.run(|it| it.env.save(&it.state)).is_ok();
        let mut files: Vec<_> = parts_in(&location.dir).collect();
        files.sort();
        let is_in_parts = is_in_parts && !files.is_empty();
        files.insert(0, location.state_path());
        let at = self.below(files.len());
        self.story.push(format!("damage {:?}", files[at].file_name().unwrap()));
        let revoked = location.read_state().unwrap().unwrap().db.roster.revoked;
        match self.below(2) {
            0 => fs::remove_file(&files[at]).unwrap(),
            _ => fs::write(&files[at], "noise").unwrap(),
        }
        if at == 0 {
            self.directory.clear();
        }
        self.restore();
        // The devices' part is the first of the two.
        if is_in_parts && at != 1 {
            let roster = location.read_state().unwrap().unwrap().db.roster;
            let is_kept = |old| roster.revoked.iter().any(|it| it.enrolment == old);
            assert!(revoked.iter().all(|it| is_kept(it.enrolment)), "{}", self.story.join("\n"));
        }
    }

    fn lose_anchor(&mut self) {
        match self.below(4) {
            0 | 1 => {
                self.story.push(format!("take the anchor's snapshot {}", self.snapshots.len()));
                return self.snapshots.push((self.site.anchor_snapshot(), self.anchor.clone()));
            }
            2 if !self.snapshots.is_empty() => {
                let number = self.below(self.snapshots.len());
                self.story.push(format!("restore the anchor's snapshot {number}"));
                let (records, known) = self.snapshots[number].clone();
                self.site.restore_anchor(records);
                self.anchor = known;
            }
            _ => {
                self.story.push("recover the anchor".into());
                self.site.replace_anchor();
                self.anchor.clear();
                self.snapshots.clear();
            }
        }
        self.wanted.clear();
        self.may_have_strays = true;
    }

    /// A command has ended well, so the anchor and the directory know all that either did.
    fn agree(&mut self) {
        self.directory.extend(&self.anchor);
        self.anchor.clone_from(&self.directory);
        for name in self.bound_names() {
            assert!(
                !self.site.admits(&name),
                "the anchor admits {name}\n{}",
                self.story.join("\n")
            );
        }
        for name in self.wanted.iter().filter(|_| !self.may_have_strays) {
            assert!(self.site.admits(name), "{name} is cut off\n{}", self.story.join("\n"));
        }
    }

    fn check_directory(&mut self) {
        let roster = self.site.location.read_state().unwrap().unwrap().db.roster;
        for name in self.bound_names() {
            self.checks += 1;
            assert!(roster.device(&name).is_none(), "{name} is back\n{}", self.story.join("\n"));
        }
    }

    fn bound_names(&self) -> Vec<Name> {
        let known = self.directory.iter().map(|&order| &self.orders[order]);
        known.filter(|order| !order.is_lifted).map(|order| order.name.clone()).collect()
    }
}

#[test]
fn invariant_9_a_revoked_name_stays_revoked_while_any_file_or_the_anchor_knows_of_it() {
    let seeds = std::env::var("ANCHOR_REVOCATION_SEEDS").unwrap_or("0..200".into());
    let (first, end) = seeds.split_once("..").expect("seeds are written as 0..200");
    let mut checks = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut run = Run::new(seed);
        (0..STEPS).for_each(|_| run.step());
        run.site.path = Route::Open;
        run.sync();
        checks += run.checks;
    }
    assert!(checks > 0, "no name was ever revoked");
}

/// What a release up to 0.2.0 leaves, in the directory and then at the anchor.
fn drop_records(site: &Site) {
    site.run(|manager| {
        manager.state.db.revoked_names = None;
        manager.store_whole()
    })
    .unwrap();
}

#[test]
fn a_name_that_was_brought_back_outlives_a_release_that_drops_the_records() {
    let (site, s1) = (Site::new(false), name("s1"));
    site.enrol(&s1, "default", false).unwrap();
    site.revoke(std::slice::from_ref(&s1)).unwrap();
    let backup = site.back_up(0).unwrap();
    site.enrol(&s1, "default", false).unwrap();
    drop_records(&site);
    site.restore(&backup).unwrap();
    site.sync().unwrap();
    assert!(site.admits(&s1));
}

#[test]
fn a_revocation_that_waited_in_a_backup_does_not_end_the_names_next_enrolment() {
    for is_large in [false, true] {
        let (mut site, s1) = (Site::new(is_large), name("s1"));
        site.enrol(&s1, "default", false).unwrap();
        site.path = Route::Cut;
        site.revoke(std::slice::from_ref(&s1)).unwrap_err();
        let backup = site.back_up(0).unwrap();
        site.path = Route::Open;
        site.enrol(&s1, "default", false).unwrap();
        site.lose_directory();
        site.restore(&backup).unwrap();
        site.sync().unwrap();
        assert!(site.admits(&s1));
    }
}

#[test]
fn a_part_of_another_managers_state_stops_a_restore() {
    let [ours, theirs] = [Site::new(true), Site::new(true)];
    for site in [&ours, &theirs] {
        site.enrol(&name("s1"), "default", false).unwrap();
    }
    fs::write(theirs.location.state_path(), "noise").unwrap();
    let refusal = theirs.restore(&ours.back_up(0).unwrap()).unwrap_err().to_string();
    assert!(refusal.contains("belongs to another manager"), "{refusal}");
}

#[test]
fn a_backup_with_a_waiting_revocation_can_be_replaced_after_a_release_that_drops_the_records() {
    let (mut site, s1) = (Site::new(false), name("s1"));
    site.enrol(&s1, "default", false).unwrap();
    site.path = Route::Cut;
    site.revoke(std::slice::from_ref(&s1)).unwrap_err();
    site.back_up(0).unwrap();
    site.path = Route::Open;
    site.enrol(&s1, "default", false).unwrap();
    drop_records(&site);
    site.restore(&site.back_up(0).unwrap()).unwrap();
    site.sync().unwrap();
    assert!(site.admits(&s1));
}
