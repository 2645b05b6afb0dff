//! The key exchange, inside channels and links.

use std::time::Duration;

use anchor_crypto::batch::{Batch, KeySource, Protection};
use anchor_crypto::exchange::{self, ANSWER_LEN, OFFER_LEN, Offer};
use anchor_crypto::secretbox::{NONCE_LEN, TAG_LEN};
use anchor_crypto::{Generator, Idvv, Label, Ratchet, digest};
use anchor_protocol::frame::{Frame, OVERHEAD, Opener, Sealer};
use anchor_protocol::handshake::{Initiator, Responder, Session, service};
use anchor_protocol::link::LinkCodec;
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Features, Moment, Policy, Refusal};

use crate::frames::policies;
use crate::support::*;

const DATA: u8 = 1;
const OFFER: u8 = 8;
const ANSWER: u8 = 9;
const CONFIRM: u8 = 10;
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// One end of a channel, with what it has sealed and the data that it has been given.
pub(crate) struct End {
    sealer: Sealer,
    opener: Opener,
    pub outgoing: Vec<u8>,
    delivered: Vec<u8>,
}

impl End {
    fn new(session: Session, policy: &Policy) -> Self {
        let (sealer, opener) = session.into_frames(policy, Moment::ZERO);
        Self { sealer, opener, outgoing: Vec::new(), delivered: Vec::new() }
    }

    pub(crate) fn exchange(&mut self, now: Moment, seed: u8) -> Result<(), Refusal> {
        self.sealer.exchange(&mut self.opener, now, || prg(seed), &mut self.outgoing)
    }

    pub(crate) fn send(&mut self, frame: Frame<'_>) {
        self.sealer.seal(frame, &mut self.outgoing);
    }

    pub(crate) fn open(&mut self, wire: &[u8]) -> Result<(), Refusal> {
        let used = self.opener.open(&mut wire.to_vec(), |frame| {
            if let Frame::Data(body) = frame {
                self.delivered.extend_from_slice(body);
            }
            Ok(())
        })?;
        assert_eq!(used, wire.len());
        Ok(())
    }

    fn take_outgoing(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outgoing)
    }
}

/// The initiator's session and the responder's, when both offer the exchange.
pub(crate) fn marked_sessions(path: &mut Path) -> (Session, Session) {
    // Not `ALL`, since the vectors are made from these and must outlast later features.
    let features = Features::QUIET.with(Features::EXCHANGE);
    handshake_with([features; 2], &mut ratchet(0), &mut ratchet(0), path, &mut prg(0)).unwrap()
}

/// The switch's end and the controller's, before their first exchange.
pub(crate) fn ends(policy: &Policy) -> (End, End) {
    let (switch, controller) = marked_sessions(&mut Path::default());
    (End::new(switch, policy), End::new(controller, policy))
}

fn links() -> [LinkCodec; 2] {
    let (device, anchor) = marked_sessions(&mut Path::default());
    [device, anchor].map(|session| LinkCodec::new(session, 100))
}

fn kinds(mut wire: &[u8]) -> Vec<u8> {
    std::iter::from_fn(|| {
        let (frame, rest) = wire.split_at(Opener::frame_len(wire).unwrap()?);
        wire = rest;
        Some(frame[0])
    })
    .collect()
}

/// Seals any frame in the place of one of `ends`, as only a holder of the key can.
struct Forger {
    chain: Idvv,
    count: u64,
}

impl Forger {
    /// `seed` names the direction.
    fn new(seed: Label) -> Self {
        let mut path = Path::default();
        marked_sessions(&mut path);
        let [hello, challenge, _] = &path.recording[..] else { panic!() };
        // A challenge ends with its nonce, then a byte string's head and the proof.
        let nonce = &challenge[challenge.len() - 66..][..32];
        let transcript = digest(Label::Transcript, &[hello, &[0; 4], nonce]);
        let derive = |label| ratchet(0).key().derive(label, &[&transcript]);
        let chain = Idvv::setup(Generator::Salsa20, &derive(seed), &derive(Label::TrafficSecret));
        Self { chain, count: 0 }
    }

