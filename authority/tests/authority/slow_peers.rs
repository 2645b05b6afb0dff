//! What an honest device meets on a slow or distant path.

use std::time::Duration;

use anchor_authority::timing::REFERRAL_LIFE;
use anchor_protocol::association::{AwaitingGrant, Subject};
use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::step::Step;
use anchor_protocol::{Nonce, Refusal};

use crate::site::Site;

/// The switch takes a referral and loses its link. After `delay` the controller asks for the grant.
fn grant_after(delay: Duration) -> Answer {
    let mut site = Site::new(&[("c0", "a"), ("s1", "a")]);
    let [c0, s1] = ["c0", "s1"].map(|name| site.link(name));
    let x_g = Nonce::random(&mut site.prg);
    let Answer::Referral(referral) = site.ask(&s1, Question::Controllers(x_g)) else { panic!() };
    site.authority.unlink(&s1);
    site.wait(delay);

    let subject = Subject { x_g, switch: s1.enrolment, controller: c0.enrolment };
    let ticket = referral.controllers[0].1.as_ref().unwrap();
    let (_, request) =
        AwaitingGrant::request(subject, referral.one_time, ticket, site.now.moment, &mut site.prg);
    let Step::Request(request) = request else { panic!() };
    site.ask(&c0, Question::Aid(request, x_g))
}

#[test]
fn invariant_13_a_referral_outlives_a_slow_association_and_its_link_but_not_for_ever() {
    assert!(matches!(grant_after(Duration::from_secs(90)), Answer::Issued(_)));
    assert!(matches!(grant_after(REFERRAL_LIFE), Answer::Denied(Refusal::BadTicket)));
}

#[test]
fn a_distant_sidecar_gets_longer_to_acknowledge_up_to_a_ceiling() {
    for (round_trip, expected) in [(0, 2), (2, 8), (25, 10)] {
        let mut site = Site::new(&[("s1", "a")]);
        let link = site.try_link("s1", Duration::from_secs(round_trip)).unwrap();
        site.revoke("s1");
        let awaited = site.authority.await_acknowledgements(&[link.enrolment], site.now.moment);
        let awaits_after = |site: &Site, seconds| {
            site.authority.still_awaits(&awaited, site.now.moment + Duration::from_secs(seconds))
        };
        assert_eq!((0..60).find(|&seconds| !awaits_after(&site, seconds)), Some(expected));
        site.acknowledge(&link);
        assert!(!awaits_after(&site, 0));
    }
}
