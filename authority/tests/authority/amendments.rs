//! An amendment does what the whole roster would, and no release reads a roster without it.

use anchor_authority::amendment::{Amendment, Chained, Proposal};
use anchor_authority::limits::{MAX_AMENDED, MAX_DEVICES_IN_FIRST_FORMAT};
use anchor_authority::manager_link::{Reply, Request};
use anchor_authority::records::{LoadError, META, Meta};
use anchor_authority::report::DeviceState;
use anchor_authority::{Authority, Conflict, Group, Order, OrderError, Response, Roster};
use anchor_crypto::Ratchet;
use anchor_protocol::codec::decode;
use anchor_protocol::recovery::CopyKey;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::{EnrolmentId, Features, Handle};

use crate::site::{Site, manager_link, parsed};

fn rejected(conflict: Conflict) -> Result<(), String> {
    Err(conflict.to_string())
}

impl Site {
    fn amendable() -> Self {
        let mut site = Self::new(&[("c1", "a"), ("s1", "a"), ("s2", "a"), ("c3", "b")]);
        site.authority.amend_from(0);
        site
    }

    fn below(&mut self, bound: usize) -> usize {
        usize::from(u16::from_be_bytes(self.prg.bytes())) % bound
    }

    fn new_device(&mut self, name: &str, role: Role) -> Device {
        let (enrolment, handle) =
            (EnrolmentId::random(&mut self.prg), Handle::random(&mut self.prg));
        Device { name: parsed(name), enrolment, handle, role }
    }

    fn new_switch(&mut self, dpid: usize) -> Device {
        let role = Role::Switch { group: parsed("a"), dpids: parsed(&format!("{dpid:#x}")) };
        self.new_device(&format!("s{dpid}"), role)
    }

    fn proposal(&mut self, enrolled: Vec<Device>, revoked: Vec<Device>) -> Proposal {
        let amendment = Amendment { serial: self.roster.serial + 1, enrolled, revoked };
        let follows = self.head().chain.unwrap_or_default();
        let key = CopyKey::at(&Ratchet::new(&self.prg.key()), 0).unwrap();
        let sealed = key.seal_amendment(&amendment, &follows, &mut self.prg);
        Proposal {
            chained: Chained { follows, amendment, sealed },
            deposits: Vec::new(),
            author: None,
        }
    }

    fn amend(&mut self, enrolled: Vec<Device>, revoked: Vec<Device>) -> Result<(), String> {
        let proposal = self.proposal(enrolled, revoked);
        let amendment = proposal.chained.amendment.clone();
        self.verdict("main", Request::Amend(proposal))?;
        amendment.apply_to(&mut self.roster);
        Ok(())
    }

    fn add_switch(&mut self, dpid: usize) -> Result<(), String> {
        let switch = self.new_switch(dpid);
        self.amend(vec![switch], Vec::new())
    }

    fn format(&self) -> u32 {
        decode::<Meta>(&self.records[META]).unwrap().format
    }

    fn order_format(&mut self, format: u32) -> Result<(), OrderError> {
        let plan = self.authority.plan_order(Order::Format(format), self.now)?;
        self.store(plan);
        Ok(())
    }

    fn is_revoked(&self, name: &str) -> bool {
        let devices = self.authority.status(self.now).devices;
        devices.iter().any(|it| it.name.as_str() == name && it.state == DeviceState::Revoked)
    }
}