    fn seal(&mut self, kind: u8, body: &[u8]) -> Vec<u8> {
        let [high, low] = u16::try_from(body.len()).unwrap().to_be_bytes();
        let header = [kind, 1, high, low];
        let mut nonce = [0; NONCE_LEN];
        nonce[..12].copy_from_slice(&[&header[..], &self.count.to_be_bytes()].concat());
        self.count += 1;
        let mut frame = [&header[..], &[0; TAG_LEN], body].concat();
        let mut batch = Batch::new(Protection::Encrypt);
        batch.push(KeySource::Next(&mut self.chain), nonce, header.len(), body.len());
        batch.seal(&mut frame);
        frame
    }
}

fn assert_hourly(offers: &[Moment], end: Moment) {
    assert_eq!(offers.first(), Some(&Moment::ZERO));
    for gap in [offers, &[end]].concat().windows(2).map(|pair| pair[1] - pair[0]) {
        assert!(gap < HOUR, "{offers:?}");
    }
    assert!(offers.len() < 10, "an exchange is no part of each message's cost: {offers:?}");
}

#[test]
fn invariant_14_a_channel_exchanges_within_each_hour_and_loses_nothing_under_any_policy() {
    for policy in policies() {
        let mut both = <[End; 2]>::from(ends(&policy));
        let mut sent = [Vec::new(), Vec::new()];
        let mut offers = Vec::new();
        // Each end's frames cross the other's, so data is always in flight past an exchange.
        for minute in 0..=180_u8 {
            let now = MINUTE * minute.into();
            for (end, sent) in both.iter_mut().zip(&mut sent) {
                let mut talk = |end: &mut End, part| {
                    if end.sealer.awaits_exchange() {
                        assert!(minute <= 2, "only the first exchange holds traffic back");
                        return;
                    }
                    let message = [minute, part];
                    end.sealer.seal_messages([&message[..]; 3].into_iter(), &mut end.outgoing);
                    end.sealer.reseed(&key(minute), &mut end.outgoing);
                    end.send(Frame::Data(&message));
                    sent.extend(message.repeat(4));
                };
                end.sealer.tick(now);
                talk(end, 0);
                end.exchange(now, minute).unwrap();
                talk(end, 1);
            }
            let [up, down] = both.each_mut().map(End::take_outgoing);
            offers.extend(kinds(&up).contains(&OFFER).then_some(now));
            both[1].open(&up).unwrap();
            both[0].open(&down).unwrap();
        }
        assert_hourly(&offers, 3 * HOUR);
        assert!(both[1].delivered == sent[0] && both[0].delivered == sent[1], "{policy:?}");
    }
}

#[test]
fn invariant_14_a_link_exchanges_within_each_hour_and_loses_nothing() {
    let mut both = links();
    let mut received = [Vec::new(), Vec::new()];
    let mut offers = Vec::new();
    for minute in 0..=180_u8 {
        let now = MINUTE * minute.into();
        let wires = both.each_mut().map(|link| {
            link.send(&minute);
            link.exchange(now, || prg(minute)).unwrap();
            assert!(minute < 2 || !link.is_holding(), "only the first exchange holds traffic back");
            let wire = link.outgoing().to_vec();
            link.mark_sent(wire.len());
            wire
        });
        offers.extend(kinds(&wires[0]).contains(&OFFER).then_some(now));
        for ((link, wire), received) in both.iter_mut().zip(wires.iter().rev()).zip(&mut received) {
            link.feed(wire).unwrap();
            received.extend(std::iter::from_fn(|| link.receive::<u8>().unwrap()));
        }
    }
    assert_hourly(&offers, 3 * HOUR);
    assert_eq!(received, [(); 2].map(|()| Vec::from_iter(0..=180)));
}

