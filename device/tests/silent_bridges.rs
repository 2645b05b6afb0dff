//! Bridges that wait for the controller to speak first, which look the same as idle connections.
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_device::{Action, Config, Device, Event, Now, Origin, Randomness, timing};
use anchor_protocol::identity::Identity;
use anchor_protocol::registration::{JoinParcel, LinkKeys};
use anchor_protocol::roster::{self, Role};
use anchor_protocol::{EnrolmentId, Handle, Moment, Name};

/// More than the places that a switch with one datapath gives to silent bridges.
const BRIDGES: usize = 200;

struct FixedSeed;

impl Randomness for FixedSeed {
    fn generator(&self) -> Prg {
        Prg::from_seed(&Key::from_bytes(&[1; 32]))
    }

    fn mix(&self, _: &Key) {}
}

fn at(moment: Moment) -> Now {
    Now { moment, unix_ms: 0, uptime: None }
}

/// A switch's sidecar whose anchor never answers.
fn switch() -> Device {
    let mut prg = FixedSeed.generator();
    let device = roster::Device {
        name: "s1".parse().unwrap(),
        enrolment: EnrolmentId([1; 16]),
        handle: Handle([1; 16]),
        role: Role::Switch { group: Name::default_group(), dpids: "0x1".parse().unwrap() },
    };
    let link = LinkKeys::issue(device.handle, &mut prg);
    let parcel = JoinParcel { device, link, recovery: prg.key() };
    let (token, deposit) = parcel.seal(&["site:6650".parse().unwrap()], 60, &mut prg);
    let identity = Identity::join(&token, &deposit.parcel).unwrap();
    Device::start(Config::default(), identity, None, Arc::new(FixedSeed), at(Moment::ZERO))
}

#[test]
fn invariant_13_a_silent_bridge_that_finds_no_place_waits_for_one_but_not_for_ever() {
    let mut device = switch();
    let mut open: Vec<_> =
        (0..BRIDGES).map(|_| device.accept(Origin::Unix, None, at(Moment::ZERO))).collect();
    let mut open_after = |time: Duration| {
        while let Some(deadline) = device.deadline().filter(|&deadline| deadline <= time) {
            device.handle(Event::Timer, at(deadline));
        }
        while let Some(action) = device.poll_action() {
            if let Action::Close(id) | Action::Reset(id) = action {
                open.retain(|&bridge| bridge != id);
            }
        }
        open.len()
    };
    assert_eq!(open_after(timing::BRIDGE_SPEAKS + timing::SILENT_BRIDGE_RETRY), BRIDGES);
    assert_eq!(open_after(2 * timing::HANDSHAKE_STAGE), 0);
}
