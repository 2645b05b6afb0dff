//! What a real device can be sent, in either role: by strangers, its anchor, its local switch or
//! controller, and the other sidecar.

use std::time::Duration;

use anchor_crypto::Label;
use anchor_device::stored::StoredAssociations;
use anchor_device::{Config, Device};
use anchor_openflow::Messages;
use anchor_protocol::codec::{Sealed, encode};
use anchor_protocol::device_link::ToDevice;
use anchor_protocol::frame::Frame;
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::identity::DeviceState;
use anchor_protocol::recovery::RecoveryParcel;
use anchor_protocol::registration::{ClaimAnswer, JoinParcel};
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Kind, Refusal};

use super::input::{accept, part, parts, script};
use super::network::site::{key, prg, stored};
use super::network::{HELLO, Network, Stream, identity};
use super::samples::Samples;

const KINDS: [Kind; 2] = [Kind::Switch, Kind::Controller];
const SECOND: Duration = Duration::from_secs(1);
/// Longer than a sidecar avoids a controller, or pauses between attempts.
const RECOVERY_SECONDS: usize = 20;
const FEATURES_REPLY: u8 = 6;
/// Each part costs a few handshakes at most, and this bounds what one input can cost.
pub const MAX_PARTS: usize = 64;

/// From a few milliseconds to some hours.
fn pause(selector: usize) -> Duration {
    Duration::from_millis(selector.pow(3) as u64)
}

/// Bytes from someone without a key, who connects to the controller's sidecar, and answers the
/// sidecars' dials. They must reach nobody, change no key, and lock nobody out.
pub fn strangers(input: &[u8]) {
    let mut network = Network::new();
    let starts_linked = input.first().is_some_and(|selector| selector & 8 == 0);
    if starts_linked {
        network.settle();
    }
    let link_keys = |network: &mut Network| {
        KINDS.map(|kind| {
            let identity = network.sidecar(kind).device.identity().expect("it has joined");
            (identity.link.clone(), identity.slot())
        })
    };
    let keys_before = link_keys(&mut network);
    network.intercepted = Some(Vec::new());
    let bridge = network.connect(Kind::Switch);
    bridge.send(HELLO);
    let mut caller = network.connect(Kind::Controller);
    network.settle();
    for (selector, body) in parts(input).take(MAX_PARTS) {
        match selector % 4 {
            0 => {
                caller = network.connect(Kind::Controller);
                caller.send(body);
            }
            1 => _ = caller.send(body),
            2 => network.intercepted.iter().flatten().for_each(|dial| _ = dial.send(body)),
            _ => network.wait(pause(selector)),
        }
        network.settle();
        assert!(network.at_controller.is_empty() && bridge.receive().is_empty());
        assert!(KINDS.iter().all(|&kind| network.sidecar(kind).device.pairs().count() == 0));
        assert!(link_keys(&mut network) == keys_before);
    }
    network.intercepted = None;
    assert_not_locked_out(network);
}

pub fn stranger_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let steps: Vec<_> = samples.steps().iter().map(Step::to_bytes).collect();
    let to_each = |step: &Vec<u8>| [0, 2, 10].map(|selector| part(selector, step));
    let mut seeds: Vec<_> = steps.iter().flat_map(to_each).collect();
    seeds.push(steps.iter().flat_map(|step| [part(1, step), part(11, &[])].concat()).collect());
    // A request for an association, and what follows one.
    seeds.push([part(0, &steps[4]), part(1, &steps[6]), part(1, &steps[1])].concat());
    seeds
}