#[test]
fn invariant_14_a_later_exchange_shuts_out_a_copy_of_both_ends_memory() {
    for policy in policies() {
        // Ends with the same randomness are copies of each other.
        let after_an_hour = |later_seed| {
            let (mut switch, mut controller) = ends(&policy);
            for (now, seed) in [(Moment::ZERO, 1), (HOUR, later_seed)] {
                for _ in 0..2 {
                    switch.exchange(now, seed).unwrap();
                    controller.open(&switch.take_outgoing()).unwrap();
                    controller.exchange(now, seed).unwrap();
                    switch.open(&controller.take_outgoing()).unwrap();
                }
            }
            [switch, controller]
        };
        for (guessed_seed, outcome) in [(3, Ok(())), (4, Err(Refusal::BadFrame))] {
            let copies = after_an_hour(guessed_seed).into_iter().rev();
            for (mut sender, mut copy) in after_an_hour(3).into_iter().zip(copies) {
                sender.send(Frame::Data(b"secret"));
                assert_eq!(copy.open(&sender.outgoing), outcome, "{policy:?}");
            }
        }
    }
}

#[test]
fn invariant_14_no_data_is_accepted_before_the_first_exchange() {
    for policy in policies() {
        let (switch, controller) = ends(&policy);
        let (fresh_switch, fresh_controller) = ends(&policy);
        for (mut sender, mut receiver) in [(switch, fresh_controller), (controller, fresh_switch)] {
            sender.send(Frame::Data(b"early"));
            assert_eq!(receiver.open(&sender.outgoing), Err(Refusal::Malformed));
            assert!(receiver.delivered.is_empty());
        }
        // Nor between the offer and its confirmation.
        let (mut switch, mut controller) = ends(&policy);
        switch.exchange(Moment::ZERO, 1).unwrap();
        controller.open(&switch.take_outgoing()).unwrap();
        controller.exchange(Moment::ZERO, 2).unwrap();
        switch.send(Frame::Data(b"early"));
        assert_eq!(controller.open(&switch.outgoing), Err(Refusal::Malformed));
        assert!(controller.delivered.is_empty());
    }
}

#[test]
fn invariant_14_a_link_sends_no_message_before_the_first_exchange() {
    let sent = links().map(|mut link| {
        link.send(&7_u8);
        link.exchange(HOUR, || prg(1)).unwrap();
        kinds(link.outgoing())
    });
    assert_eq!(sent, [vec![OFFER], vec![]]);
}

/// Both ends after `count` exchanges, on a ratchet from this `root`. Their randomness is always the
/// same, and so are the nonces, the private keys and each exchange's secret.
fn exchanged_ends(root: u8, count: u32, policy: &Policy) -> [End; 2] {
    let [ours, theirs] = &mut [(); 2].map(|()| Ratchet::new(&key(root)));
    let sessions =
        handshake_with([Features::ALL; 2], ours, theirs, &mut Path::default(), &mut prg(0));
    let [mut switch, mut controller] =
        <[Session; 2]>::from(sessions.unwrap()).map(|session| End::new(session, policy));
    for now in (0..count).map(|hour| HOUR * hour) {
        let mut sent = Vec::new();
        for _ in 0..2 {
            switch.exchange(now, 1).unwrap();
            sent.extend(kinds(&switch.outgoing));
            controller.open(&switch.take_outgoing()).unwrap();
            controller.exchange(now, 2).unwrap();
            sent.extend(kinds(&controller.outgoing));
            switch.open(&controller.take_outgoing()).unwrap();
        }
        assert_eq!(sent, [OFFER, ANSWER, CONFIRM]);
    }
    [switch, controller]
}

