//! libFuzzer, on the target that `ANCHOR_FUZZ_TARGET` names. One program for all is linked once.
#![no_main]

use std::sync::LazyLock;

use anchor_fuzz::samples::Samples;
use anchor_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("ANCHOR_FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.expect("ANCHOR_FUZZ_TARGET names a target; `scripts/fuzz --help` lists them")
});

/// Writes the target's seed inputs into the directory that `ANCHOR_FUZZ_SEEDS` names, if any.
fn write_seeds() {
    let Some(corpus) = std::env::var_os("ANCHOR_FUZZ_SEEDS") else { return };
    let seeds = (0..4).flat_map(|round| (TARGET.seeds)(&mut Samples::new(round)));
    for (number, seed) in seeds.enumerate() {
        let path = std::path::Path::new(&corpus).join(format!("seed-{number}"));
        std::fs::write(path, seed).expect("a writable corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.run)(input));