#[test]
fn invariant_3_an_amendment_gets_the_verdict_of_the_whole_roster() {
    let mut site = Site::amendable();
    let foreign = Device { name: parsed("D7"), ..site.new_switch(40) };
    let groups = vec![Group::new(parsed("lab"))];
    let lab = Roster { serial: 1, devices: vec![foreign], groups, ..Roster::default() };
    site.submit_as("lab", lab, Vec::new());
    let mut verdicts = std::collections::BTreeSet::new();
    for round in 0..1500 {
        if round % 80 == 0 {
            site.submit();
        }
        let name = format!("{}{}", ["d", "D"][site.below(2)], site.below(300));
        let first = site.below(120);
        let dpids = parsed(&format!("{first:#x}..{:#x}", first + 1 + site.below(4)));
        let group = parsed(["a", "a", "a", "lab"][site.below(4)]);
        let role = match site.below(2) {
            0 => Role::Switch { group, dpids },
            _ => Role::Controller { groups: vec![group], address: parsed("c:1"), priority: 1 },
        };
        let mut new = site.new_device(&name, role);
        let at = site.below(site.roster.devices.len());
        let old = site.roster.devices[at].clone();
        let mut revoked = Vec::new();
        match site.below(12) {
            // Under a free name, since of two faults either may be told.
            0 => new = Device { name: parsed("twin"), handle: old.handle, ..new },
            1 => new = Device { name: parsed("twin"), enrolment: old.enrolment, ..new },
            2 => {
                new = Device { name: old.name.clone(), role: old.role.clone(), ..new };
                revoked.push(old);
            }
            3 => site.amend(Vec::new(), vec![old]).unwrap(),
            _ => {}
        }
        let mut whole = site.roster.clone();
        let amendment = Amendment { serial: 0, enrolled: vec![new], revoked };
        amendment.apply_to(&mut whole);
        let expected = site.verdict("main", Request::Check(whole));
        let verdict = site.amend(amendment.enrolled, amendment.revoked);
        let kind = |verdict: &Result<(), String>| {
            verdict.clone().map_err(|why| why.split(' ').take(2).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(kind(&verdict), kind(&expected), "round {round}");
        verdicts.insert(kind(&verdict));
    }
    assert_eq!(verdicts.len(), 5, "some conflict never arose: {verdicts:?}");

    let before = site.head();
    site.restart();
    site.authority.amend_from(0);
    let after = site.head();
    assert_eq!([before.digest, after.digest], [site.roster.digest(); 2]);
    assert_eq!(before.chain, after.chain);
}

#[test]
fn invariant_9_an_amendment_prompts_and_names_the_holders_of_a_revoked_device() {
    let mut site = Site::amendable();
    let [c1, s1, _, _] = ["c1", "s1", "s2", "c3"].map(|name| site.link(name));
    site.add_switch(9).unwrap();
    assert!(site.authority.take_prompted().is_empty());
    site.amend(Vec::new(), vec![site.device("s1").clone()]).unwrap();
    assert_eq!(site.authority.take_prompted(), [c1.enrolment, s1.enrolment].into());
    assert_eq!(site.unacknowledged("s1"), "c1 s1");
}

#[test]
fn invariant_9_an_amendment_out_of_place_is_refused_but_revokes_its_managers_own_devices() {
    let mut site = Site::amendable();
    let mut proposal = site.proposal(Vec::new(), vec![site.device("s1").clone()]);
    proposal.chained.follows[0] ^= 1;
    assert_eq!(
        site.verdict("lab", Request::Amend(proposal.clone())),
        rejected(Conflict::NoAmendment)
    );
    assert!(!site.is_revoked("s1"));
    assert_eq!(site.verdict("main", Request::Amend(proposal)), rejected(Conflict::NoAmendment));
    assert!(site.is_revoked("s1"));

    let twice = vec![site.device("s1").clone(); 2];
    assert_eq!(site.amend(Vec::new(), twice), rejected(Conflict::NoAmendment));
    site.amend(Vec::new(), vec![site.device("s1").clone()]).unwrap();
    site.restart();
    assert!(site.is_revoked("s1"));
}

#[test]
fn invariant_9_an_amendment_revokes_a_device_that_has_changed_meanwhile() {
    let mut site = Site::amendable();
    let outdated = Device { role: site.new_switch(77).role, ..site.device("s1").clone() };
    assert_eq!(site.amend(Vec::new(), vec![outdated]), rejected(Conflict::NoAmendment));
    assert!(site.is_revoked("s1"));
}

#[test]
fn invariant_12_a_chain_is_bounded_and_a_whole_roster_replaces_it() {
    let mut site = Site::amendable();
    (0..MAX_AMENDED).for_each(|at| site.add_switch(100 + at).unwrap());
    assert_eq!(site.add_switch(9), rejected(Conflict::NoAmendment));
    site.submit();
    assert!(!site.records.keys().any(|name| name.starts_with("amendment/")));
    site.add_switch(9).unwrap();
}

#[test]
fn a_state_that_lacks_an_amendment_is_damaged() {
    let mut site = Site::amendable();
    (7..10).for_each(|dpid| site.add_switch(dpid).unwrap());
    for lost in ["amendment/main/0000", "amendment/main/0001"] {
        let mut records = site.records.clone();
        records.remove(lost).unwrap();
        assert!(matches!(Authority::load(records), Err(LoadError::Damaged { .. })), "{lost}");
    }
}

#[test]
fn release_0_1_0_is_refused_for_just_as_long_as_there_are_amendments() {
    let mut site = Site::amendable();
    let mut old = manager_link("main", Features::NONE);
    assert_eq!(site.format(), 1);
    site.add_switch(9).unwrap();
    site.submit_as("lab", Roster { serial: 1, ..Roster::default() }, Vec::new());
    assert_eq!(site.format(), 2);
    assert!(matches!(site.request_on(&mut old, Request::Copy), Reply::Rejected(_)));
    let Response::Reply(opening) = site.authority.opening(&old) else { unreachable!() };
    let Reply::Head(head) = opening() else { panic!("the link opens with no head") };
    assert_eq!((head.digest, head.chain), (site.roster.digest(), None));
    site.submit();
    assert_eq!(site.format(), 1);
    assert!(matches!(site.request_on(&mut old, Request::Copy), Reply::Copy(Some(_))));
}

#[test]
fn replicas_outgrow_the_first_format_only_by_order() {
    let mut site = Site::amendable();
    assert!(matches!(site.order_format(2), Err(OrderError::NoReplicas)));
    site.authority.share_with_replicas();
    let devices = (0..=MAX_DEVICES_IN_FIRST_FORMAT).map(|dpid| site.new_switch(dpid)).collect();
    let huge = Roster { devices, ..Roster::default() };
    assert_eq!(site.verdict("main", Request::Check(huge.clone())), rejected(Conflict::FirstFormat));
    assert_eq!(site.add_switch(9), rejected(Conflict::NoAmendment));
    assert_eq!(site.format(), 1);

    site.order_format(2).unwrap();
    site.verdict("main", Request::Check(huge)).unwrap();
    site.add_switch(9).unwrap();
    assert!(matches!(site.order_format(1), Err(OrderError::Outgrown(_))));
    site.submit();
    assert_eq!(site.format(), 2);
    site.order_format(1).unwrap();
    assert_eq!(site.format(), 1);
}