/// Breaking X25519 and ML-KEM gives at most every private key. So the breaker here repeats the
/// whole conversation with the two ends' own randomness, and has only the ratchet to guess.
#[test]
fn invariant_11_with_every_private_key_a_stranger_still_reads_and_forges_nothing() {
    for (policy, count) in policies().flat_map(|it| [(it, 1), (it, 3)]) {
        // The right guess shows that the breaker lacks nothing else.
        for (guess, outcome) in [(1, Ok(())), (2, Err(Refusal::BadFrame))] {
            let copies = exchanged_ends(guess, count, &policy).into_iter().rev();
            for (mut honest, mut breaker) in
                exchanged_ends(1, count, &policy).into_iter().zip(copies)
            {
                honest.send(Frame::Data(b"secret"));
                breaker.send(Frame::Data(b"forged"));
                assert_eq!(breaker.open(&honest.outgoing), outcome, "{policy:?}");
                assert_eq!(honest.open(&breaker.outgoing), outcome, "{policy:?}");
            }
        }
    }
}

#[test]
fn invariant_11_with_the_same_randomness_a_stranger_still_passes_for_neither_end() {
    let steps_of = |root| {
        let [ours, theirs] = &mut [(); 2].map(|()| Ratchet::new(&key(root)));
        let mut path = Path::default();
        handshake_with([Features::ALL; 2], ours, theirs, &mut path, &mut prg(0)).unwrap();
        [0, 1, 2].map(|at| Step::parse(&path.recording[at], MAX_FROM_RESPONDER).unwrap().unwrap().0)
    };
    for (guess, refusal) in [(1, None), (2, Some(Refusal::BadProof))] {
        let [Step::Hello(hello), challenge, proof] = steps_of(guess) else { panic!() };
        let (all, random) = (Features::ALL, &mut prg(0));
        let (initiator, _) =
            Initiator::start_with(all, service::OPENFLOW, HANDLE, &ratchet(0), random);
        let (responder, _) = Responder::answer_with(all, &hello, &ratchet(0), random).unwrap();
        assert_eq!(initiator.finish(&challenge, &mut ratchet(0)).err(), refusal);
        assert_eq!(responder.finish(&proof, &mut ratchet(0)).err(), refusal);
    }
}

#[test]
fn the_exchange_is_used_only_when_both_ends_offer_it() {
    let all = [Features::NONE, Features::QUIET, Features::ALL];
    for offered in all.into_iter().flat_map(|ours| all.map(|theirs| [ours, theirs])) {
        let path = &mut Path::default();
        let sessions = handshake_with(offered, &mut ratchet(0), &mut ratchet(0), path, &mut prg(0));
        for session in <[Session; 2]>::from(sessions.unwrap()) {
            let end = End::new(session, &Policy::default());
            assert_eq!(end.sealer.awaits_exchange(), offered == [Features::ALL; 2], "{offered:?}");
        }
    }
}

/// The features of each session that comes of a handshake whose steps pass through `change`.
fn features_despite(mut change: impl FnMut(usize, &mut Vec<u8>)) -> Vec<Features> {
    let mut features = Vec::new();
    let mut carry = |number, step: Step| {
        let mut bytes = step.to_bytes();
        change(number, &mut bytes);
        Some(Step::parse(&bytes, MAX_FROM_RESPONDER).ok()??.0)
    };
    let mut run = || {
        let (initiator, hello) = Initiator::start_with(
            Features::ALL,
            service::OPENFLOW,
            HANDLE,
            &ratchet(0),
            &mut prg(1),
        );
        let Step::Hello(hello) = carry(0, hello)? else { return None };
        let (responder, challenge) =
            Responder::answer_with(Features::ALL, &hello, &ratchet(0), &mut prg(2)).ok()?;
        let finished = initiator.finish(&carry(1, challenge)?, &mut ratchet(0)).ok();
        features.extend(finished.as_ref().map(|(session, _)| session.features()));
        // The path can send a last step of its own, whether or not the initiator has.
        let proof = finished.map_or(Step::Refused(Refusal::BadProof), |(_, proof)| proof);
        features.push(responder.finish(&carry(2, proof)?, &mut ratchet(0)).ok()?.features());
        Some(())
    };
    run();
    features
}

