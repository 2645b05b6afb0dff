//! A group's `exchange` setting, and the alert for a device that stops using the exchange.

use anchor_protocol::device_link::{Answer, HeldTerms, Question, ToAnchor};
use anchor_protocol::{Exchange, Features, Kind, Name, Nonce, Policy, Refusal, Terms};

use crate::site::Site;

fn set_exchange(site: &mut Site, exchange: Exchange) {
    site.roster.groups[0].policy.exchange = exchange;
    site.submit();
}

/// The devices that `exchange_stopped` has been raised for.
fn suspects(site: &mut Site) -> Vec<String> {
    site.submit();
    let events = site.authority.events_after(0).into_iter();
    let stopped = events.filter(|event| event.kind == "exchange_stopped" && event.alert);
    stopped.filter_map(|event| event.device.as_ref().map(Name::to_string)).collect()
}

/// What a sidecar of release 0.1.0 holds for the pair of `s1` and `c0`.
fn terms_without_exchange(site: &Site) -> Terms {
    Terms {
        services: Default::default(),
        switch: site.device("s1").party(),
        controller: site.device("c0").party(),
        dpids: site.device("s1").role.dpids().unwrap().clone(),
        policy: Policy::default(),
    }
}

#[test]
fn a_recheck_allows_for_a_dropped_setting_only_in_an_old_sidecar_and_only_under_none() {
    for (features, exchange, ruling) in [
        (Features::NONE, Exchange::None, None),
        (Features::NONE, Exchange::Hybrid, Some((Refusal::NoExchange, false))),
        (Features::ALL, Exchange::None, Some((Refusal::PolicyChanged, true))),
        (Features::ALL, Exchange::Hybrid, Some((Refusal::PolicyChanged, true))),
    ] {
        let mut site = Site::new(&[("s1", "a"), ("c0", "a")]);
        site.features = features;
        let link = site.link("s1");
        set_exchange(&mut site, exchange);
        let held = HeldTerms::of(&terms_without_exchange(&site), Kind::Switch);
        let Answer::Rulings(rulings) = site.ask(&link, Question::Recheck(vec![held])) else {
            panic!("no rulings");
        };
        assert_eq!(rulings.first().map(|it| (it.reason, it.terms.is_some())), ruling);
    }
}

#[test]
fn a_hybrid_group_ranks_an_old_controller_last_and_gives_no_ticket_for_it() {
    let mut site = Site::new(&[("s1", "a"), ("c0", "a"), ("c1", "a")]);
    set_exchange(&mut site, Exchange::Hybrid);
    site.link("c0");
    site.features = Features::ALL;
    site.link("c1");
    let link = site.link("s1");
    let Answer::Referral(referral) = site.ask(&link, Question::Controllers(Nonce([0; 32]))) else {
        panic!("no referral");
    };
    let listed = referral.controllers.iter();
    let listed =
        listed.map(|(it, ticket)| (it.controller.name.as_str(), it.obstacle, ticket.is_some()));
    assert!(listed.eq([("c1", None, true), ("c0", Some(Refusal::NoExchange), false)]));
}

#[test]
fn only_a_possible_peer_can_report_that_a_device_has_stopped() {
    let mut site = Site::new(&[("s1", "a"), ("s2", "a"), ("c0", "a"), ("c1", "b"), ("c2", "a")]);
    let report = |site: &mut Site, witness, peer| {
        let link = site.link(witness);
        site.tell(&link, ToAnchor::ExchangeStopped(site.device(peer).enrolment));
    };
    site.revoke("c2");
    for witness in ["s1", "s2", "c1", "c2"] {
        report(&mut site, witness, "s1");
    }
    assert_eq!(suspects(&mut site), [""; 0]);
    report(&mut site, "c0", "s1");
    report(&mut site, "s2", "c0");
    assert_eq!(suspects(&mut site), ["s1", "c0"]);
}

#[test]
fn a_link_that_loses_the_exchange_raises_an_alert_even_after_a_restart() {
    let mut site = Site::new(&[("s1", "a"), ("s2", "a")]);
    site.link("s2");
    site.features = Features::ALL;
    site.link("s1");
    assert_eq!(suspects(&mut site), [""; 0]);
    site.restart();
    site.features = Features::NONE;
    site.link("s1");
    site.link("s2");
    assert_eq!(suspects(&mut site), ["s1"]);
}
