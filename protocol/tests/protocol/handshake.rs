use anchor_crypto::Ratchet;
use anchor_protocol::Refusal;
use anchor_protocol::handshake::{Initiator, RESERVE, Responder, service};
use anchor_protocol::step::Step;

use crate::support::*;

fn hello(key: &Ratchet, seed: u8) -> (Initiator, anchor_protocol::handshake::Hello) {
    let (initiator, Step::Hello(hello)) =
        Initiator::start(service::DEVICE, HANDLE, key, &mut prg(seed))
    else {
        panic!()
    };
    (initiator, hello)
}

#[test]
fn invariant_6_either_end_catches_up_from_any_distance() {
    for (ours, theirs) in [(0, 0), (0, 1), (1, 0), (3, 4_000_000_000), (4_000_000_000, 3)] {
        let mut initiator = ratchet(ours);
        let mut responder = ratchet(theirs);
        handshake(&mut initiator, &mut responder, &mut Path::default(), &mut prg(0)).unwrap();
        let next = ratchet(ours.max(theirs) + 1);
        assert_eq!((&initiator, &responder), (&next, &next));
    }
}

#[test]
fn invariant_6_handshakes_that_finish_out_of_order_never_move_the_key_back() {
    let mut ours = ratchet(0);
    let mut theirs = ratchet(0);
    let mut half_done = Vec::new();
    for seed in 0..3 {
        let (initiator, hello) = hello(&ours, seed);
        let (responder, challenge) = Responder::answer(&hello, &theirs, &mut prg(seed)).unwrap();
        half_done.push((responder, initiator.finish(&challenge, &mut ours).unwrap().1));
    }
    for (responder, proof) in half_done.into_iter().rev() {
        responder.finish(&proof, &mut theirs).unwrap();
        assert_eq!(theirs, ratchet(3));
    }
}

#[test]
fn invariant_7_every_flipped_bit_is_refused_and_moves_no_key_unproved() {
    let mut clean = Path::default();
    handshake(&mut ratchet(5), &mut ratchet(7), &mut clean, &mut prg(0)).unwrap();
    for bit in 0..clean.bits() {
        let mut ours = ratchet(5);
        let mut theirs = ratchet(7);
        let mut path = Path { flip: Some(bit), ..Path::default() };
        assert!(handshake(&mut ours, &mut theirs, &mut path, &mut prg(0)).is_err(), "bit {bit}");
        // By the third message the responder has proved itself, and the initiator has moved on.
        let ours_expected = if path.recording.len() == 3 { 8 } else { 5 };
        assert_eq!((ours, theirs), (ratchet(ours_expected), ratchet(7)), "bit {bit}");
        assert!(
            path.recording.len() < 3 || path.recording[..2] == clean.recording[..2],
            "bit {bit}"
        );
    }
}

#[test]
fn invariant_7_a_replayed_or_reflected_proof_is_refused() {
    let (initiator, hello) = hello(&ratchet(0), 1);
    let (_, challenge) = Responder::answer(&hello, &ratchet(0), &mut prg(2)).unwrap();
    let (_, recorded) = initiator.finish(&challenge, &mut ratchet(0)).unwrap();

    let mut restored = ratchet(0);
    let (responder, _) = Responder::answer(&hello, &restored, &mut prg(3)).unwrap();
    assert_eq!(responder.finish(&recorded, &mut restored).unwrap_err(), Refusal::BadProof);

    let (responder, challenge) = Responder::answer(&hello, &restored, &mut prg(4)).unwrap();
    let challenge = challenge.to_bytes();
    let mut reflected = recorded.to_bytes();
    let at = reflected.len() - 32;
    reflected[at..].copy_from_slice(&challenge[challenge.len() - 32..]);
    let (reflected, _) = Step::parse(&reflected, 512).unwrap().unwrap();
    assert_eq!(responder.finish(&reflected, &mut restored).unwrap_err(), Refusal::BadProof);
    assert_eq!(restored, ratchet(0));
}

#[test]
fn another_key_is_refused() {
    let mut other = Ratchet::new(&key(9));
    let result = handshake(&mut other, &mut ratchet(0), &mut Path::default(), &mut prg(0));
    assert_eq!(result.unwrap_err(), Refusal::BadProof);
}

/// Runs a handshake, and returns whether the initiator and the responder each saw a jump.
fn jumps_seen(initiating: &mut Ratchet, responding: &mut Ratchet) -> [bool; 2] {
    let (initiator, hello) = hello(initiating, 1);
    let (responder, challenge) = Responder::answer(&hello, responding, &mut prg(2)).unwrap();
    let (session, proof) = initiator.finish(&challenge, initiating).unwrap();
    [session, responder.finish(&proof, responding).unwrap()].map(|end| end.epoch_jumped())
}

#[test]
fn invariant_6_a_copied_key_cannot_use_up_either_end_and_the_attempt_shows() {
    for epoch in [RESERVE, u32::MAX - 1, u32::MAX] {
        let mut responder = ratchet(5);
        assert!(jumps_seen(&mut ratchet(epoch), &mut responder)[1]);
        let mut initiator = ratchet(5);
        assert!(jumps_seen(&mut initiator, &mut ratchet(epoch))[0]);
        assert_eq!([initiator.epoch(), responder.epoch()], [RESERVE; 2]);

        // Each goes on with its honest peer, and still erases every key that it has used.
        for (mut ours, mut theirs) in [(initiator, ratchet(5)), (ratchet(5), responder)] {
            for _ in 0..3 {
                assert_eq!(jumps_seen(&mut ours, &mut theirs), [true; 2]);
            }
            assert_eq!([ours.epoch(), theirs.epoch()], [RESERVE + 3; 2]);
        }
    }
}

#[test]
fn invariant_6_a_restored_backup_is_no_jump_and_a_used_up_key_still_works() {
    assert_eq!(jumps_seen(&mut ratchet(3), &mut ratchet(20_000)), [false; 2]);
    assert_eq!(jumps_seen(&mut ratchet(20_000), &mut ratchet(3)), [false; 2]);
    assert_eq!(jumps_seen(&mut ratchet(u32::MAX), &mut ratchet(u32::MAX)), [true; 2]);
}