#[test]
fn invariant_14_no_changed_dropped_or_repeated_byte_turns_the_exchange_off() {
    let mut lens = Vec::new();
    assert_eq!(features_despite(|_, bytes| lens.push(bytes.len())), [Features::ALL; 2]);
    for (step, at) in (0..3).flat_map(|step| (0..lens[step]).map(move |at| (step, at))) {
        for change in 0..10 {
            let features = features_despite(|number, bytes| match change {
                _ if number != step => {}
                8 => drop(bytes.remove(at)),
                9 => bytes.insert(at, bytes[at]),
                bit => bytes[at] ^= 1 << bit,
            });
            assert!(features.iter().all(|&has| has == Features::ALL), "{step}, {at}, {change}");
        }
    }
    // Nor does taking the mark out of both nonces, so that each end thinks the other is old.
    let mut marks = 0;
    let unmarked = features_despite(|_, bytes| {
        if let Some(at) = bytes.windows(8).position(|window| window == b"ANCRfeat") {
            bytes[at] ^= 1;
            marks += 1;
        }
    });
    assert_eq!((marks, unmarked), (2, Vec::new()));
}

#[test]
fn invariant_14_no_step_replayed_from_before_an_upgrade_turns_the_exchange_off() {
    // The same key at the same epoch, as after a restore.
    let mut old = Path::default();
    handshake(&mut ratchet(0), &mut ratchet(0), &mut old, &mut prg(0)).unwrap();
    for replayed in 1..8 {
        let features = features_despite(|number, bytes| {
            if replayed & (1 << number) != 0 {
                bytes.clone_from(&old.recording[number]);
            }
        });
        assert!(features.iter().all(|&has| has == Features::ALL), "steps {replayed:03b}");
    }
}

#[test]
fn invariant_14_a_dropped_or_replayed_frame_of_the_exchange_ends_the_channel() {
    let (mut switch, mut controller) = ends(&Policy::default());
    switch.exchange(Moment::ZERO, 1).unwrap();
    let offer = switch.take_outgoing();
    controller.open(&offer).unwrap();
    controller.exchange(Moment::ZERO, 2).unwrap();
    switch.open(&controller.take_outgoing()).unwrap();
    switch.exchange(Moment::ZERO, 1).unwrap();
    let confirm = switch.take_outgoing();
    switch.send(Frame::Data(b"data"));
    let frames = [offer, confirm, switch.take_outgoing()];
    let deliver = |order: &[usize]| {
        let (_, mut controller) = ends(&Policy::default());
        for &at in order {
            controller.open(&frames[at])?;
            controller.exchange(Moment::ZERO, 2)?;
        }
        Ok(controller.delivered)
    };
    assert_eq!(deliver(&[0, 1, 2]), Ok(b"data".to_vec()));
    for order in [&[2][..], &[1, 2], &[0, 2], &[0, 0], &[0, 1, 1], &[0, 1, 0]] {
        assert_eq!(deliver(order), Err(Refusal::BadFrame), "{order:?}");
    }
}

#[test]
fn a_bad_encapsulation_key_or_a_low_order_point_in_an_offer_ends_the_connection() {
    let answered = |change: fn(&mut [u8])| {
        let mut offer = Offer::new(&mut prg(1)).public().to_vec();
        change(&mut offer);
        let [_, mut anchor] = links();
        anchor.send(&7_u8);
        anchor.feed(&Forger::new(Label::InitiatorSeed).seal(OFFER, &offer)).unwrap();
        (anchor.exchange(Moment::ZERO, || prg(2)), kinds(anchor.outgoing()))
    };
    assert_eq!(answered(|_| {}), (Ok(()), vec![ANSWER, DATA]));
    let refused = (Err(Refusal::Malformed), Vec::new());
    // The first coefficient becomes 4095, and the modulus is 3329.
    assert_eq!(answered(|offer| offer[32..34].fill(0xff)), refused);
    assert_eq!(answered(|offer| offer[..32].fill(0)), refused);
    assert_eq!(answered(|offer| offer[..32].copy_from_slice(&point_of_order_four())), refused);
}