/// Link messages from an anchor that keeps no rule, to sidecars that have a channel. The selector
/// chooses the sidecar, and what happens first: a pause, or a bridge that needs a new association.
pub fn to_device(input: &[u8]) {
    let (mut network, _bridge, _controller) = Network::with_channel();
    let mut bridges = Vec::new();
    for (selector, body) in parts(input).take(MAX_PARTS) {
        let kind = KINDS[selector % 2];
        network.anchor.ignores = None;
        match selector / 2 % 4 {
            0 => {}
            1 => network.wait(pause(selector)),
            // Without its association, the switch must ask the anchor, and so must the controller.
            _ => {
                network.replace(Kind::Switch, |randomness, now| {
                    Device::start(Config::default(), identity(Kind::Switch), None, randomness, now)
                });
                network.anchor.ignores = Some(kind);
                let bridge = network.connect(Kind::Switch);
                bridge.send(HELLO);
                bridges.push(bridge);
                network.settle();
            }
        }
        let Some(mut message) = accept::<ToDevice>(body) else { continue };
        let last_question = network.anchor.last_question(kind);
        if let (ToDevice::Answer(number, _), Some(open @ 1..)) = (&mut message, last_question) {
            // No fuzzer would keep count of the questions.
            *number = open;
        }
        network.anchor.ignores = Some(kind);
        network.anchor.send(kind, &message);
        network.settle();

        let sidecar = network.sidecar(kind);
        let identity = sidecar.device.identity().expect("it has joined");
        assert!(!identity.anchors.is_empty() && identity.device.role.kind() == kind);
        if matches!(message, ToDevice::Revoked(_)) && last_question.is_some() {
            assert_eq!((sidecar.device.pairs().count(), sidecar.channel_count()), (0, 0));
            assert!(sidecar.disk.associations.iter().all(|stored| stored.pairs.is_empty()));
        }
    }
}

pub fn to_device_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let messages = samples.messages_for_a_device();
    let mut seeds = [0, 1, 4, 5].map(|selector| script(&messages, |_| selector)).concat();
    // An update has a sidecar ask about its pairs, and the rulings answer.
    for (selector, rulings) in [(0, 9), (1, 10)] {
        let recheck = [5, rulings].map(|at| part(selector, &encode(&messages[at])));
        seeds.push([recheck.concat(), part(selector + 42, &[])].concat());
    }
    seeds
}

/// The input is the plain text of a parcel, and is sealed here under the right key. A device that
/// joins gets it in answer to its claim, and one that runs finds it when it looks.
pub fn parcels(input: &[u8]) {
    let token = &stored().tokens[0];
    let join = |answer: &ClaimAnswer| {
        let mut network = Network::new();
        network.replace(Kind::Switch, |randomness, now| {
            Device::join(Config::default(), token.clone(), DeviceState::default(), randomness, now)
        });
        network.anchor.send(Kind::Switch, answer);
        network.settle();
        network.switch.device.identity().map(|identity| identity.device.clone())
    };
    if let Some(answer) = accept::<ClaimAnswer>(input) {
        assert_eq!(join(&answer), None);
    }
    if let Some(parcel) = accept::<JoinParcel>(input) {
        let sealed =
            Sealed::new(&token.key, Label::JoinParcel, &[&token.handle.0], &parcel, &mut prg());
        assert_eq!(join(&ClaimAnswer::Parcel(sealed)), Some(parcel.device));
    }
    // A parcel that names its own slot as the next would be found for ever, and only a manager
    // can seal one.
    let Some(parcel) = accept::<RecoveryParcel>(input).filter(|it| it.next_recovery != key())
    else {
        return;
    };
    for kind in KINDS {
        let (mut network, _bridge, _controller) = Network::with_channel();
        let before = identity(kind);
        let posted = parcel.seal(before.device.enrolment, &key(), &mut prg());
        network.anchor.parcels.insert(before.slot(), posted.parcel);
        network.wait(anchor_device::timing::PARCEL_INTERVAL);

        let sidecar = network.sidecar(kind);
        let saved = sidecar.disk.state.identity.as_ref().expect("it has saved");
        assert!(!saved.anchors.is_empty());
        assert_eq!(saved.slot(), RecoveryParcel::slot(&parcel.next_recovery));
        let expected = usize::from(parcel.relink.is_none());
        assert_eq!((sidecar.device.pairs().count(), sidecar.channel_count()), (expected, expected));
    }
}

