#![no_main]

use anchor_fuzz::{run, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("notices"), |input: &[u8]| run("notices", input));
