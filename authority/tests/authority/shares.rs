//! No key takes more than its share.

use std::time::Duration;

use anchor_authority::limits::LINKS_PER_MANAGER;
use anchor_authority::timing::{BURST, MAX_CHARGE};
use anchor_authority::{Roster, Schedule};
use anchor_crypto::Label;
use anchor_protocol::codec::Sealed;
use anchor_protocol::device_link::Question;
use anchor_protocol::recovery::{PostedParcel, RecoveryParcel};
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Handle, Nonce, Refusal, Slot};

use crate::site::{MAIN, Site};

const MILLISECOND: Duration = Duration::from_millis(1);

/// The seconds of work that `key` gets in 100 s, if it takes every turn.
fn work_granted(site: &mut Site, key: Handle) -> u64 {
    let end = site.now.moment + Duration::from_secs(100);
    let mut work = Duration::ZERO;
    while site.now.moment < end {
        if !matches!(site.authority.schedule(key, site.now.moment), Schedule::After(_)) {
            site.authority.charge(key, 5 * MILLISECOND, site.now.moment);
            work += 5 * MILLISECOND;
        }
        site.wait(5 * MILLISECOND);
    }
    work.as_secs()
}

#[test]
fn invariant_12_each_kind_of_key_gets_its_share_and_a_revoked_one_the_least() {
    let mut site = Site::new(&[("c0", "a"), ("c1", "a"), ("s1", "a")]);
    site.revoke("c1");
    let [c0, c1, s1] = ["c0", "c1", "s1"].map(|name| site.device(name).handle);
    assert_eq!([MAIN, c0, s1, c1].map(|key| work_granted(&mut site, key)), [40, 40, 5, 1]);
}

#[test]
fn invariant_12_a_busy_device_goes_after_a_busy_manager_and_an_idle_device() {
    let mut site = Site::new(&[("c0", "a"), ("c1", "a")]);
    let [busy, idle] = ["c0", "c1"].map(|name| site.device(name).handle);
    for (key, work) in [(MAIN, 100), (busy, 100), (idle, 1)] {
        site.authority.charge(key, work * MILLISECOND, site.now.moment);
    }
    let schedules = [MAIN, idle, busy].map(|key| site.authority.schedule(key, site.now.moment));
    assert_eq!(schedules, [Schedule::Now, Schedule::Now, Schedule::Last]);
}

#[test]
fn invariant_12_a_new_link_inherits_the_debt_which_always_runs_out() {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a")]);
    let links = std::iter::from_fn(|| site.try_link("c0", Duration::ZERO).ok()).take(1000).count();
    assert_eq!(links, 21);
    assert_eq!(site.try_link("c0", Duration::ZERO).err(), Some(Refusal::Overloaded));
    site.wait(BURST);
    site.link("c0");

    let link = site.link("s1");
    site.authority.charge(link.handle, Duration::from_secs(3600), site.now.moment);
    site.authority.unlink(&link);
    site.wait(BURST);
    assert_eq!(site.try_link("s1", Duration::ZERO).err(), Some(Refusal::Overloaded));
    site.wait(MAX_CHARGE);
    site.link("s1");
}

#[test]
fn invariant_12_work_that_a_key_causes_elsewhere_is_charged_to_it() {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a")]);
    let is_held_back = |site: &Site, key| {
        matches!(site.authority.schedule(key, site.now.moment), Schedule::After(_))
    };
    let switch = site.link("s1");
    for referrals in 0..=100 {
        // One for each controller of the largest group is honest.
        assert!(referrals > 64 || !is_held_back(&site, switch.handle));
        site.ask(&switch, Question::Controllers(Nonce([0; 32])));
    }
    assert!(is_held_back(&site, switch.handle));

    let sealed =
        Sealed::new(&site.prg.key(), Label::RecoveryParcel, &[], &"x".repeat(8000), &mut site.prg);
    let post = |_| PostedParcel {
        enrolment: switch.enrolment,
        slot: Slot::random(&mut site.prg),
        parcel: sealed.clone(),
    };
    let parcels = (0..6000).map(post).collect();
    assert!(!is_held_back(&site, MAIN));
    site.submit_as("main", Roster { serial: 9, ..site.roster.clone() }, parcels);
    assert!(is_held_back(&site, MAIN));
}

#[test]
fn invariant_12_a_managers_places_are_bounded_and_come_back() {
    let mut site = Site::new(&[]);
    (0..LINKS_PER_MANAGER).for_each(|_| site.authority.open_manager_link(MAIN).unwrap());
    site.wait(MAX_CHARGE);
    assert_eq!(site.authority.open_manager_link(MAIN), Err(Refusal::Overloaded));
    site.authority.close_manager_link(MAIN);
    assert_eq!(site.authority.open_manager_link(MAIN), Ok(()));
}

#[test]
fn invariant_6_another_managers_parcel_hides_no_slot_whoever_posts_first() {
    for order in [["lab", "main"], ["main", "lab"]] {
        let mut site = Site::new(&[]);
        let recovery = site.prg.key();
        let parcel = RecoveryParcel { next_recovery: site.prg.key(), relink: None };
        let mut posted = Vec::new();
        for manager in order {
            posted.push(parcel.seal(EnrolmentId::random(&mut site.prg), &recovery, &mut site.prg));
            let roster = Roster { serial: 9, ..Roster::default() };
            site.submit_as(manager, roster, posted.last().into_iter().cloned().collect());
        }
        let fetched: Vec<_> =
            (0..32).map(|_| site.authority.fetch(posted[0].slot, &mut site.prg)).collect();
        for wanted in &posted {
            let is_it =
                |step: &Step| matches!(step, Step::Parcel(Some(it)) if *it == wanted.parcel);
            assert!(fetched.iter().any(is_it));
        }
        let alerts: Vec<_> =
            site.authority.events_after(0).into_iter().filter(|it| it.alert).collect();
        assert!(matches!(&alerts[..], [alert] if alert.kind == "slot_conflict"));
        assert!(order.iter().all(|manager| alerts[0].detail.contains(manager)));
    }
}
