#![no_main]

use anchor_fuzz::{run, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("key_files"), |input: &[u8]| run("key_files", input));
