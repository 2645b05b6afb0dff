//! Once the faults stop: the documented cures and no others, and then everything must be connected
//! in time, stay so without the anchor, and leave nothing behind.

use std::rc::Rc;
use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::codec::decode;
use anchor_protocol::roster::Device;
use anchor_protocol::{Handle, Moment, Policy, Terms};
use minicbor::{Decode, Encode};

use crate::bridge::Bridge;
use crate::executor::{block_on, ms, now, seconds, sleep};
use crate::host::Host;
use crate::network::address;
use crate::operator::{Enrolled, Operator};
use crate::oracle::Rules;
use crate::services::offered_by;
use crate::socket::LONGEST_FAULT;
use crate::story::{note, note_longest};
use crate::{dice, leaks};

/// The sidecars' `--dead-peer-timeout`. It is shorter than the default, so that a schedule can
/// afford to wait for it.
pub(crate) const DEAD_PEER: Duration = seconds(45);
const LOOK_INTERVAL: Duration = seconds(1);

/// A time within which the network must be back: a fixed part, and a number of round trips. A thin
/// line adds what its handshakes take.
struct Limit(Duration, u32);

/// From the last cure. A handshake that was stranded must run out, and a bridge's back-off.
const SETTLING: Limit = Limit(seconds(60), 30);
/// From a cut of every connection, with no anchor.
const RECONNECTING: Limit = Limit(seconds(2), 12);
/// From a restart of sidecars, with no anchor.
const RESTARTING: Limit = Limit(seconds(20), 12);

impl Limit {
    fn at(&self, operator: &Operator) -> Duration {
        let hosts = operator.site.hosts();
        let bridges = hosts.iter().map(|host| host.bridges.borrow().len()).sum();
        let interfaces = operator.site.network.interfaces.borrow();
        let handshakes = interfaces.iter().map(|it| it.line.time_for_handshakes(bridges)).max();
        self.0 + self.1 * operator.site.longest_round_trip + handshakes.unwrap_or_default()
    }
}

/// The first fields of the anchor's record of a link key.
#[derive(Encode, Decode)]
struct StoredKey {
    #[n(0)]
    handle: Handle,
    #[n(1)]
    link: Ratchet,
}

