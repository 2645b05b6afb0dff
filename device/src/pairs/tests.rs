use anchor_crypto::Key;
use anchor_protocol::{Party, Policy, Rekey};

use super::*;

const DAY: Duration = Duration::from_secs(24 * 3600);
const SWITCH: EnrolmentId = EnrolmentId([1; 16]);

fn terms(policy: Policy) -> Terms {
    Terms {
        services: Default::default(),
        switch: Party { name: "s1".parse().unwrap(), enrolment: SWITCH },
        controller: Party { name: "c0".parse().unwrap(), enrolment: EnrolmentId([2; 16]) },
        dpids: "0x1..0x2".parse().unwrap(),
        policy,
    }
}

fn insert(pairs: &mut Pairs, policy: Policy, number: u8, expires: Moment) -> Handle {
    let handle = Handle([number; 16]);
    let key = Ratchet::new(&Key::from_bytes(&[number; 32]));
    pairs.insert(Association { handle, key, terms: terms(policy), expires });
    handle
}

fn ruled(pairs: &mut Pairs, terms: Option<Terms>) -> Ruled {
    pairs.apply(&Ruling { peer: SWITCH, terms, reason: Refusal::PolicyChanged })
}

#[test]
fn invariant_8_a_renewal_keeps_the_old_key_until_the_new_is_used() {
    let mut pairs = Pairs::new(Kind::Controller);
    let old = insert(&mut pairs, Policy::default(), 0, DAY);
    let newest = (1..10).map(|n| insert(&mut pairs, Policy::default(), n, 2 * DAY)).max().unwrap();
    assert_eq!(pairs.get(SWITCH).unwrap().handles().count(), MAX_KEYS);
    assert!(pairs.key(old, Moment::ZERO).is_ok());
    pairs.retire_before(SWITCH, newest);
    assert!(pairs.key(old, Moment::ZERO).is_err() && pairs.key(newest, DAY).is_ok());
}

#[test]
fn past_its_lease_a_pair_opens_nothing_and_keeps_its_channels_unless_strict() {
    for strict in [false, true] {
        let mut pairs = Pairs::new(Kind::Controller);
        let handle = insert(&mut pairs, Policy { strict, ..Policy::default() }, 0, DAY);
        pairs
            .get_mut(SWITCH)
            .unwrap()
            .channels
            .insert(ConnectionId { number: 0, purpose: crate::io::id::Purpose::Protected });
        assert_eq!(pairs.key(handle, DAY).err(), Some(Refusal::UnknownAssociation));
        assert_eq!(pairs.expire(SWITCH, DAY).is_some(), strict);
        assert_eq!(pairs.begin_recheck().len(), usize::from(!strict), "channels are rechecked");
    }
}

#[test]
fn invariant_9_a_ruling_ends_only_what_it_affects() {
    let mut pairs = Pairs::new(Kind::Controller);
    let same = terms(Policy::default());
    let handle = insert(&mut pairs, same.policy, 0, DAY);
    assert!(matches!(ruled(&mut pairs, Some(same.clone())), Ruled::Stands));
    let other_ids = Terms { dpids: "0x9".parse().unwrap(), ..same };
    assert!(matches!(ruled(&mut pairs, Some(other_ids)), Ruled::Amended));
    let other_policy = terms(Policy { rekey: Rekey::Burst, ..Policy::default() });
    assert!(matches!(ruled(&mut pairs, Some(other_policy)), Ruled::Ended(_)));
    assert!(pairs.key(handle, Moment::ZERO).is_err());
    insert(&mut pairs, Policy::default(), 1, DAY);
    assert!(matches!(ruled(&mut pairs, None), Ruled::Ended(_)));
}

#[test]
fn invariants_9_and_10_reach_an_association_that_is_half_made() {
    let mut pairs = Pairs::new(Kind::Switch);
    let granted = pairs.version();
    pairs.begin_recheck();
    assert_eq!(pairs.freshness(granted), Freshness::Unchecked);
    assert_eq!(pairs.freshness(granted.confirmed_at(pairs.version())), Freshness::Current);
    pairs.clear();
    assert_eq!(pairs.freshness(granted.confirmed_at(pairs.version())), Freshness::Void);
}

#[test]
fn a_stored_lease_loses_the_time_that_has_passed_and_a_strict_one_is_not_stored() {
    let mut pairs = Pairs::new(Kind::Controller);
    insert(&mut pairs, Policy::default(), 0, DAY);
    let stored = pairs.get(SWITCH).unwrap().to_stored(DAY / 4).unwrap();
    for (age, left) in [(DAY / 4, Some(DAY / 2)), (DAY, None)] {
        let mut restarted = Pairs::new(Kind::Controller);
        restarted.restore(stored.clone(), age, Moment::ZERO);
        assert_eq!(restarted.get(SWITCH).map(|pair| pair.expires), left);
    }
    let mut strict = Pairs::new(Kind::Controller);
    insert(&mut strict, Policy { strict: true, ..Policy::default() }, 0, DAY);
    assert!(strict.get(SWITCH).unwrap().to_stored(Moment::ZERO).is_none());
}
