//! What reaches the store, and when.

use anchor_authority::manager_link::{Reply, Request};
use anchor_authority::records::{META, Meta, SECRET_PREFIX};
use anchor_authority::{Order, Plan, Roster};
use anchor_protocol::codec::decode;
use anchor_protocol::roster::Device;
use anchor_protocol::{EnrolmentId, Features, Handle, NetworkId, Refusal};

use crate::site::{Site, manager_link, parsed};

fn write_behind(site: &mut Site) {
    let (_, write) = site.authority.stage(Plan::default());
    site.authority.stored(write, site.now);
    assert!(!site.authority.has_unsaved());
}

#[test]
fn invariant_5_a_key_that_moved_on_asks_for_a_write_even_with_no_event_to_log() {
    let mut site = Site::new(&[("s1", "a")]);
    // The first link completes the join, which is logged.
    site.link("s1");
    write_behind(&mut site);
    site.link("s1");
    assert!(site.authority.has_unsaved());
    write_behind(&mut site);
}

#[test]
fn invariant_5_keys_that_are_submitted_again_never_replace_one_that_moved_on() {
    let mut site = Site::new(&[("s1", "a")]);
    site.link("s1");
    site.submit();
    let key_records = |site: &Site| {
        let keys = site.records.iter().filter(|(name, _)| name.starts_with(SECRET_PREFIX));
        keys.map(|(_, record)| record.to_vec()).collect::<Vec<_>>()
    };
    let moved_on = key_records(&site);
    assert_ne!(moved_on, key_records(&Site::new(&[("s1", "a")])));
    site.submit();
    assert_eq!(key_records(&site), moved_on);
}

#[test]
fn invariant_10_a_manager_cannot_give_a_key_to_another_managers_device() {
    let mut site = Site::new(&[("c0", "a")]);
    // A device has no key between a recovery and its own manager's return.
    let keyless = Device {
        name: parsed("c1"),
        enrolment: EnrolmentId::random(&mut site.prg),
        handle: Handle::random(&mut site.prg),
        role: site.device("c0").role.clone(),
    };
    site.roster.devices.push(keyless.clone());
    site.submit();

    let mut lab = manager_link("lab", Features::ALL);
    site.request_on(&mut lab, Request::Keys(vec![keyless.handle]));
    site.submit_on(&mut lab, Roster { serial: 1, ..Roster::default() }, Vec::new());
    assert_eq!(site.head().keyless, [keyless.enrolment]);
}

#[test]
fn invariant_12_a_removal_shuts_the_key_out_ahead_of_its_own_waiting_change() {
    let mut site = Site::new(&[("s1", "a")]);
    let Meta { network, .. } = decode(&site.records[META]).unwrap();
    let removal = |network| Order::RemoveManager { network, name: parsed("main") };
    site.authority.withdraw_in_memory(&removal(NetworkId([0; 16])));
    assert_eq!(site.authority.problems(), [""; 0]);
    let change = site.propose();
    site.authority.withdraw_in_memory(&removal(network));
    assert!(site.authority.problems()[0].contains("removal of manager main is not stored"));
    let change = change.prepare(&site.authority.rosters(&parsed("main")), site.now);
    let refusal = site.authority.plan_change(change, site.now).err();
    assert!(matches!(refusal, Some(Reply::Refused(Refusal::UnknownIdentity))));
}

#[test]
fn invariant_9_a_revocation_ahead_of_its_write_is_acknowledged_again_with_the_new_stamp() {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a")]);
    let links = ["c0", "s1"].map(|name| site.link(name));
    site.authority.revoke_in_memory(&[links[1].enrolment]);
    site.authority.take_prompted();
    links.iter().for_each(|link| site.acknowledge(link));
    assert_eq!(site.revoke("s1"), "c0 s1");
    assert_eq!(site.authority.take_prompted().len(), 2);
}
