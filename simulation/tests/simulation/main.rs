//! A deterministic simulation of a whole site, on the real protocol, authority and manager code.
//! `docs/simulation.md` says what it checks.
//!
//! `ANCHOR_SIM_SEED=N` replays one schedule and tells its story. `ANCHOR_SIM_SEEDS=A..B` runs
//! those seeds in place of the usual ones.

mod anchor;
mod channel;
mod controller;
mod device;
mod dice;
mod executor;
mod link;
mod machine;
mod manager;
mod network;
mod operator;
mod oracle;
mod regressions;
mod schedule;
mod story;
mod switch;
mod verdict;
mod wire;

use std::ops::Range;

use story::{ALOUD, TALLY, Tally};

const USUAL_SEEDS: Range<u64> = 0..500;
const MAX_FAILURES: usize = 20;

/// What the usual seeds must reach, or they would pass by doing nothing.
const EXPECTED: &[&str] = &[
    "anchor found itself behind",
    "anchor restored",
    "anchor stopped for good",
    "association resumed",
    "bit flipped",
    "both copies of a roster lost",
    "connection replayed",
    "crash next to a write",
    "device restored",
    "half-made association rechecked",
    "lease ran out",
    "lease renewed",
    "manager reset",
    "manager restored",
    "pair amended",
    "pair ended",
    "parcel opened",
    "partition",
    "recovered beside the old anchor",
    "recovered in place",
    "revoked",
    "token used again",
    "unused token reissued",
    "write duplicated",
    "write lost",
    "write refused by a full disk",
];

fn number(text: &str) -> u64 {
    text.parse().expect("a seed is a whole number")
}

fn chosen_seeds() -> Option<Range<u64>> {
    if let Ok(seed) = std::env::var("ANCHOR_SIM_SEED") {
        ALOUD.set(true);
        return Some(number(&seed)..number(&seed) + 1);
    }
    let seeds = std::env::var("ANCHOR_SIM_SEEDS").ok()?;
    let (first, end) = seeds.split_once("..").expect("ANCHOR_SIM_SEEDS is FIRST..END");
    Some(number(first)..number(end))
}

fn run(seeds: Range<u64>) -> Tally {
    let fails = |&seed: &u64| {
        let failed = std::panic::catch_unwind(|| schedule::run(seed)).is_err();
        executor::reset();
        if failed {
            eprintln!("replay that with ANCHOR_SIM_SEED={seed}");
        }
        failed
    };
    let failed: Vec<_> = seeds.filter(fails).take(MAX_FAILURES).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    TALLY.take()
}

#[test]
fn every_schedule_keeps_the_invariants_and_ends_connected() {
    let chosen = chosen_seeds();
    let tally = run(chosen.clone().unwrap_or(USUAL_SEEDS));
    tally.iter().for_each(|(kind, count)| println!("{count:10} {kind}"));
    for kind in EXPECTED.iter().filter(|_| chosen.is_none()) {
        assert!(tally.contains_key(kind), "no schedule reached {kind:?}");
    }
}

#[test]
fn a_seed_gives_the_same_schedule_each_time() {
    let outcome = || (run(0..5), dice::roll());
    assert_eq!(outcome(), outcome());
}
