use std::collections::HashSet;
use std::time::Duration;

use anchor_authority::manager_link::Reply;
use anchor_crypto::Generator;
use anchor_crypto::batch::Protection;
use anchor_protocol::codec::{decode, encode};
use anchor_protocol::device_link::{Answer, Ruling, ToDevice};
use anchor_protocol::frame::{Frame, MAX_BODY, OVERHEAD, Opener, Sealer};
use anchor_protocol::link::LinkCodec;
use anchor_protocol::{Moment, Policy, Refusal, Rekey, Terms};
use proptest::prelude::*;

use crate::support::*;

pub(crate) fn policies() -> impl Iterator<Item = Policy> {
    let rekeys = [Rekey::Message, Rekey::Burst, Rekey::Seconds(10), Rekey::Session];
    let kinds = [Protection::Encrypt, Protection::Authenticate]
        .into_iter()
        .flat_map(|p| [(p, Generator::Salsa20), (p, Generator::Sha512)]);
    kinds.flat_map(move |(protection, generator)| {
        rekeys.map(|rekey| Policy { protection, generator, rekey, ..Policy::default() })
    })
}

/// The switch's sealer and the controller's opener.
pub(crate) fn direction(policy: &Policy, seed: u8) -> (Sealer, Opener) {
    let (switch, controller) = sessions(seed);
    (switch.into_frames(policy, Moment::ZERO).0, controller.into_frames(policy, Moment::ZERO).1)
}

fn frame(sealer: &mut Sealer, message: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    sealer.seal_messages([message].into_iter(), &mut out);
    out
}

/// The data delivered, and how many bytes were used.
fn open(opener: &mut Opener, wire: &[u8]) -> (Vec<u8>, Result<usize, Refusal>) {
    let mut data = Vec::new();
    let result = opener.open(&mut wire.to_vec(), |frame| {
        if let Frame::Data(body) = frame {
            data.extend_from_slice(body);
        }
        Ok(())
    });
    (data, result)
}

/// Each frame's step-the-key bit and length.
fn headers(mut wire: &[u8]) -> Vec<(u8, usize)> {
    std::iter::from_fn(|| {
        let len = Opener::frame_len(wire).unwrap()?;
        let header = (wire[1], len - OVERHEAD);
        wire = &wire[len..];
        Some(header)
    })
    .collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn invariant_2_every_policy_carries_the_stream_however_it_is_cut(
        lens in prop::collection::vec(prop_oneof![20 => 1..300_usize, 1 => Just(MAX_BODY)], 1..40),
        cut in 1..5000_usize,
    ) {
        let messages: Vec<Vec<u8>> = lens.iter().map(|&len| (0..len).map(|i| (i + len) as u8).collect()).collect();
        for policy in policies() {
            let (mut sealer, mut opener) = direction(&policy, 0);
            let mut wire = Vec::new();
            for burst in messages.chunks(19) {
                sealer.seal_messages(burst.iter().map(Vec::as_slice), &mut wire);
                sealer.reseed(&key(7), &mut wire);
                sealer.seal(Frame::Keepalive, &mut wire);
            }
            let mut unread = Vec::new();
            let mut delivered = Vec::new();
            for piece in wire.chunks(cut) {
                unread.extend_from_slice(piece);
                let (data, used) = open(&mut opener, &unread);
                unread.drain(..used.unwrap());
                delivered.extend(data);
            }
            prop_assert!(unread.is_empty() && delivered == messages.concat(), "{policy:?}");
        }
    }
}

#[test]
fn invariant_4_no_flipped_bit_lets_its_frame_or_a_later_one_through() {
    for policy in policies() {
        let (mut sealer, _) = direction(&policy, 0);
        let first = frame(&mut sealer, b"one");
        let mut wire = [first.clone(), frame(&mut sealer, b"two")].concat();
        sealer.reseed(&key(7), &mut wire);
        let target = first.len()..wire.len();
        // Enough follows for a frame whose length has grown to be complete.
        wire.extend(frame(&mut sealer, &[3; MAX_BODY]));
        for bit in target.start * 8..target.end * 8 {
            let mut changed = wire.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            let expected: &[u8] = if bit / 8 < 2 * first.len() { b"one" } else { b"onetwo" };
            assert_eq!(
                open(&mut direction(&policy, 0).1, &changed),
                (expected.to_vec(), Err(Refusal::BadFrame)),
                "bit {bit} of {policy:?}"
            );
        }
    }
}

#[test]
fn invariant_4_a_replayed_reordered_or_dropped_frame_ends_the_channel() {
    for policy in policies() {
        let (mut sealer, _) = direction(&policy, 0);
        let frames = [b"a", b"b", b"c"].map(|message| frame(&mut sealer, message));
        for order in [[0, 0, 1], [0, 2, 1], [0, 2, 2]] {
            let (_, mut opener) = direction(&policy, 0);
            let wire = order.map(|at| frames[at].clone()).concat();
            assert_eq!(
                open(&mut opener, &wire),
                (b"a".to_vec(), Err(Refusal::BadFrame)),
                "{policy:?}"
            );
            assert_eq!(
                open(&mut opener, &frames[1]),
                (Vec::new(), Err(Refusal::BadFrame)),
                "it must stay ended"
            );
        }
    }
}

