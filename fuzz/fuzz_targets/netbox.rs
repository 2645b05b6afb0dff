#![no_main]

use anchor_fuzz::{run, write_seeds};

libfuzzer_sys::fuzz_target!(init: write_seeds("netbox"), |input: &[u8]| run("netbox", input));
