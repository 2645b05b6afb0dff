//! Once the faults stop: the documented cures and no others, and then everything must be connected.

use std::rc::Rc;
use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::codec::decode;
use anchor_protocol::{EnrolmentId, Handle, Moment, Terms};
use minicbor::{Decode, Encode};

use crate::device::Node;
use crate::dice;
use crate::executor::{block_on, now, seconds, sleep};
use crate::network::LONGEST_FAULT;
use crate::operator::Operator;
use crate::oracle::Rules;
use crate::story::note;

/// Enough for the longest downtime, a search for parcels, and a few back-offs.
const SETTLING: Duration = seconds(90);
const LOOK_INTERVAL: Duration = seconds(6);

/// The first fields of the anchor's record of a link key.
#[derive(Encode, Decode)]
struct StoredKey {
    #[n(0)]
    handle: Handle,
    #[n(1)]
    link: Ratchet,
}

pub fn reach(operator: &mut Operator) {
    block_on(sleep(LONGEST_FAULT + seconds(6)));
    let roster_lost = operator.site.oracle.borrow().roster_lost;
    let mut outcome = cure(operator, roster_lost, false);
    // With the newest roster gone, so may be the keys that a device's parcels need.
    for _ in 0..if roster_lost { 2 } else { 0 } {
        outcome = outcome.or_else(|_| cure(operator, true, true));
    }
    if let Err(why) = outcome {
        panic!("invariant 6: {why}");
    }
    let rules = operator.anchor().rules();
    for enrolled in operator.devices.iter().filter(|_| !roster_lost) {
        let mut known =
            rules.rosters.values().flat_map(|one| one.devices.iter().chain(&one.revoked));
        assert!(
            known.any(|device| device.enrolment == enrolled.device.enrolment),
            "invariant 6: an enrolment was lost: {}",
            enrolled.device.machine.name
        );
    }
    if dice::one_in(3) {
        outlast_an_outage(operator, &rules);
    }
}

fn cure(operator: &mut Operator, force: bool, reissue_unlinked: bool) -> Result<(), String> {
    for desk in 0..operator.desks.len() {
        for device in std::mem::take(&mut operator.desks[desk].to_revoke) {
            operator.revoke(desk, &device);
        }
        if operator.owes_sync {
            operator.sync(desk, force).map_err(|error| format!("sync fails: {error}"))?;
        }
    }
    let rules = operator.anchor().rules();
    for (manager, device) in rules.devices() {
        let enrolled = operator.devices.iter().find(|one| one.device.enrolment == device.enrolment);
        let needs_token = match enrolled {
            // The command that enrolled it was cut off, and printed no token.
            None => true,
            Some(one) if !one.device.has_joined() => one.token_good_until <= now() + SETTLING,
            Some(_) => {
                reissue_unlinked && linked(operator, device.enrolment, device.handle).is_err()
            }
        };
        if needs_token {
            note(
                if reissue_unlinked { "lost device reissued" } else { "unused token reissued" },
                &device.name,
            );
            let desk = usize::from(manager != "m0");
            operator
                .reissue(desk, device.clone())
                .map_err(|error| format!("reissue fails: {error}"))?;
        }
    }
    let (rules, deadline) = (operator.anchor().rules(), now() + SETTLING);
    loop {
        match settled(operator, &rules) {
            Err(_) if now() < deadline => block_on(sleep(LOOK_INTERVAL)),
            verdict => return verdict,
        }
    }
}

fn running(operator: &Operator, enrolment: EnrolmentId) -> Option<Rc<Node>> {
    let enrolled = operator.devices.iter().find(|one| one.device.enrolment == enrolment)?;
    enrolled.device.running.borrow().upgrade()
}

fn linked(
    operator: &Operator,
    enrolment: EnrolmentId,
    key: Handle,
) -> Result<Rc<Node>, &'static str> {
    let node = running(operator, enrolment).ok_or("a device has not joined")?;
    if node.identity.borrow().device.handle != key {
        return Err("a device lacks its new link key");
    }
    node.current_link().map_err(|_| "a device has no link")?;
    Ok(node)
}

fn allowed(rules: &Rules) -> Vec<Terms> {
    let with_any =
        |switch| rules.devices().filter_map(move |(_, one)| rules.terms(switch, one.enrolment));
    rules.devices().flat_map(|(_, switch)| with_any(switch.enrolment)).collect()
}

/// When the pair's channel opened, if both ends have one under these terms.
fn connected_since(operator: &Operator, terms: &Terms) -> Option<Moment> {
    let since = |own, peer| {
        let node = running(operator, own)?;
        let pairs = node.pairs.borrow();
        let pair = pairs.get(peer).filter(|pair| pair.terms == *terms)?;
        pair.channels.channels.borrow().last().copied()
    };
    let (switch, controller) = (terms.switch.enrolment, terms.controller.enrolment);
    since(controller, switch).and(since(switch, controller))
}

fn settled(operator: &Operator, rules: &Rules) -> Result<(), String> {
    let (allowed, disk) = (allowed(rules), operator.anchor().disk.borrow());
    for (_, device) in rules.devices() {
        let fault = |what| format!("{what}: {}", device.name);
        let node = linked(operator, device.enrolment, device.handle).map_err(fault)?;
        if !node.pairs.borrow().iter().all(|pair| allowed.contains(&pair.terms)) {
            return Err(fault("a device keeps a pair that policy does not allow"));
        }
        let used = operator.site.oracle.borrow().proved.get(&device.handle).copied();
        let at_device = node.device.disk.borrow().identity.as_ref().map(|own| own.link.epoch());
        let at_anchor = disk
            .get(&format!("key/{}", device.handle))
            .map(|record| decode::<StoredKey>(record).expect("a stored key").link.epoch());
        if at_device.min(at_anchor) <= used || disk.contains_key(&format!("join/{}", device.handle))
        {
            return Err(fault("a used key stays on disk, against invariant 5"));
        }
    }
    match allowed.iter().find(|terms| connected_since(operator, terms).is_none()) {
        Some(terms) => Err(format!(
            "a pair has no channel: {} and {}",
            terms.switch.name, terms.controller.name
        )),
        None => Ok(()),
    }
}

/// Invariant 8, for the pairs whose leases outlast the test.
fn outlast_an_outage(operator: &Operator, rules: &Rules) {
    note("anchor stopped for good", "");
    let mut pairs = allowed(rules);
    pairs.retain(|terms| !terms.policy.strict || terms.policy.lease() > SETTLING);
    let channels = |pairs: &[Terms]| -> Vec<_> {
        pairs.iter().map(|terms| connected_since(operator, terms)).collect()
    };
    let before = channels(&pairs);
    operator.anchors.iter().for_each(|anchor| anchor.machine.stop_for_good());
    block_on(sleep(seconds(40)));
    assert!(channels(&pairs) == before, "invariant 8: an outage interrupted a channel");

    pairs.retain(|terms| terms.policy.lease() > SETTLING);
    operator.site.network.cut(1);
    block_on(sleep(seconds(2)));
    assert!(
        !channels(&pairs).contains(&None),
        "invariant 8: a pair needed the anchor to reconnect"
    );
}