#[test]
fn invariant_4_each_direction_and_each_channel_has_its_own_chain() {
    for policy in policies() {
        let (mut sealer, mut own_opener) = sessions(0).0.into_frames(&policy, Moment::ZERO);
        let sealed = frame(&mut sealer, b"hello");
        assert_eq!(open(&mut own_opener, &sealed).1, Err(Refusal::BadFrame), "reflected");
        // The same key at the same epoch, as after both disks were restored.
        assert_eq!(
            open(&mut direction(&policy, 1).1, &sealed).1,
            Err(Refusal::BadFrame),
            "another channel"
        );
    }
}

#[test]
fn headers_announce_data_and_a_close_behind_any_keepalives() {
    let (mut sealer, _) = direction(&Policy::default(), 1);
    let mut wire = Vec::new();
    let frames = [Frame::Keepalive, Frame::Data(&[6, 0, 0, 1]), Frame::Close(None)];
    let announced = frames.map(|frame| {
        sealer.seal(frame, &mut wire);
        (Opener::announces_data(&wire), Opener::announces_close(&wire))
    });
    assert_eq!(announced, [(false, false), (true, false), (true, true)]);
}

#[test]
fn invariant_4_nothing_opens_after_a_close() {
    let (mut sealer, mut opener) = direction(&Policy::default(), 0);
    let mut wire = Vec::new();
    sealer.seal(Frame::Close(None), &mut wire);
    let mut seen = Vec::new();
    wire.extend(frame(&mut sealer, b"late"));
    let result = opener.open(&mut wire, |frame| {
        seen.push(format!("{frame:?}"));
        Ok(())
    });
    assert_eq!((seen, result), (vec!["Close(None)".to_owned()], Err(Refusal::BadFrame)));
}

#[test]
fn invariant_4_by_default_every_message_has_its_own_box_and_key() {
    let (mut sealer, _) = direction(&Policy::default(), 0);
    let mut wire = Vec::new();
    sealer.seal_messages(std::iter::repeat_n(&[0; 32][..], 100), &mut wire);
    assert_eq!(headers(&wire), [(1, 32); 100]);
    assert_eq!(
        wire.chunks(OVERHEAD + 32).map(|frame| &frame[OVERHEAD..]).collect::<HashSet<_>>().len(),
        100
    );
}

#[test]
fn a_peer_cannot_share_keys_where_policy_forbids_it() {
    let (switch, controller) = sessions(0);
    let mut sealer =
        switch.into_frames(&Policy { rekey: Rekey::Session, ..Policy::default() }, Moment::ZERO).0;
    let wire = [frame(&mut sealer, b"a"), frame(&mut sealer, b"b")].concat();
    let mut opener = controller.into_frames(&Policy::default(), Moment::ZERO).1;
    assert_eq!(open(&mut opener, &wire), (b"a".to_vec(), Err(Refusal::BadFrame)));
}

#[test]
fn each_rekey_setting_steps_the_key_when_it_says() {
    let steps = |rekey| {
        let (mut sealer, _) = direction(&Policy { rekey, ..Policy::default() }, 0);
        let mut wire = Vec::new();
        for second in [0, 9, 10] {
            sealer.tick(Duration::from_secs(second));
            sealer.seal_messages([&[0; 8][..], &[0; 8]].into_iter(), &mut wire);
        }
        headers(&wire)
    };
    assert_eq!(steps(Rekey::Burst), [(1, 16); 3]);
    assert_eq!(steps(Rekey::Seconds(10)), [1, 0, 0, 0, 1, 0].map(|step| (step, 8)));
    assert_eq!(steps(Rekey::Session), [1, 0, 0, 0, 0, 0].map(|step| (step, 8)));
}

fn carry(
    message: &impl anchor_protocol::codec::Value,
    limit: usize,
) -> Result<Option<Reply>, Refusal> {
    let (ours, theirs) = sessions(0);
    let mut sender = LinkCodec::new(ours, 0);
    let mut receiver = LinkCodec::new(theirs, limit);
    sender.send(message);
    sender.outgoing().chunks(9000).try_for_each(|piece| receiver.feed(piece))?;
    receiver.receive()
}

#[test]
fn a_link_carries_long_messages_up_to_its_limit() {
    let long = Reply::Rejected("x".repeat(200_000));
    assert!(
        matches!(carry(&long, 200_100), Ok(Some(Reply::Rejected(text))) if text.len() == 200_000)
    );
    assert_eq!(carry(&long, 199_000).unwrap_err(), Refusal::Malformed);
}

#[test]
fn a_link_passes_over_what_a_later_release_adds() {
    assert!(matches!(carry(&(99_u8, "a new kind".to_owned()), 100), Ok(None)));
    let longer = (1_u8, "old field".to_owned(), "new field".to_owned());
    assert!(matches!(carry(&longer, 100), Ok(Some(Reply::Rejected(text))) if text == "old field"));
}

#[test]
fn invariant_9_terms_from_a_later_release_end_their_pair_and_hide_no_other_ruling() {
    let ruling = |terms| Ruling { peer: SWITCH, terms, reason: Refusal::Revoked };
    let policy = Policy { rekey: Rekey::Seconds(0x17), ..Policy::default() };
    let rulings = vec![ruling(Some(Terms { policy, ..terms() })), ruling(Some(terms()))];
    let mut bytes = encode(&ToDevice::Answer(1, Answer::Rulings(rulings))).to_vec();
    let rekey = bytes.windows(3).position(|window| window == [0x82, 2, 0x17]).unwrap();
    bytes[rekey + 1] = 9;
    let Ok(ToDevice::Answer(_, Answer::Rulings(read))) = decode(&bytes) else { panic!() };
    assert_eq!(
        read.into_iter().map(|ruling| ruling.terms).collect::<Vec<_>>(),
        [None, Some(terms())]
    );
}
