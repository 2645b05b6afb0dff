use std::time::Duration;

use anchor_protocol::device_link::Ruling;
use anchor_protocol::pairs::{Effect, Freshness, Pairs};
use anchor_protocol::{Handle, Kind, Moment, Policy, Refusal, Rekey, Terms};

use crate::support::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// The pair's channels are stood for by the seed of the association that made it.
fn install(pairs: &mut Pairs<u8>, terms: Terms, seed: u8, expires: Moment) -> (Handle, u8) {
    let (_, mut association) = associate(terms, &mut Path::default(), &mut prg(seed)).unwrap();
    association.expires = expires;
    (association.handle, pairs.install(association, |_| seed, |_| ()).channels)
}

fn ruled(pairs: &mut Pairs<u8>, terms: Option<Terms>) -> &'static str {
    let mut outcome = "stands";
    pairs.apply(&Ruling { peer: SWITCH, terms, reason: Refusal::PolicyChanged }, |effect| {
        outcome = if matches!(effect, Effect::Ended(..)) { "ended" } else { "amended" };
    });
    outcome
}

#[test]
fn invariant_8_a_renewal_keeps_the_channels_and_the_old_key_until_the_new_is_used() {
    let mut pairs = Pairs::new(Kind::Controller);
    let (old, _) = install(&mut pairs, terms(), 0, DAY);
    let renewals: Vec<_> =
        (1..10).map(|seed| install(&mut pairs, terms(), seed, 2 * DAY)).collect();
    assert!(renewals.iter().all(|&(_, channels)| channels == 0));
    assert!(pairs.resume(old, Moment::ZERO).is_ok());
    pairs.retire_before(renewals[8].0);
    assert!(pairs.resume(old, Moment::ZERO).is_err() && pairs.resume(renewals[8].0, DAY).is_ok());
}

#[test]
fn past_its_lease_a_pair_opens_nothing_and_keeps_its_channels_unless_strict() {
    for strict in [false, true] {
        let mut pairs = Pairs::new(Kind::Controller);
        let (handle, _) = install(
            &mut pairs,
            Terms { policy: Policy { strict, ..Policy::default() }, ..terms() },
            0,
            DAY,
        );
        assert_eq!(pairs.resume(handle, DAY).err(), Some(Refusal::UnknownAssociation));
        assert_eq!(pairs.expire(DAY, |_| false).len(), usize::from(strict));
        assert_eq!(
            pairs.begin_recheck().len(),
            usize::from(!strict),
            "a pair with channels is still rechecked"
        );
    }
}

#[test]
fn invariant_9_a_ruling_ends_only_what_it_affects() {
    let mut pairs = Pairs::new(Kind::Controller);
    let (handle, _) = install(&mut pairs, terms(), 0, DAY);
    assert_eq!(ruled(&mut pairs, Some(terms())), "stands");
    assert_eq!(
        ruled(&mut pairs, Some(Terms { dpids: "0x9".parse().unwrap(), ..terms() })),
        "amended"
    );
    assert_eq!(
        ruled(
            &mut pairs,
            Some(Terms { policy: Policy { rekey: Rekey::Burst, ..Policy::default() }, ..terms() })
        ),
        "ended"
    );
    assert!(pairs.resume(handle, Moment::ZERO).is_err());
    install(&mut pairs, terms(), 1, DAY);
    assert_eq!(ruled(&mut pairs, None), "ended");
}

#[test]
fn invariants_9_and_10_reach_an_association_that_is_half_made() {
    let mut pairs = Pairs::<u8>::new(Kind::Switch);
    let granted = pairs.mark();
    pairs.begin_recheck();
    assert_eq!(pairs.freshness(granted), Freshness::Unchecked);
    assert_eq!(pairs.freshness(granted.renewed(pairs.mark())), Freshness::Current);
    pairs.clear();
    assert_eq!(pairs.freshness(granted.renewed(pairs.mark())), Freshness::Void);
}
