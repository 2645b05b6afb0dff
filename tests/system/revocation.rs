//! Revoking switches and controllers.

use std::time::Instant;
use std::{fs, thread};

use rustix::process::Signal;

use crate::support::openflow::echo;
use crate::support::*;

#[test]
fn invariant_9_revoking_a_switch_ends_its_channels_and_only_those() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x3", "");
    let s2 = net.switch("s2", 2);
    let idle = s1.connect();
    let flooding = Channel::open(&s1.address, 3).unwrap();
    let bystander = s2.connect();

    thread::scope(|scope| {
        let burst = echo(1, &[0; 56]).repeat(100);
        let flooding = &flooding;
        scope.spawn(move || while flooding.switch.send(&burst).is_ok() {});
        scope.spawn(move || flooding.controller.rest());
        let started = Instant::now();
        let command = scope.spawn(|| net.manage("device revoke s1"));
        idle.assert_ends();
        report_time("revoking a switch that floods, from the command's start", started.elapsed());
        assert_mentions(&command.join().unwrap(), &["Revoked s1."]);
    });

    bystander.assert_alive();
    s1.assert_refused();
    assert_mentions(&s1.sidecar.wait_refusal("revoked"), &["enrol it again"]);
    wait_until("the sidecar to say that it is not ready", || !s1.sidecar.is_ready());
    assert_eq!(c0.controller.connections(), 3);
    assert_eq!(net.device("s1")["state"], "revoked");
}

#[test]
fn invariant_9_revoking_a_controller_ends_its_channels_and_only_those() {
    let net = Deployment::start();
    let _c0 = net.controller_with("c0", "--priority 1", "");
    let _c1 = net.controller("c1");
    let to_c1 = net.site.address().to_string();
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", &format!("--listen {to_c1}=c1"));
    let revoked = s1.connect();
    let bystander = Channel::open(&to_c1, 2).unwrap();

    let started = Instant::now();
    net.manage("device revoke c0");
    revoked.assert_ends();
    report_time("revoking a controller, from the command's start", started.elapsed());
    bystander.assert_alive();
    assert_eq!(s1.connect().controller_name, "c1");
}

#[test]
fn invariant_9_a_switch_that_never_hears_of_its_revocation_is_cut_off_all_the_same() {
    let (net, front) = Deployment::behind_proxy();
    let c0 = net.controller_with("c0", "", &net.bypass());
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    front.cut();
    net.wait_device("s1", "online", false);

    let started = Instant::now();
    assert_mentions(&net.manage("device revoke s1"), &["Not acknowledged by: s1."]);
    channel.assert_ends();
    report_time(
        "revoking a switch that does not hear, from the command's start",
        started.elapsed(),
    );

    // It still holds its association, and tries that.
    let attempt = Leg::dial(&s1.address).unwrap();
    attempt.send(&openflow::hello(0)).unwrap();
    c0.sidecar.wait_refusal("unknown_association");
    front.mend();
    attempt.assert_ends();
    assert_eq!(c0.controller.connections(), 1);
}

#[test]
fn invariant_9_a_controller_that_never_hears_of_its_revocation_is_cut_off_all_the_same() {
    let (net, front) = Deployment::behind_proxy();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "", &net.bypass());
    let channel = s1.connect();
    front.hold_after(0);

    assert_mentions(&net.manage("device revoke c0"), &["Not acknowledged by: c0."]);
    channel.assert_ends();
    s1.assert_refused();
    assert_eq!(c0.controller.connections(), 1);
}

#[test]
fn a_revoked_name_is_enrolled_again_and_its_old_keys_stay_out() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let mut old = net.switch("s1", 1);
    let enrolment = net.device("s1")["enrolment"].clone();
    old.sidecar.stop();
    net.site.copy("s1", "stolen");
    assert_mentions(
        &net.fail("device add switch s1 --dpid 0x9", REFUSED),
        &["already enrolled", "reissue"],
    );

    net.manage("device revoke s1");
    net.enrol("switch", "s1", "--dpid 0x1");
    assert_mentions(&net.site.fail("join s1.token --state s1", BAD_STATE), &["--rejoin"]);
    let mut new = SwitchHost::new(&net.site, "s1", 1, "--rejoin");
    new.sidecar.start_ready();
    let channel = new.connect();
    assert_ne!(net.device("s1")["enrolment"], enrolment);

    let mut stolen = SwitchHost::new(&net.site, "stolen", 1, "");
    stolen.sidecar.start();
    stolen.sidecar.wait_refusal("revoked");
    stolen.assert_refused();
    channel.assert_alive();

    fs::write(net.site.path("s1.token"), net.manage("device reissue s1")).unwrap();
    channel.assert_ends();
    new.sidecar.stop();
    new.sidecar.start_ready();
    new.connect().assert_alive();
}

#[test]
fn a_revocation_made_while_the_anchor_is_down_is_kept_and_delivered() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let s2 = net.switch("s2", 2);
    let revoked = s1.connect();
    let bystander = s2.connect();
    net.anchor.kill();

    assert_mentions(
        &net.fail("device revoke s1", UNREACHABLE),
        &["s1 is revoked", "anchor manager sync"],
    );
    assert_eq!(net.query("device show s1 --offline")["state"], "revoked");
    net.anchor.start_ready();
    net.manage("manager sync");
    revoked.assert_ends();
    bystander.assert_alive();
}

#[test]
fn invariant_9_sidecars_that_were_cut_off_learn_what_they_missed() {
    let (net, front) = Deployment::behind_proxy();
    let _c0 = net.controller_with("c0", "--group default --group edge", "");
    let switches =
        [net.switch("s1", 1), net.switch_with("s2", 2, "--group edge", ""), net.switch("s3", 3)];
    let [revoked, changed, bystander] = switches.each_ref().map(SwitchHost::connect);
    front.cut();

    assert_mentions(&net.manage("device revoke s1"), &["Not acknowledged by: c0, s1."]);
    net.manage("group set edge --rekey burst");
    revoked.assert_alive();
    changed.assert_alive();

    front.mend();
    revoked.assert_ends();
    changed.assert_ends();
    switches[1].connect().assert_alive();
    bystander.assert_alive();
}

#[test]
fn invariant_9_revoke_reports_on_every_name_and_on_its_earlier_enrolments() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let _c1 = net.controller_with("c1", "--group edge", "");
    let s1 = net.switch("s1", 1);
    let _s2 = net.switch_with("s2", 2, "--group edge", "");
    let _channel = s1.connect();
    [&c0.sidecar, &s1.sidecar].iter().for_each(|sidecar| sidecar.signal(Signal::STOP));

    assert_mentions(&net.manage("device revoke s1"), &["Not acknowledged by: c0, s1."]);
    assert_mentions(&net.manage("device revoke s1 s2"), &["Not acknowledged by: c0, s1."]);
    // The name's new enrolment, in another group, has never been used.
    net.enrol("switch", "s1", "--dpid 0x1 --group edge");
    assert_mentions(&net.manage("device revoke s1"), &["Not acknowledged by: c0, s1."]);

    [&c0.sidecar, &s1.sidecar].iter().for_each(|sidecar| sidecar.signal(Signal::CONT));
    wait_until("both to acknowledge", || net.manage("device revoke s1 s2") == "Revoked s1, s2.\n");
}