pub(crate) fn reach(operator: &mut Operator) {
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
            known.any(|device| device.enrolment == enrolled.host.enrolment),
            "invariant 6: an enrolment was lost: {}",
            enrolled.host.machine.name
        );
    }
    renew_leases(operator, &rules);
    match dice::below(6) {
        0..3 => outlast_an_outage(operator, &rules),
        3 => leaks::check(operator),
        _ => {}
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
    operator.devices.iter().for_each(|enrolled| point_at_the_anchor(operator, enrolled));
    let rules = operator.anchor().rules();
    for (manager, device) in rules.devices() {
        let enrolled = operator.devices.iter().find(|one| one.host.enrolment == device.enrolment);
        let needs_token = match enrolled {
            // The command that enrolled it was cut off, and printed no token.
            None => true,
            Some(one) if !one.host.has_joined() => {
                one.token_good_until <= now() + SETTLING.at(operator)
            }
            Some(_) => reissue_unlinked && linked(operator, device).is_err(),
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
    operator.devices.iter().for_each(|enrolled| point_at_the_anchor(operator, enrolled));
    let rules = operator.anchor().rules();
    let time = wait_until(SETTLING.at(operator), || settled(operator, &rules))?;
    note_longest(by_path(operator, ["ms to settle, at most", "ms to settle on slow paths"]), time);
    Ok(())
}

fn by_path(operator: &Operator, [fast, slow]: [&'static str; 2]) -> &'static str {
    if operator.site.longest_round_trip.is_zero() { fast } else { slow }
}

/// Returns how long it took.
fn wait_until(limit: Duration, holds: impl Fn() -> Result<(), String>) -> Result<Duration, String> {
    let started = now();
    loop {
        match holds() {
            Err(_) if now() < started + limit => block_on(sleep(LOOK_INTERVAL)),
            verdict => return verdict.map(|()| now() - started),
        }
    }
}

/// Gives `--anchor` to a sidecar that never stored the anchor's address, or that missed a move.
fn point_at_the_anchor(operator: &Operator, Enrolled { host, .. }: &Enrolled) {
    let anchor = address(operator.anchor().port.get());
    let disk = host.disk.borrow();
    let knows = match &disk.files.state.identity {
        None => host.token.addresses.contains(&anchor),
        Some(_) if operator.has_moved => false,
        Some(_) => disk.addresses_stored.contains(&anchor),
    };
    let has_followed = operator.has_moved
        && operator.anchors.len() == 1
        && disk.files.state.identity.as_ref().is_some_and(|it| it.anchors.contains(&anchor));
    if !knows && !has_followed && host.config.borrow().extra_anchors.is_empty() {
        note("sidecar given --anchor", &host.machine.name);
        host.config.borrow_mut().extra_anchors.push(anchor);
        host.machine.stop_for(ms(100));
    }
}

fn linked(operator: &Operator, device: &Device) -> Result<Rc<Host>, &'static str> {
    let host = operator.site.host(device.enrolment).ok_or("a device has no token")?;
    let sidecar = host.sidecar().ok_or("a sidecar does not run")?;
    let running = sidecar.device.borrow();
    if running.identity().ok_or("a device has not joined")?.device.handle != device.handle {
        return Err("a device lacks its new link key");
    }
    if !running.anchors().contains(&address(operator.anchor().port.get())) {
        return Err("a device would not find the anchor again");
    }
    let is_linked = running.status(sidecar.moment()).is_some_and(|status| status.is_linked);
    if is_linked { Ok(host) } else { Err("a device has no link") }
}

fn allowed(rules: &Rules) -> Vec<Terms> {
    let with_any =
        |switch| rules.devices().filter_map(move |(_, one)| rules.terms(switch, one.enrolment));
    rules.devices().flat_map(|(_, switch)| with_any(switch.enrolment)).collect()
}

/// A bridge that ought to be connected, and the pairs through which it may be.
struct Expected {
    bridge: Rc<Bridge>,
    pairs: Vec<Terms>,
}

impl Expected {
    fn all(operator: &Operator, allowed: &[Terms]) -> Vec<Self> {
        let mut expected = Vec::new();
        for Enrolled { host, .. } in &operator.devices {
            for bridge in host.bridges.borrow().iter().filter(|bridge| bridge.index.is_some()) {
                let serves = |terms: &&Terms| {
                    terms.switch.enrolment == host.enrolment
                        && bridge.pinned.as_ref().is_none_or(|it| *it == terms.controller.name)
                };
                let pairs: Vec<_> = allowed.iter().filter(serves).cloned().collect();
                if !pairs.is_empty() {
                    expected.push(Self { bridge: bridge.clone(), pairs });
                }
            }
        }
        expected
    }

    fn policy(&self) -> Policy {
        self.pairs[0].policy
    }

    /// When a controller took the bridge on, if both sidecars hold the present terms.
    fn connected_since(&self, operator: &Operator) -> Option<Moment> {
        self.pairs.iter().find_map(|terms| {
            let holder = |enrolment| {
                let host = operator.site.host(enrolment)?;
                let holds = host.sidecar()?.device.borrow().pairs().any(|it| it.terms == *terms);
                holds.then_some(host)
            };
            holder(terms.switch.enrolment)?;
            let datapath =
                holder(terms.controller.enrolment)?.controller.datapath_of(&self.bridge)?;
            terms.dpids.contains(datapath.dpid).then_some(datapath.since)
        })
    }
}

fn all_connected(operator: &Operator, expected: &[Expected]) -> Result<(), String> {
    let Some(missing) = expected.iter().find(|it| it.connected_since(operator).is_none()) else {
        return Ok(());
    };
    let Terms { switch, controller, .. } = &missing.pairs[0];
    Err(format!("a bridge has no channel: {} to {}", switch.name, controller.name))
}

/// Each client has a stream if some pair allows it one, and only through such a pair.
fn all_served(operator: &Operator, allowed: &[Terms]) -> Result<(), String> {
    for Enrolled { host, .. } in operator.devices.iter().filter(|_| operator.site.has_services) {
        let kind = host.token.kind;
        let own = allowed.iter().filter(|it| it.peer(kind.peer()).enrolment == host.enrolment);
        let usable = own.filter(|terms| terms.services.contains(&offered_by(kind.peer())));
        let servers: Vec<_> = usable.map(|terms| terms.peer(kind).enrolment).collect();
        if !servers.is_empty()
            && host.client.served_by.get().is_none_or(|it| !servers.contains(&it))
        {
            return Err(format!("a client has no stream: {}", host.machine.name));
        }
    }
    Ok(())
}

fn settled(operator: &Operator, rules: &Rules) -> Result<(), String> {
    let allowed = allowed(rules);
    let disk = operator.anchor().disk.borrow();
    for (_, device) in rules.devices() {
        let fault = |what| format!("{what}: {}", device.name);
        let host = linked(operator, device).map_err(fault)?;
        let sidecar = host.sidecar().expect("it is linked");
        if !sidecar.device.borrow().pairs().all(|pair| allowed.contains(&pair.terms)) {
            return Err(fault("a device keeps a pair that policy does not allow"));
        }
        let is_allowed = |dpid| {
            allowed.iter().any(|it| it.controller == device.party() && it.dpids.contains(dpid))
        };
        if !host.controller.datapaths.borrow().values().all(|it| is_allowed(it.dpid)) {
            return Err(fault("a controller keeps a datapath that policy does not allow"));
        }
        let used = operator.site.oracle.borrow().proved.get(&device.handle).copied();
        let at_device = host.disk.borrow().files.state.identity.as_ref().map(|it| it.link.epoch());
        let at_anchor = disk
            .get(&format!("key/{}", device.handle))
            .map(|record| decode::<StoredKey>(record).expect("a stored key").link.epoch());
        if at_device.min(at_anchor) <= used || disk.contains_key(&format!("join/{}", device.handle))
        {
            return Err(fault("a used key stays on disk, against invariant 5"));
        }
    }
    all_served(operator, &allowed)?;
    let expected = Expected::all(operator, &allowed);
    match allowed.iter().find(|terms| !expected.iter().any(|it| it.pairs.contains(terms))) {
        Some(Terms { switch, controller, .. }) => {
            Err(format!("{} has never heard of {}", switch.name, controller.name))
        }
        None => all_connected(operator, &expected),
    }
}

/// Lets what the faults left behind run its course, so that it is not blamed on what follows.
fn let_rest(operator: &Operator, rules: &Rules) {
    block_on(sleep(seconds(12)));
    if let Err(why) = wait_until(SETTLING.at(operator), || settled(operator, rules)) {
        panic!("invariant 6: {why}");
    }
}

fn has_long_lease(expected: &Expected) -> bool {
    expected.policy().lease() >= seconds(3600)
}

/// While all is well, the end of a lease interrupts no channel, even in a strict group.
fn renew_leases(operator: &Operator, rules: &Rules) {
    let mut expected = Expected::all(operator, &allowed(rules));
    expected.retain(|it| it.policy().strict && !has_long_lease(it));
    let Some(lease) = expected.iter().map(|it| it.policy().lease()).max() else { return };
    let channels =
        || -> Vec<_> { expected.iter().map(|it| it.connected_since(operator)).collect() };
    // A renewal that the faults have spoilt may still cost this lease.
    block_on(sleep(lease));
    let_rest(operator, rules);
    let before = channels();
    block_on(sleep(lease));
    assert!(channels() == before, "a strict lease was not renewed in time");
}

/// Invariant 8, for the pairs whose leases outlast the test.
fn outlast_an_outage(operator: &Operator, rules: &Rules) {
    let_rest(operator, rules);
    note("anchor stopped for good", "");
    let mut expected = Expected::all(operator, &allowed(rules));
    expected.retain(|it| !it.policy().strict || has_long_lease(it));
    let channels =
        || -> Vec<_> { expected.iter().map(|it| it.connected_since(operator)).collect() };
    let before = channels();
    for anchor in &operator.anchors {
        if dice::one_in(2) {
            operator.site.network.silent_ports.borrow_mut().insert(anchor.port.get());
            anchor.machine.lose_power();
        }
        anchor.machine.stop_for_good();
    }
    block_on(sleep(seconds(if expected.iter().all(has_long_lease) { 12 } else { 40 })));
    assert!(channels() == before, "invariant 8: an outage interrupted a channel");

    expected.retain(has_long_lease);
    operator.site.network.cut(1);
    block_on(sleep(ms(10)));
    let time = wait_until(RECONNECTING.at(operator), || all_connected(operator, &expected))
        .unwrap_or_else(|why| panic!("invariant 8: after a cut with no anchor, {why}"));
    note_longest(
        by_path(operator, ["ms after a cut, at most", "ms after a cut on slow paths"]),
        time,
    );

    expected.retain(|it| !it.policy().strict);
    for Enrolled { host, .. } in operator.devices.iter().filter(|_| !dice::one_in(3)) {
        note("restarted with no anchor", &host.machine.name);
        match host.sidecar().filter(|_| dice::one_in(2)) {
            Some(sidecar) => sidecar.restart(),
            None => host.machine.stop_for(dice::up_to(seconds(1))),
        }
    }
    block_on(sleep(seconds(2)));
    let time = wait_until(RESTARTING.at(operator), || all_connected(operator, &expected))
        .unwrap_or_else(|why| panic!("invariant 8: after a restart with no anchor, {why}"));
    note_longest(
        by_path(operator, ["ms after a restart, at most", "ms after a restart on slow paths"]),
        time,
    );
}