#[test]
fn a_low_order_point_in_an_answer_ends_the_connection() {
    let finished = |point: Option<[u8; 32]>| {
        let (mut switch, _) = ends(&Policy::default());
        switch.exchange(Moment::ZERO, 1).unwrap();
        let offer = Offer::new(&mut prg(1));
        let (mut answer, _) = exchange::answer(offer.public(), &[0; 32], &mut prg(2)).unwrap();
        point.inspect(|point| answer[..32].copy_from_slice(point));
        switch.open(&Forger::new(Label::ResponderSeed).seal(ANSWER, &answer))
    };
    assert_eq!(finished(None), Ok(()));
    assert_eq!(finished(Some([0; 32])), Err(Refusal::Malformed));
    assert_eq!(finished(Some(point_of_order_four())), Err(Refusal::Malformed));
}

fn point_of_order_four() -> [u8; 32] {
    std::array::from_fn(|at| (at == 0).into())
}

#[test]
fn a_frame_of_the_exchange_out_of_its_turn_ends_the_connection() {
    let offer = Offer::new(&mut prg(1)).public().to_vec();
    let body = |kind| match kind {
        OFFER => offer.clone(),
        ANSWER => vec![9; ANSWER_LEN],
        _ => Vec::new(),
    };
    for order in [&[ANSWER][..], &[CONFIRM], &[OFFER, OFFER], &[OFFER, CONFIRM]] {
        let mut forger = Forger::new(Label::InitiatorSeed);
        let wire: Vec<_> = order.iter().flat_map(|&kind| forger.seal(kind, &body(kind))).collect();
        assert_eq!(ends(&Policy::default()).1.open(&wire), Err(Refusal::Malformed), "{order:?}");
    }
}

#[test]
fn invariant_12_a_holder_of_the_key_gets_one_answer_a_minute() {
    let (mut switch, mut controller) = ends(&Policy::default());
    let mut answers = Vec::new();
    for second in 0..150 {
        // The switch's clock runs so fast that it offers again as soon as it can.
        for extra in 0..2 {
            switch.exchange(HOUR * (2 * second + extra), 1).unwrap();
        }
        controller.open(&switch.take_outgoing()).unwrap();
        controller.exchange(Duration::from_secs(second.into()), 2).unwrap();
        answers.extend(kinds(&controller.outgoing).contains(&ANSWER).then_some(second));
        switch.open(&controller.take_outgoing()).unwrap();
    }
    assert_eq!(answers, [0, 60, 120]);
}

/// Making or answering an offer needs randomness, so an end that draws none has done neither.
#[test]
fn invariant_7_a_stranger_costs_no_public_key_operation() {
    let mut path = Path::default();
    marked_sessions(&mut path);
    let [hello, _, proof] = [0, 1, 2]
        .map(|at| Step::parse(&path.recording[at], MAX_FROM_RESPONDER).unwrap().unwrap().0);
    let Step::Hello(hello) = hello else { panic!() };

    // A recorded hello costs a nonce, and its recorded proof gives no session to exchange in.
    let mut random = prg(5);
    let (responder, _) =
        Responder::answer_with(Features::ALL, &hello, &ratchet(0), &mut random).unwrap();
    let mut after_a_nonce = prg(5);
    after_a_nonce.bytes::<32>();
    assert_eq!(random.key(), after_a_nonce.key());
    assert_eq!(responder.finish(&proof, &mut ratchet(0)).unwrap_err(), Refusal::BadProof);

    // Behind someone else's proof, a sound offer with no key to seal it is not looked at.
    let (_, End { mut sealer, mut opener, .. }) = ends(&Policy::default());
    let mut unsealed = Forger::new(Label::InitiatorSeed).seal(OFFER, &[0; OFFER_LEN]);
    unsealed[OVERHEAD..].copy_from_slice(Offer::new(&mut prg(1)).public());
    assert_eq!(opener.open(&mut unsealed, |_| Ok(())), Err(Refusal::BadFrame));
    let no_randomness = || panic!("a stranger's offer is being answered");
    sealer.exchange(&mut opener, HOUR, no_randomness, &mut Vec::new()).unwrap();
}
