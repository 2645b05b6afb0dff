//! Whom `revoke` names.

use anchor_authority::limits::MAX_FORMER_GROUPS;
use anchor_protocol::device_link::{Answer, Question, ToDevice};

use crate::site::Site;

const DEVICES: &[(&str, &str)] = &[("c0", "a"), ("c1", "b"), ("s1", "a"), ("s2", "b")];

/// Every device has linked and acknowledged once, and then says nothing.
fn frozen() -> Site {
    let mut site = Site::new(DEVICES);
    DEVICES.iter().for_each(|(name, _)| drop(site.link(name)));
    site
}

#[test]
fn invariant_9_a_controller_of_another_group_is_not_named() {
    assert_eq!(frozen().revoke("s1"), "c0 s1");
}

#[test]
fn invariant_9_a_former_peer_is_named_until_it_has_heard_whichever_end_moved() {
    for (mover, expected) in [("s1", "c0 c1 s1"), ("c0", "c0 s1")] {
        let mut site = frozen();
        site.move_to(mover, "b");
        assert_eq!(site.revoke("s1"), expected);
    }
    let mut site = frozen();
    site.move_to("s1", "b");
    site.link("c0");
    assert_eq!(site.revoke("s1"), "c1 s1");
}

#[test]
fn invariant_9_the_revoked_devices_own_word_clears_no_honest_peer() {
    let mut site = frozen();
    site.move_to("s1", "b");
    site.revoke("s1");
    site.link("s1");
    assert_eq!(site.unacknowledged("s1"), "c0 c1");
}

#[test]
fn invariant_9_a_restart_or_a_long_history_forgets_nobody() {
    let mut site = frozen();
    site.move_to("s1", "b");
    site.restart();
    assert_eq!(site.revoke("s1"), "c0 c1 s1");

    let mut site = frozen();
    for group in 0..2 * MAX_FORMER_GROUPS {
        site.move_to("s1", &format!("g{group}"));
    }
    assert_eq!(site.revoke("s1"), "c0 c1 s1");
}

#[test]
fn invariant_9_a_peer_revoked_earlier_is_named_until_either_end_has_heard() {
    let mut site = frozen();
    site.revoke("c0");
    assert_eq!(site.revoke("s1"), "c0 s1");

    let mut site = frozen();
    site.revoke("c0");
    site.link("s1");
    assert_eq!(site.revoke("s1"), "s1");
}

#[test]
fn invariant_9_an_acknowledgement_still_counts_after_later_changes() {
    let mut site = frozen();
    site.revoke("s1");
    site.link("c0");
    site.move_to("s2", "a");
    assert_eq!(site.unacknowledged("s1"), "s1");
}

#[test]
fn invariant_9_a_recheck_by_an_anchor_that_is_behind_says_nothing_of_groups() {
    let mut site = frozen();
    site.move_to("s1", "b");
    let backup = site.records.clone();
    site.submit();
    let link = site.link("s2");
    let ToDevice::Update(update) = site.authority.update(&link) else { panic!() };
    site.stamp = Some(update.stamp);
    site.records = backup;
    site.restart();

    let link = site.try_link("c0", Default::default()).unwrap();
    assert!(matches!(site.ask(&link, Question::Recheck(Vec::new())), Answer::Revocations(_)));
    site.acknowledge(&link);
    assert_eq!(site.revoke("s1"), "c0 c1 s1");
}
