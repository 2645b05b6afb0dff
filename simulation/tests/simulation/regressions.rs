//! Faults that a schedule once found, each cut down to its few steps.

use std::rc::Rc;

use anchor_authority::manager_link::{Request, Submission};
use anchor_authority::report::DeviceState;
use anchor_authority::{Authority, ManagerLink, Principal, Response};
use anchor_device::Config;
use anchor_manager::State;
use anchor_protocol::device_link::Greeting;
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::step::Step;
use anchor_protocol::{Features, Kind};

use crate::bridge::{Bridge, Route, Settings};
use crate::executor::{self, block_on, ms, now, seconds, sleep};
use crate::machine::Site;
use crate::openflow::FirstSpeaker;
use crate::operator::Operator;
use crate::{dice, verdict};

fn connected_pair() -> Operator {
    let sidecar_config = Config { dead_peer_timeout: verdict::DEAD_PEER, ..Config::default() };
    let mut operator = Operator::create(Rc::new(Site { sidecar_config, ..Site::default() }), false);
    operator.enrol_pair();
    block_on(sleep(seconds(4)));
    operator
}

#[test]
fn a_reissue_that_fails_leaves_the_device_as_it_was() {
    let mut operator = connected_pair();
    let before = operator.roster_of(0);
    operator.anchor().machine.full_until.set(now() + seconds(1));
    operator.reissue(0, before.devices[0].clone()).unwrap_err();
    assert_eq!(operator.roster_of(0), before);
    verdict::reach(&mut operator);
    assert_eq!(operator.devices[0].host.load().pairs().count(), 1);
}

#[test]
fn a_late_greeting_does_not_displace_a_newer_link() {
    let operator = connected_pair();
    let mut authority = Authority::load(operator.anchor().disk.borrow().clone()).unwrap();
    let mut identity = operator.devices[0].host.disk.borrow().files.state.identity.clone().unwrap();
    let now = operator.site.now();
    let mut prg = dice::prg();
    let [older, newer] = [(); 2].map(|()| {
        let (initiator, hello) =
            Initiator::start(service::DEVICE, identity.device.handle, &identity.link, &mut prg);
        let Step::Hello(hello) = hello else { unreachable!() };
        let (responder, challenge) = authority.challenge(&hello, &mut prg).unwrap();
        let (_, proof) = initiator.finish(&challenge, &mut identity.link).unwrap();
        match authority.verify(&hello, responder, &proof, now, &mut prg).unwrap() {
            (_, Principal::Device(link)) => link,
            _ => unreachable!(),
        }
    });
    let greeting = || Greeting { nonce: identity.nonce, version: "0".into(), stamp: None };
    assert_eq!(authority.greet(&newer, greeting(), now), Ok(Kind::Switch));
    assert!(authority.greet(&older, greeting(), now).is_err());
}

#[test]
fn a_past_reissue_holds_at_a_restored_anchor_that_cannot_store_it() {
    let mut operator = connected_pair();
    let mut restored = Authority::load(operator.anchor().disk.borrow().clone()).unwrap();
    let old = operator.roster_of(0).devices[0].clone();
    let now = operator.site.now();
    operator.reissue(0, old.clone()).unwrap();
    let State { name, handle, copy_key, db, .. } =
        operator.desks[0].host.disk.borrow().state.clone();
    let (copy, roster) = (copy_key.seal(&db, &mut dice::prg()), db.roster);
    let submission = Submission {
        roster,
        copy,
        parcels: Vec::new(),
        deposits: Vec::new(),
        found_at: None,
        author: None,
    };
    let mut link = ManagerLink::new(name, handle, Features::ALL);
    let response = restored.respond(&mut link, Request::Submit(submission), now, &mut dice::prg());
    let Ok(Response::Change(change)) = response else { panic!("a submission changes nothing") };
    let change = change.prepare(&restored.rosters(&link.name), now);
    let plan = restored.plan_change(change, now).unwrap();
    let (_, write) = restored.stage(plan);
    restored.not_stored(write, "the disk is full".into(), now);
    let status = restored.status(now);
    let held = status.devices.iter().find(|device| device.enrolment == old.enrolment).unwrap();
    assert_eq!(held.state, DeviceState::Revoked);
}

/// A channel takes three round trips to make, and the bridge that is refused comes back every few.
#[test]
fn a_refused_bridge_seldom_keeps_a_sound_one_from_a_channel_on_a_distant_path() {
    let mut late = 0;
    for seed in 0..30 {
        executor::reset();
        dice::seed(seed);
        let site = Rc::new(Site { first_speaker: FirstSpeaker::Bridge, ..Site::default() });
        let mut operator = Operator::create(site.clone(), false);
        operator.bridge_setups = None;
        let [switch, controller] = operator.enrol_pair();
        let delay = ms(250 + 25 * seed);
        site.network.interfaces.borrow_mut()[switch.machine.id].line.delay = delay;
        let start =
            |index| Bridge::start(Route::Sidecar(switch.clone(), None), index, Settings::default());
        let [sound, _refused] = [Some(0), None].map(start);
        let is_connected = || controller.controller.datapath_of(&sound).is_some();
        let within = |limit: u64| {
            (0..limit).any(|_| {
                block_on(sleep(seconds(1)));
                is_connected()
            })
        };
        assert!(within(120), "seed {seed}: the bridge never connected");
        for _ in 0..5 {
            block_on(sleep(seconds(10) + dice::up_to(seconds(10))));
            site.network.cut(1);
            if !within(2 + 12 * 2 * delay.as_millis() as u64 / 1000) {
                late += 1;
                assert!(within(60), "seed {seed}: the bridge never came back");
            }
        }
    }
    assert!(late <= 8, "the bridge was late after {late} of 150 cuts");
}
