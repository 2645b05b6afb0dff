//! What reaches the store, and when.

use anchor_authority::Plan;
use anchor_authority::records::SECRET_PREFIX;
use anchor_crypto::Ratchet;
use anchor_protocol::manager_link::Submission;
use anchor_protocol::recovery::CopyKey;
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::roster::{Device, Roster};
use anchor_protocol::{EnrolmentId, Handle};

use crate::site::{Site, parsed};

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

    let roster = Roster { serial: 1, ..Roster::default() };
    let copy = CopyKey::at(&Ratchet::new(&site.prg.key()), 0).unwrap().seal(&roster, &mut site.prg);
    let submission = Submission {
        roster,
        copy,
        parcels: Vec::new(),
        deposits: Vec::new(),
        found_at: None,
        author: None,
    };
    let keys = [LinkKeys::issue(keyless.handle, &mut site.prg)];
    let plan = site.authority.plan_submission(&parsed("lab"), submission, &keys, site.now);
    let (_, write) = site.authority.stage(plan.unwrap());
    site.authority.stored(write, site.now);
    assert_eq!(site.authority.head(&parsed("main")).keyless, [keyless.enrolment]);
}
