#![no_main]

use anchor_fuzz::{run, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("to_manager"), |input: &[u8]| run("to_manager", input));
