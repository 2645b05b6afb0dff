#![no_main]

use anchor_fuzz::{run, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("from_switch"), |input: &[u8]| run("from_switch", input));