pub fn parcel_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let mut seeds = vec![encode(&samples.join_parcel())];
    seeds.extend((0..4).map(|_| encode(&samples.recovery_parcel())));
    seeds.extend(samples.claim_answers().iter().map(encode));
    seeds.iter().map(|seed| seed.to_vec()).collect()
}

/// The sidecars start on this `associations` file, and must still come to have a channel.
pub fn associations(input: &[u8]) {
    let Some(stored) = accept::<StoredAssociations>(input) else { return };
    let mut network = Network::new();
    for kind in KINDS {
        network.restart(kind, stored.clone());
    }
    assert_not_locked_out(network);
}

pub fn association_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    saved_associations().iter().map(|stored| encode(stored).to_vec()).collect()
}

/// What the switch and the controller write once they have a channel.
pub fn saved_associations() -> [StoredAssociations; 2] {
    let (mut network, _bridge, _controller) = Network::with_channel();
    network.wait(SECOND);
    KINDS.map(|kind| network.sidecar(kind).disk.associations.clone().expect("it has a pair"))
}

/// Bytes from a bridge, and with an odd selector from its controller, in pieces of any size. What
/// arrives must be the start of what was sent, and all of its whole messages unless one is at fault.
pub fn channel(input: &[u8]) {
    let (mut network, bridge, controller) = Network::with_channel();
    let mut to_controller = Vec::new();
    let mut to_bridge = Vec::new();
    for (selector, body) in parts(input).take(MAX_PARTS) {
        let (stream, sent) = match selector % 2 {
            0 => (&bridge, &mut to_controller),
            _ => (&controller, &mut to_bridge),
        };
        stream.send(body);
        sent.extend_from_slice(body);
        network.wait(Duration::from_millis(selector as u64 * 8));
    }
    let at_controller = controller.receive();
    let at_bridge = bridge.receive();
    assert_fit_for_a_controller(&at_controller);
    assert!(to_controller.starts_with(&at_controller) && to_bridge.starts_with(&at_bridge));

    let is_open = !bridge.has_ended();
    assert_eq!(!controller.has_ended(), is_open, "one leg has ended alone");
    if is_open {
        assert_eq!(at_controller, whole_messages(&to_controller));
        assert_eq!(at_bridge, whole_messages(&to_bridge));
    } else {
        let is_faulty = |stream| Messages::new(stream).any(|message| message.is_err());
        let is_refused = !is_fit_for_a_controller(whole_messages(&to_controller));
        let claims = Messages::new(&to_controller).flatten().filter_map(|it| it.features_reply());
        // A channel may claim only a few datapaths.
        assert!(
            is_refused || is_faulty(&to_controller) || is_faulty(&to_bridge) || claims.count() > 1
        );
    }
}

pub fn channel_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let echo = [4, 2, 0, 12, 0, 0, 0, 7, 1, 2, 3, 4];
    let [own, foreign] = [1, 5].map(features_reply);
    vec![
        [part(1, HELLO), part(0, &own), part(1, &echo), part(200, &echo)].concat(),
        [part(0, &own[..11]), part(1, &echo[..3]), part(0, &own[11..]), part(1, &echo[3..])]
            .concat(),
        [part(0, &echo), part(0, &foreign), part(0, &echo)].concat(),
    ]
}

