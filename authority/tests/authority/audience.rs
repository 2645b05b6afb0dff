//! A change reaches at once the devices that it concerns, and the others only as a stamp.

use anchor_authority::DeviceLink;
use anchor_protocol::Features;
use anchor_protocol::device_link::{Heartbeat, Stamp, ToAnchor, ToDevice};

use crate::site::{Site, parsed};

const DEVICES: [(&str, &str); 5] =
    [("c1", "a"), ("s1", "a"), ("s2", "a"), ("c3", "b"), ("s3", "b")];

fn linked() -> (Site, [DeviceLink; 5]) {
    let mut site = Site::new(&DEVICES);
    site.features = Features::ALL;
    let links = DEVICES.map(|(name, _)| site.link(name));
    (site, links)
}

fn prompted(site: &mut Site) -> String {
    let prompted = site.authority.take_prompted();
    let names = DEVICES.map(|(name, _)| name).into_iter();
    let names = names.filter(|name| prompted.contains(&site.device(name).enrolment));
    names.collect::<Vec<_>>().join(" ")
}

fn heartbeat(site: &mut Site, link: &DeviceLink) -> Option<Stamp> {
    match site.tell(link, ToAnchor::Heartbeat(Heartbeat::default())) {
        Some(ToDevice::HeartbeatReply(reply)) => reply.stamp,
        other => panic!("a heartbeat got {other:?}"),
    }
}

#[test]
fn invariant_9_a_change_prompts_those_whom_it_concerns_and_only_those() {
    let after = |change: fn(&mut Site)| {
        let (mut site, _) = linked();
        change(&mut site);
        prompted(&mut site)
    };
    assert_eq!(after(Site::submit), "");
    assert_eq!(after(|site| drop(site.revoke("s1"))), "c1 s1");
    assert_eq!(after(|site| drop(site.revoke("c1"))), "c1 s1 s2");
    assert_eq!(after(|site| site.move_to("s1", "b")), "c1 s1 c3");
    let tighten = |site: &mut Site| {
        site.roster.groups[1].policy.strict = true;
        site.submit();
    };
    assert_eq!(after(tighten), "c3 s3");
    let forget = |site: &mut Site| {
        let kept = site.roster.devices.pop().unwrap();
        site.submit();
        site.roster.devices.push(kept);
    };
    assert_eq!(after(forget), "c3 s3");
}

#[test]
fn invariant_9_a_revocation_prompts_a_former_peer_that_has_not_acknowledged() {
    let (mut site, _) = linked();
    site.move_to("s1", "b");
    prompted(&mut site);
    site.revoke("s1");
    assert_eq!(prompted(&mut site), "c1 s1 c3");
}

#[test]
fn a_bystander_gets_the_new_stamp_once_with_its_next_heartbeat() {
    let (mut site, [.., s3]) = linked();
    let backup = site.records.clone();
    assert_eq!(heartbeat(&mut site, &s3), None);
    site.revoke("s1");
    site.stamp = heartbeat(&mut site, &s3);
    assert_eq!(heartbeat(&mut site, &s3), None);
    assert_eq!(prompted(&mut site), "c1 s1");

    site.records = backup;
    site.restart();
    site.link("s3");
    assert!(site.authority.is_behind());
    site.stamp = None;
    site.link("s2");
    site.submit();
    assert_eq!(prompted(&mut site), "s2 s3", "nobody had an update while it was behind");
}

#[test]
fn a_bystander_of_release_0_1_0_gets_an_update_after_its_next_heartbeat() {
    let (mut site, _) = linked();
    site.features = Features::NONE;
    let old = site.link("s3");
    site.roster.groups[0].shared_with.push(parsed("lab"));
    site.submit();
    assert_eq!(prompted(&mut site), "c1 s1 s2");
    for expected in ["s3", ""] {
        assert_eq!(heartbeat(&mut site, &old), None);
        assert_eq!(prompted(&mut site), expected);
    }
}
