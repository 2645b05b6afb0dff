//! Runs the fuzz targets on seeded mutations, and takes every message on a round trip.

#[allow(unreachable_pub, reason = "it is a library in its own workspace")]
#[path = "../../fuzz/src/lib.rs"]
mod fuzz;
mod health;

use std::fmt::Debug;

use anchor_protocol::codec::{Value, decode, encode};
use fuzz::TARGETS;
use fuzz::samples::Samples;

const MUTATIONS: usize = 400;
const ROUND_TRIPS: u8 = 40;

fn mutate(seeds: &[Vec<u8>], dice: &mut Samples) -> Vec<u8> {
    let mut input = seeds[dice.below(seeds.len())].clone();
    for _ in 0..=dice.below(3) {
        let at = dice.below(input.len() + 1);
        let end = input.len().min(at + 1);
        let replacement = match dice.below(6) {
            0 => Vec::new(),
            1 => seeds[dice.below(seeds.len())].clone(),
            // CBOR's largest integer, and the start of its longest list.
            2 => [&[[0x1b, 0x9b][dice.below(2)]][..], &[0xff; 8]].concat(),
            3 => input[at..end].iter().map(|byte| byte ^ 1 << dice.below(8)).collect(),
            _ => vec![dice.number() as u8],
        };
        input.splice(at..end, replacement);
    }
    input
}

#[test]
fn every_target_survives_its_seeds_and_their_mutations() {
    for target in TARGETS {
        let mut dice = Samples::new(0);
        let seeds = (target.seeds)(&mut dice);
        for input in seeds.iter().cloned().chain((0..MUTATIONS).map(|_| mutate(&seeds, &mut dice)))
        {
            let outcome = std::panic::catch_unwind(|| (target.run)(&input));
            assert!(outcome.is_ok(), "{} fails on {input:02x?}", target.name);
        }
    }
}

/// Keys print as nothing, so the bytes are compared too.
fn round_trip<T: Value + Debug>(values: impl IntoIterator<Item = T>) {
    for value in values {
        let bytes = encode(&value);
        let read: T = decode(&bytes).unwrap_or_else(|why| panic!("{why}: {value:?}"));
        assert_eq!((format!("{read:?}"), &*encode(&read)), (format!("{value:?}"), &*bytes));
        assert!(decode::<T>(&bytes[..bytes.len() - 1]).is_err(), "cut short: {value:?}");
        assert!(decode::<T>(&[&bytes[..], &[0]].concat()).is_err(), "with a tail: {value:?}");
    }
}

#[test]
fn every_message_reads_back_as_it_was_written() {
    for mut samples in (0..ROUND_TRIPS).map(Samples::new) {
        round_trip(samples.steps());
        round_trip(samples.device_messages());
        round_trip(samples.messages_for_a_device());
        round_trip(samples.requests());
        round_trip(samples.replies());
        round_trip(samples.orders());
        round_trip(samples.claim_answers());
        round_trip([samples.token()]);
        round_trip([samples.join_parcel()]);
        round_trip([samples.recovery_parcel()]);
        round_trip([samples.notice()]);
    }
}
