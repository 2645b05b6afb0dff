//! Control connections of named services, from a peer that holds the association.

use std::time::Duration;

use anchor_device::{Config, Device, Reach};
use anchor_protocol::frame::Frame;
use anchor_protocol::handshake::{Initiator, Responder, service};
use anchor_protocol::link::LinkCodec;
use anchor_protocol::services::{Control, MAX_CONTROL};
use anchor_protocol::step::{MAX_FROM_INITIATOR, Step};
use anchor_protocol::{Features, Kind, Refusal, Services};

use super::input::{accept, parts, script};
use super::network::site::{ALLOWED_SERVICE, parsed, prg};
use super::network::{Network, Stream, identity};
use super::samples::Samples;
use super::sidecars::{MAX_PARTS, assert_not_locked_out, exchange, saved_associations};

const OTHER_SERVICE: &str = "denied";

fn both_services() -> Services {
    Services::new([ALLOWED_SERVICE, OTHER_SERVICE].map(parsed)).expect("two names")
}

/// Sends the input's messages. `before` may act on each one's selector.
fn speak(
    network: &mut Network,
    stream: Stream,
    mut codec: LinkCodec,
    input: &[u8],
    mut before: impl FnMut(&mut Network, usize),
) {
    for (selector, body) in parts(input).take(MAX_PARTS) {
        before(network, selector);
        accept::<Control>(body).iter().for_each(|message| codec.send(message));
        stream.send(codec.outgoing());
        codec.mark_sent(codec.outgoing().len());
        network.wait(Duration::from_millis(selector as u64 * 8));
    }
}

/// A switch offers and declines, while local clients ask the controller's sidecar for streams.
pub fn offers(input: &[u8]) {
    let (mut network, _bridge, _controller) = Network::with_channel();
    network.wait(Duration::from_secs(1));
    let mut pair = network.switch.disk.associations.clone().expect("a pair").pairs.remove(0);
    let association = &mut pair.keys[0];
    let stream = network.connect(Kind::Controller);
    let (initiator, hello) = Initiator::start_with(
        Features::SERVICES,
        service::CONTROL,
        association.handle,
        &association.key,
        &mut prg(),
    );
    let challenge = exchange(&mut network, &stream, &hello);
    let (session, proof) = initiator.finish(&challenge, &mut association.key).expect("one key");
    stream.send(&proof.to_bytes());
    network.settle();
    assert_eq!(network.controller.device.control_peers().count(), 1);

    let (sealer, opener) = session.into_frames(&pair.terms.policy, network.now.moment);
    let mut clients = Vec::new();
    let codec = LinkCodec::over(sealer, opener, MAX_CONTROL);
    speak(&mut network, stream, codec, input, |network, selector| {
        if let Some(name) = [ALLOWED_SERVICE, OTHER_SERVICE].get(selector % 4) {
            let reach = Reach { service: parsed(name), device: None };
            clients.push(network.controller.reach(reach, network.now));
        }
    });
    assert!(network.at_controller.is_empty(), "a control connection has reached a server");
    assert!(clients.iter().all(|client| client.receive().is_empty()));
    assert_not_locked_out(network);
}

/// A controller calls for streams, and never completes the channel that a switch dials for one.
pub fn calls(input: &[u8]) {
    let [saved, _] = &saved_associations()[..] else { unreachable!() };
    let mut pair = saved.pairs[0].clone();
    let mut network = Network::new();
    network.intercepted = Some(Vec::new());
    network.replace(Kind::Switch, |randomness, now| {
        let config = Config { offers: both_services(), ..Config::default() };
        Device::start(config, identity(Kind::Switch), Some(saved.clone()), randomness, now)
    });
    let control_dial = |_| {
        network.wait(Duration::from_secs(1));
        network.intercepted.as_mut()?.drain(..).find_map(|stream| match next_step(&stream)? {
            Step::Hello(hello) if hello.service == service::CONTROL => Some((stream, hello)),
            _ => None,
        })
    };
    let (stream, hello) = (0..30).find_map(control_dial).expect("a switch that offers dials");
    let key = &mut pair.keys[0].key;
    let (responder, challenge) =
        Responder::answer_with(Features::SERVICES, &hello, key, &mut prg()).expect("one key");
    let proof = exchange(&mut network, &stream, &challenge);
    let session = responder.finish(&proof, key).expect("one key");
    let (mut sealer, opener) = session.into_frames(&pair.terms.policy, network.now.moment);
    let mut accepted = Vec::new();
    sealer.seal(Frame::Accept, &mut accepted);
    stream.send(&accepted);
    network.settle();
    assert_eq!(network.switch.device.control_peers().count(), 1);

    speak(&mut network, stream, LinkCodec::over(sealer, opener, MAX_CONTROL), input, |_, _| ());
    for step in network.intercepted.iter().flatten().filter_map(next_step) {
        assert!(!matches!(step, Step::Hello(hello) if hello.service.ends_with(OTHER_SERVICE)));
    }
    assert_eq!(network.switch.channel_count(), 0);
}

fn next_step(stream: &Stream) -> Option<Step> {
    Step::parse(&stream.receive(), MAX_FROM_INITIATOR).ok()?.map(|(step, _)| step)
}

pub fn offer_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let decline = |name| Control::Decline(parsed(name), Refusal::Unreachable);
    let offers = Control::Serves(both_services());
    script(&[offers, decline(ALLOWED_SERVICE), decline(OTHER_SERVICE), Control::Noted], |at| at)
}

pub fn call_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let call = |name| Control::Call(parsed(name));
    script(&[Control::Noted, call(ALLOWED_SERVICE), call(OTHER_SERVICE)], |at| at)
}
