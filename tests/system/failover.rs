//! Which controller a switch gets.

use std::time::Instant;

use crate::support::*;

#[test]
fn the_lowest_priority_is_preferred_and_a_change_leaves_channels_alone() {
    let net = Deployment::start();
    let _controllers = (net.controller("c0"), net.controller_with("c1", "--priority 10", ""));
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let channel = s1.connect();
    assert_eq!(channel.controller_name, "c1");

    net.manage("device set c0 --priority 1");
    wait_until("c0 to be preferred", || {
        Channel::open(&s1.address, 2).unwrap().controller_name == "c0"
    });
    channel.assert_alive();
}

#[test]
fn equal_controllers_share_the_load() {
    let net = Deployment::start();
    let controllers = [net.controller("c0"), net.controller("c1")];
    let switches: Vec<_> = (1..=8).map(|dpid| net.switch(&format!("s{dpid}"), dpid)).collect();
    let _channels: Vec<_> = switches.iter().map(SwitchHost::connect).collect();
    // A heartbeat that crosses a recommendation can miscount by one.
    for host in &controllers {
        assert!((3..=5).contains(&host.controller.connections()));
    }
}

#[test]
fn health_comes_before_priority() {
    let net = Deployment::start();
    let mut c0 = net.controller_with("c0", "--priority 1", "");
    let _c1 = net.controller("c1");
    let s1 = net.switch("s1", 1);
    let s2 = net.switch("s2", 2);
    c0.controller.kill();
    let forgiven = Instant::now() + millis(5000);
    wait_until("c0 to be reported as down", || {
        assert_eq!(s1.connect().controller_name, "c1");
        net.device("c0")["healthy"] == false
    });

    // It would take a channel now, but nobody knows that yet.
    c0.controller.revive();
    assert!(s2.connect().controller_name == "c1" || Instant::now() > forgiven);
}

/// The switch's very next connection must reach the other controller.
fn assert_fails_over(death: &str, kill: fn(&mut ControllerHost)) {
    let net = Deployment::start();
    let mut c0 = net.controller_with("c0", "--priority 1", "");
    let _c1 = net.controller("c1");
    let s1 = net.switch("s1", 1);
    let channel = s1.connect();
    assert_eq!(channel.controller_name, "c0");

    let started = Instant::now();
    kill(&mut c0);
    channel.switch.assert_ends();
    let channel = s1.try_connect().expect("a channel at the first try");
    report_time(&format!("failover from the death of {death}"), started.elapsed());
    assert_eq!(channel.controller_name, "c1");
    channel.assert_alive();
}

#[test]
fn a_switch_fails_over_when_only_the_controller_dies() {
    assert_fails_over("a controller", |host| host.controller.kill());
}

#[test]
fn a_switch_fails_over_when_the_controllers_sidecar_dies() {
    assert_fails_over("a controller's sidecar", |host| host.sidecar.kill());
}

#[test]
fn both_ends_free_a_black_holed_channel_and_the_switch_fails_over() {
    let net = Deployment::start();
    let (c0, wire) = net.tapped_controller_with("c0", "--dead-peer-timeout 10s");
    let _c1 = net.controller("c1");
    net.manage("device set c0 --priority 1");
    let s1 = net.switch_with("s1", 1, "", "--dead-peer-timeout 10s");
    let s2 = net.switch_with("s2", 2, "", "--dead-peer-timeout 10s");
    let lost = s1.connect();
    let started = Instant::now();
    assert_eq!(lost.controller_name, "c0");
    wire.hold_after(0);

    let idle = s2.connect();
    assert_eq!(idle.controller_name, "c1");
    lost.assert_ends();
    assert_eq!(s1.try_connect().unwrap().controller_name, "c1");
    report_time("failover from a black hole", started.elapsed());
    for sidecar in [&c0.sidecar, &s1.sidecar] {
        sidecar.wait_refusal("timeout");
    }
    idle.assert_alive();
}

#[test]
fn a_pinned_listener_reaches_its_controller_and_no_other() {
    let net = Deployment::start();
    let mut c0 = net.controller("c0");
    let _c1 = net.controller("c1");
    let [to_c0, to_c1] = [(); 2].map(|()| net.site.address().to_string());
    let _s1 = net.switch_with("s1", 1, "", &format!("--listen {to_c0}=c0 --listen {to_c1}=c1"));
    let [first, second] = [&to_c0, &to_c1].map(|address| Channel::open(address, 1).unwrap());
    assert_eq!([&first.controller_name, &second.controller_name], ["c0", "c1"]);
    first.assert_alive();

    c0.controller.kill();
    first.switch.assert_ends();
    assert!(Channel::open(&to_c0, 1).is_err());
    second.assert_alive();
}

#[test]
fn a_controller_that_accepts_and_says_nothing_is_passed_over() {
    let net = Deployment::start();
    let mut c0 = net.controller_with("c0", "--priority 1", "");
    let _c1 = net.controller("c1");
    let s1 = net.switch("s1", 1);
    c0.controller.kill();
    let _hung = std::net::TcpListener::bind(&c0.controller.address).unwrap();

    // A switch that hears no HELLO hangs up.
    let attempt = Leg::dial(&s1.address).unwrap();
    let started = Instant::now();
    attempt.send(&openflow::hello(0)).unwrap();
    s1.sidecar.wait_metric("anchor_channels", 1.0);
    // Open vSwitch waits this long. A controller is not blamed for less than two round trips.
    std::thread::sleep(std::time::Duration::from_secs(1));
    attempt.half_close();
    attempt.assert_ends();
    s1.sidecar.wait_metric("anchor_channels", 0.0);
    assert_eq!(s1.try_connect().unwrap().controller_name, "c1");
    report_time("failover from a hung controller", started.elapsed());
}
