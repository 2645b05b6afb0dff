//! Where a device looks for recovery parcels, after any history of addresses.

use anchor_crypto::Key;
use anchor_protocol::device_link::{Stamp, Update};
use anchor_protocol::identity::Identity;
use anchor_protocol::recovery::{RecoveryParcel, Relink};
use anchor_protocol::registration::{JoinParcel, LinkKeys};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::{Address, Name};

use crate::support::{HANDLE, SWITCH, key, prg};

fn address(number: u16) -> Address {
    format!("anchor.example:{}", number + 1).parse().unwrap()
}

/// A switch that joined at address 0. Its recovery key never changes, to keep the tests short.
struct Switch {
    identity: Identity,
    recovery: Key,
}

impl Switch {
    fn new() -> Self {
        let role = Role::Switch { group: Name::default_group(), dpids: "0x1".parse().unwrap() };
        let device =
            Device { name: "s1".parse().unwrap(), enrolment: SWITCH, handle: HANDLE, role };
        let link = LinkKeys::issue(HANDLE, &mut prg(1));
        let (token, deposit) =
            JoinParcel { device, link, recovery: key(2) }.seal(&[address(0)], 1, &mut prg(3));
        Self { identity: Identity::join(&token, &deposit.parcel).unwrap(), recovery: key(2) }
    }

    fn hear(&mut self, numbers: impl IntoIterator<Item = u16>) {
        for number in numbers {
            let update = Update {
                revision: 1,
                stamp: Stamp::new(&key(4), Vec::new()),
                anchors: vec![address(number)],
                role: self.identity.device.role.clone(),
                controllers: Vec::new(),
            };
            self.identity.learn(&update).unwrap();
        }
    }

    fn recover_onto(&mut self, number: u16) {
        self.open_parcel(vec![address(number)]);
    }

    fn open_parcel(&mut self, addresses: Vec<Address>) {
        let relink = Some(Relink { link: LinkKeys::issue(HANDLE, &mut prg(5)), addresses });
        let parcel = RecoveryParcel { next_recovery: self.recovery.clone(), relink };
        self.identity
            .open_parcel(&parcel.seal(SWITCH, &self.recovery, &mut prg(6)).parcel)
            .unwrap();
    }

    fn looks_at(&self, number: u16) -> bool {
        self.identity.ever_known.contains(&address(number))
    }
}

#[test]
fn invariant_6_no_chain_of_parcels_hides_the_address_that_serves_it() {
    let mut switch = Switch::new();
    switch.hear(0..200);
    let known = switch.identity.ever_known.clone();
    (1000..1200).for_each(|dead| switch.recover_onto(dead));
    assert!(known.iter().all(|address| switch.identity.ever_known.contains(address)));
    assert_eq!(switch.identity.anchors, [address(1199)]);
}

#[test]
fn invariant_6_a_parcel_without_addresses_leads_to_former_ones_until_an_update() {
    let mut switch = Switch::new();
    switch.hear([1, 2]);
    switch.open_parcel(Vec::new());
    assert_eq!(switch.identity.anchors, [2, 0, 1].map(address));
    switch.hear([1]);
    assert_eq!(switch.identity.anchors, [address(1)]);
}

#[test]
fn invariant_6_a_long_history_keeps_out_no_new_address() {
    let mut switch = Switch::new();
    switch.hear(0..500);
    assert!((468..500).all(|number| switch.looks_at(number)));
    assert_eq!(switch.identity.ever_known.len(), 96);
}

#[test]
fn invariant_10_a_flood_in_every_generation_displaces_no_spare() {
    let mut switch = Switch::new();
    for generation in 1..5 {
        let spares = generation * 100..generation * 100 + 15;
        switch.hear(spares.clone());
        switch.hear(generation * 10_000..generation * 10_000 + 500);
        assert!(spares.chain([0, generation - 1]).all(|number| switch.looks_at(number)));
        assert!(switch.identity.ever_known.len() <= 96);
        switch.recover_onto(generation);
    }
}
