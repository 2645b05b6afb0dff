//! Strangers who name spent tokens.

use std::time::Duration;

use anchor_authority::EventKind;
use anchor_authority::timing::{UNPROVED_BURST, UNPROVED_INTERVAL};
use anchor_protocol::Refusal;

use crate::site::Site;

fn name_token(site: &mut Site, device: &str) -> u64 {
    let handle = site.device(device).handle;
    site.authority.refused(Refusal::TokenSpent, Some(handle), "a stranger", site.now);
    site.authority.event_total(EventKind::TokenUnproved)
}

#[test]
fn invariant_7_naming_one_token_again_and_again_hides_no_other() {
    let mut site = Site::new(&[("s1", "a"), ("s2", "a")]);
    (0..1000).for_each(|_| assert_eq!(name_token(&mut site, "s1"), 1));
    assert_eq!(name_token(&mut site, "s2"), 2);
    site.wait(UNPROVED_INTERVAL);
    assert_eq!(name_token(&mut site, "s1"), 3);
    assert_eq!(site.authority.event_total(EventKind::TokenReused), 0);
}

#[test]
fn invariant_12_naming_every_token_is_recorded_at_a_bounded_rate() {
    let names: Vec<_> = (0..300).map(|number| format!("s{number}")).collect();
    let mut site = Site::new(&Vec::from_iter(names.iter().map(|name| (name.as_str(), "a"))));
    let name_all = |site: &mut Site| names.iter().map(|name| name_token(site, name)).max().unwrap();
    let burst = name_all(&mut site);
    assert_eq!(burst, UNPROVED_BURST.as_secs() + 1);
    site.wait(Duration::from_secs(10));
    assert_eq!(name_all(&mut site), burst + 10);
}