/// Frames from a switch's sidecar that holds the association and keeps no rule. Selector 0 opens
/// another channel, so that several can claim one datapath.
pub fn from_switch(input: &[u8]) {
    let (mut network, _bridge, _controller) = Network::with_channel();
    network.wait(SECOND);
    let mut stolen =
        network.switch.disk.associations.clone().expect("it has a pair").pairs.remove(0);
    let association = &mut stolen.keys[0];
    let mut prg = prg();
    let mut open = |network: &mut Network| {
        let stream = network.connect(Kind::Controller);
        let (initiator, hello) =
            Initiator::start(service::OPENFLOW, association.handle, &association.key, &mut prg);
        let challenge = exchange(network, &stream, &hello);
        let (session, proof) = initiator.finish(&challenge, &mut association.key).expect("one key");
        stream.send(&proof.to_bytes());
        (stream, session.into_frames(&stolen.terms.policy, network.now.moment).0)
    };
    let mut channels = vec![open(&mut network)];
    for (selector, body) in parts(input).take(MAX_PARTS) {
        if selector == 0 {
            channels.push(open(&mut network));
        }
        let (stream, sealer) = channels.last_mut().expect("there is one");
        let mut bytes = Vec::new();
        match selector % 16 {
            0..=7 if !body.is_empty() => sealer.seal(Frame::Data(body), &mut bytes),
            8 if !body.is_empty() => sealer.seal(Frame::More(body), &mut bytes),
            9 => sealer.seal(Frame::Probe, &mut bytes),
            10 => sealer.seal(Frame::Accept, &mut bytes),
            11 => sealer.seal(Frame::Close(accept::<Refusal>(body)), &mut bytes),
            12 => sealer.reseed(&key(), &mut bytes),
            13 => bytes.extend_from_slice(body),
            _ => sealer.seal(Frame::Keepalive, &mut bytes),
        }
        stream.send(&bytes);
        network.wait(Duration::from_millis(selector as u64 * 8));
    }
    network.at_controller.iter().for_each(|stream| assert_fit_for_a_controller(&stream.receive()));
}

pub fn switch_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let [own, foreign] = [1, 5].map(features_reply);
    let controls = [9, 12, 14].map(|selector| part(selector, &[])).concat();
    vec![
        [part(1, HELLO), part(17, &own), controls, part(0, &own), part(11, &[])].concat(),
        [part(17, &[HELLO, &foreign].concat()), part(0, &own[..20]), part(1, &own[20..])].concat(),
        [part(17, HELLO), part(8, &foreign), part(0, HELLO), part(13, &foreign)].concat(),
    ]
}

/// Invariant 6: a bridge that connects every second soon has a channel.
pub fn assert_not_locked_out(mut network: Network) {
    let opens_a_channel = |_| {
        network.wait(SECOND);
        network.open_channel().is_some()
    };
    assert!((0..RECOVERY_SECONDS).any(opens_a_channel), "an honest switch is locked out");
}

pub fn exchange(network: &mut Network, stream: &Stream, step: &Step) -> Step {
    stream.send(&step.to_bytes());
    network.settle();
    let answer = Step::parse(&stream.receive(), MAX_FROM_RESPONDER).expect("a sound step");
    answer.expect("a whole step").0
}

fn features_reply(dpid: u64) -> Vec<u8> {
    [&[4, FEATURES_REPLY, 0, 32, 0, 0, 0, 2][..], &dpid.to_be_bytes(), &[0; 16]].concat()
}

fn whole_messages(stream: &[u8]) -> &[u8] {
    let messages = Messages::new(stream).map_while(Result::ok);
    &stream[..messages.map(|message| message.bytes().len()).sum()]
}

/// Invariant 3: only whole messages, which hide no other, and claim only the switch's own IDs.
fn is_fit_for_a_controller(stream: &[u8]) -> bool {
    whole_messages(stream) == stream
        && Messages::new(stream).flatten().all(|message| {
            let is_own = |dpid| (1..=4).contains(&dpid);
            let claim = message.features_reply();
            message.lengths_agree()
                && claim.is_none_or(|reply| reply.is_ok_and(|reply| is_own(reply.datapath_id)))
        })
}

fn assert_fit_for_a_controller(stream: &[u8]) {
    assert!(is_fit_for_a_controller(stream), "the controller got {stream:02x?}");
}
