//! A deterministic simulation of a whole site, on the real device, authority and manager.
//! `docs/simulation.md` says what it checks.
//!
//! `ANCHOR_SIM_SEED=N` replays one schedule and tells its story. `ANCHOR_SIM_SEEDS=A..B` runs
//! those seeds in place of the usual ones.

mod anchor;
mod bridge;
mod controller;
mod dice;
mod differential;
mod executor;
mod host;
mod leaks;
mod machine;
mod manager;
mod monitor;
mod network;
mod openflow;
mod operator;
mod oracle;
mod regressions;
mod relay;
mod revocation;
mod schedule;
mod services;
mod sidecar;
mod socket;
mod story;
mod verdict;
mod wire;

use std::ops::Range;

use story::{ALOUD, TALLY, Tally};

const USUAL_SCHEDULES: Range<u64> = 0..400;
const USUAL_PATHS: Range<u64> = 0..200;
const MAX_FAILURES: usize = 20;

/// What the usual seeds must reach, or they would pass by doing nothing.
const EXPECTED: &[&str] = &[
    "amendment stored",
    "anchor found itself behind",
    "anchor moved",
    "anchor restored",
    "anchor stopped for good",
    "association resumed",
    "bit flipped",
    "both copies of a roster lost",
    "bridges removed",
    "clock jumped",
    "connection replayed",
    "controller moved",
    "copy sent with its amendments",
    "crash next to a write",
    "device restored",
    "foreign datapath refused",
    "lease ran out",
    "lease renewed",
    "manager reset",
    "manager restored",
    "manager rolled back",
    "manager of 0.1.0 stored a roster",
    "many bridges on one host",
    "pair ended",
    "parcel opened",
    "partition",
    "power lost",
    "recovered at an address that the master key lacks",
    "recovered beside the old anchor",
    "recovered in place",
    "restarted with no anchor",
    "revoke named a holder",
    "revoked",
    "stale connection replaced",
    "stamp sent to a bystander",
    "started with a stored association",
    "stream ended by policy",
    "stream served",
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

fn run(seeds: Range<u64>, one: fn(u64)) -> Tally {
    let fails = |&seed: &u64| {
        let failed = std::panic::catch_unwind(|| one(seed)).is_err();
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

/// Runs the chosen seeds, or else the usual ones, which must reach all that is `expected`.
fn run_and_count(usual: Range<u64>, one: fn(u64), expected: &[&str]) {
    let chosen = chosen_seeds();
    let tally = run(chosen.clone().unwrap_or(usual), one);
    tally.iter().for_each(|(kind, count)| println!("{count:10} {kind}"));
    for kind in expected.iter().filter(|_| chosen.is_none()) {
        assert!(tally.contains_key(kind), "no seed reached {kind:?}");
    }
}

#[test]
fn every_schedule_keeps_the_invariants_and_ends_connected() {
    run_and_count(USUAL_SCHEDULES, schedule::run, EXPECTED);
}

#[test]
fn every_path_that_works_directly_works_through_the_sidecars() {
    run_and_count(USUAL_PATHS, differential::run, differential::EXPECTED);
}

#[test]
fn a_seed_gives_the_same_schedule_each_time() {
    let outcome = || (run(0..5, schedule::run), run(0..5, differential::run), dice::roll());
    assert_eq!(outcome(), outcome());
}
