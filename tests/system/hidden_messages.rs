//! A switch cannot show its controller a FEATURES_REPLY that the sidecars did not see.

use crate::support::openflow::{echo, features_reply, message};
use crate::support::*;

const PACKET_IN: u8 = 10;
const FLOW_REMOVED: u8 = 11;
const EMPTY_MATCH: &[u8] = &[0, 1, 0, 4, 0, 0, 0, 0];

fn flow_removed(tail: &[&[u8]]) -> Vec<u8> {
    message(FLOW_REMOVED, 1, &[&[0; 40], &tail.concat()[..]].concat())
}

fn packet_in(packet: &[u8]) -> Vec<u8> {
    message(PACKET_IN, 2, &[&[0; 16], EMPTY_MATCH, &[0; 2], packet].concat())
}

#[test]
fn invariant_3_a_message_that_could_hide_another_never_reaches_the_controller() {
    let net = Deployment::start();
    let c0 = net.controller("c0");
    let s1 = net.switch_with("s1", 1, "--dpid 0x2", "");
    let bystander = Channel::open(&s1.address, 2).unwrap();

    let foreign = features_reply(0xbad);
    let behind_the_match = flow_removed(&[EMPTY_MATCH, &foreign]);
    // Only an echo's header is hidden. Its body would be the next message, up to the packet.
    let echo_header = &echo(3, &packet_in(&[]))[..8];
    let in_a_later_packet = [flow_removed(&[EMPTY_MATCH, echo_header]), packet_in(&foreign)];

    for hiding in [behind_the_match, in_a_later_packet.concat()] {
        let Channel { switch, controller, .. } = Channel::greet(&s1.address).unwrap();
        let sound = flow_removed(&[EMPTY_MATCH]);
        switch.send(&[&sound[..], &hiding].concat()).unwrap();
        switch.half_close();
        assert_eq!(controller.rest(), sound);
        switch.assert_ends();
    }
    c0.sidecar.wait_metric("anchor_refusals_total{reason=\"bad_openflow\"", 2.0);
    assert_mentions(&c0.sidecar.wait_refusal("bad_openflow"), &["s1", "length"]);
    bystander.assert_alive();
}

#[test]
fn a_packet_that_looks_like_openflow_ends_no_channel() {
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    let s1 = net.switch("s1", 1);
    let channel = Channel::greet(&s1.address).unwrap();

    let foreign = features_reply(0xbad);
    for packet in [flow_removed(&[EMPTY_MATCH, &foreign]), foreign] {
        channel.switch.send(&packet_in(&packet)).unwrap();
        channel.controller.expect(&packet_in(&packet));
    }
    channel.assert_alive();
}
