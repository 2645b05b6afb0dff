//! What a switch is told of its controller's health, on the fuzz targets' network.

use anchor_device::{Request, timing};

use crate::fuzz::network::Network;

#[test]
fn invariant_13_a_controller_that_waits_for_the_switch_to_speak_counts_as_healthy() {
    let (mut network, _bridge, _controller) = Network::with_channel();
    for _ in 0..3 {
        network.wait(timing::CONTROLLER_HEARTBEAT);
        network.switch.device.request(Request::CheckAnchor, network.now);
        network.settle();
        assert!(network.switch.device.controllers()[0].healthy);
    }
}
