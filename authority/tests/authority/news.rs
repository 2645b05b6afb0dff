//! What devices are told unasked.

use anchor_authority::DeviceLink;
use anchor_authority::timing::NEWS_INTERVAL;
use anchor_protocol::device_link::{Heartbeat, ToAnchor, ToDevice};
use anchor_protocol::recovery::RecoveryParcel;
use anchor_protocol::services::Offering;
use anchor_protocol::{EnrolmentId, Slot};

use crate::site::Site;

/// Returns what the anchor says of the slot.
fn beat(site: &mut Site, link: &DeviceLink, healthy: bool, slot: Option<Slot>) -> Option<bool> {
    match site.tell(link, ToAnchor::Heartbeat(Heartbeat { healthy, slot, ..Heartbeat::default() }))
    {
        Some(ToDevice::HeartbeatReply(reply)) => reply.parcel_waits,
        other => panic!("a heartbeat got {other:?}"),
    }
}

fn news(site: &mut Site) -> Vec<EnrolmentId> {
    site.wait(NEWS_INTERVAL);
    site.authority.take_news(site.now.moment)
}

#[test]
fn a_controllers_health_is_news_to_its_own_switches_and_not_too_often() {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a"), ("old", "a"), ("s2", "b")]);
    let [c0, s1, old, s2] = ["c0", "s1", "old", "s2"].map(|name| site.link(name));
    for (link, slot) in [(&s1, Some(Slot([1; 16]))), (&old, None), (&s2, Some(Slot([2; 16])))] {
        assert_eq!(beat(&mut site, link, true, slot), slot.map(|_| false));
    }
    assert_eq!(news(&mut site), [s1.enrolment]);
    beat(&mut site, &c0, true, None);
    assert_eq!(news(&mut site), []);

    beat(&mut site, &c0, false, None);
    assert_eq!(news(&mut site), [s1.enrolment]);
    beat(&mut site, &c0, true, None);
    assert_eq!(site.authority.take_news(site.now.moment), []);
    assert_eq!(news(&mut site), [s1.enrolment]);
    site.authority.set_quiet(&c0, true);
    assert_eq!(news(&mut site), [s1.enrolment]);
    site.authority.set_quiet(&c0, false);
    news(&mut site);
    site.authority.unlink(&c0);
    assert_eq!(news(&mut site), [s1.enrolment]);
}

#[test]
fn a_controllers_new_offer_is_news() {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a")]);
    let [c0, s1] = ["c0", "s1"].map(|name| site.link(name));
    beat(&mut site, &s1, true, Some(Slot([1; 16])));
    beat(&mut site, &c0, true, None);
    news(&mut site);
    let offering = Some(Offering { openflow: false, offers: Default::default() });
    let heartbeat = Heartbeat { healthy: true, offering, ..Heartbeat::default() };
    site.tell(&c0, ToAnchor::Heartbeat(heartbeat));
    assert_eq!(news(&mut site), [s1.enrolment]);
}

#[test]
fn a_parcel_is_news_to_the_device_whose_slot_it_is_in() {
    let mut site = Site::new(&[("s1", "a"), ("s2", "a")]);
    let [s1, s2] = ["s1", "s2"].map(|name| site.link(name));
    let parcel = RecoveryParcel { next_recovery: site.prg.key(), relink: None };
    let posted = parcel.seal(s1.enrolment, &site.prg.key(), &mut site.prg);
    let slot = Some(posted.slot);
    beat(&mut site, &s1, true, slot);
    beat(&mut site, &s2, true, Some(Slot([2; 16])));

    site.roster.serial += 1;
    site.submit_as("main", site.roster.clone(), vec![posted]);
    assert_eq!(news(&mut site), [s1.enrolment]);
    assert_eq!(beat(&mut site, &s1, true, slot), Some(true));
}
