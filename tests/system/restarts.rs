//! What a sidecar's stored associations give it after a restart, and what they must not.

use std::fs;

use anchor_sidecar::state::ASSOCIATIONS_FILE;

use crate::support::*;

fn stored_pairs(net: &Deployment, name: &str) -> usize {
    let stored = ASSOCIATIONS_FILE.read(&net.site.path(name).join("associations")).unwrap();
    stored.map_or(0, |stored: anchor_device::stored::StoredAssociations| stored.pairs.len())
}

fn associated() -> (Deployment, ControllerHost, SwitchHost) {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    s1.connect().assert_alive();
    wait_until("both to save", || stored_pairs(&net, "c0") + stored_pairs(&net, "s1") == 2);
    (net, c0, s1)
}

#[test]
fn invariant_8_either_sidecar_restarts_without_the_anchor() {
    let (mut net, mut c0, mut s1) = associated();
    net.anchor.kill();
    for end in [Daemon::stop, Daemon::kill] {
        for is_switch in [true, false] {
            let sidecar = if is_switch { &mut s1.sidecar } else { &mut c0.sidecar };
            end(sidecar);
            sidecar.start_ready();
            s1.connect().assert_alive();
        }
    }
    assert_eq!(s1.sidecar.metric("anchor_associations_made_total"), 0.0);
}

#[test]
fn invariant_9_an_acknowledged_revocation_survives_a_crash_and_an_outage() {
    let (mut net, mut c0, mut s1) = associated();
    s1.sidecar.stop();
    assert!(!net.manage("device revoke s1").contains("c0"), "c0 has acknowledged");
    c0.sidecar.kill();
    net.anchor.kill();

    c0.sidecar.start();
    s1.sidecar.start_ready();
    wait_until("c0 to refuse the association that s1 still has", || {
        assert!(s1.try_connect().is_none());
        c0.sidecar.log().contains("unknown_association")
    });
}

#[test]
fn invariant_9_a_start_hears_of_a_revocation_that_it_slept_through() {
    let (net, mut c0, mut s1) = associated();
    c0.sidecar.stop();
    s1.sidecar.stop();
    net.manage("device revoke s1");
    c0.sidecar.start_ready();
    wait_until("c0 to erase it", || stored_pairs(&net, "c0") == 0);
    c0.sidecar.wait_log(&["the association with s1 has ended", "revoked"]);
}

#[test]
fn invariant_10_no_stored_association_survives_a_recovery() {
    let (mut net, mut c0, _s1) = associated();
    let path = net.site.path("c0").join("associations");
    let before_recovery = fs::read(&path).unwrap();
    let id = net.replace_anchor();
    net.recover(&id, 2);
    wait_until("c0 to erase it", || stored_pairs(&net, "c0") == 0);

    // As if a crash had left the old file beside the new identity.
    c0.sidecar.stop();
    net.anchor.kill();
    anchor_system::files::replace(&path, &before_recovery).unwrap();
    c0.sidecar.start();
    wait_until("c0 to discard it", || stored_pairs(&net, "c0") == 0);
    c0.sidecar.wait_log(&["listening on"]);
    assert_eq!(c0.sidecar.metric("anchor_associations"), 0.0);
}

#[test]
fn invariant_6_damaged_associations_cost_only_a_new_one() {
    let (net, _c0, mut s1) = associated();
    s1.sidecar.stop();
    fs::write(net.site.path("s1").join("associations"), b"ANCRASSO, and then rubbish").unwrap();
    s1.sidecar.start_ready();
    s1.sidecar.wait_log(&["starting with no association", "damaged"]);
    s1.connect().assert_alive();
}
