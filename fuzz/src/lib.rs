//! The fuzz targets, as plain functions that panic when a property fails. The main workspace's
//! `parsers` test runs them too, so they cannot rot.

mod connections;
mod files;
mod links;
pub mod samples;
mod site;
mod typed;

use anchor_protocol::codec::{Value, decode, encode};

use self::samples::Samples;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Well-formed inputs, from which mutation starts.
    pub seeds: fn(&mut Samples) -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($module:ident::$name:ident from $seeds:ident,)*) => {
        pub const TARGETS: &[Target] = &[
            $(Target { name: stringify!($name), run: $module::$name, seeds: $module::$seeds },)*
        ];
    };
}

targets! {
    connections::openflow from openflow_seeds,
    connections::steps from step_seeds,
    connections::frames from frame_seeds,
    connections::http from http_seeds,
    links::from_device from device_seeds,
    links::from_manager from manager_seeds,
    links::to_device from to_device_seeds,
    links::to_manager from to_manager_seeds,
    links::parcels from parcel_seeds,
    files::key_files from key_file_seeds,
    files::records from record_seeds,
    files::inventory from inventory_seeds,
    files::text from text_seeds,
    typed::token from token_seeds,
    typed::arguments from argument_seeds,
}

fn target(name: &str) -> &'static Target {
    TARGETS.iter().find(|target| target.name == name).expect("a listed target")
}

pub fn run(name: &str, input: &[u8]) {
    (target(name).run)(input);
}

/// Writes a target's seed inputs into the directory that `ANCHOR_FUZZ_SEEDS` names, if any.
pub fn write_seeds(name: &str) {
    let Some(corpus) = std::env::var_os("ANCHOR_FUZZ_SEEDS") else { return };
    let seeds = (0..4).flat_map(|round| (target(name).seeds)(&mut Samples::new(round)));
    for (number, seed) in seeds.enumerate() {
        let path = std::path::Path::new(&corpus).join(format!("seed-{number}"));
        std::fs::write(path, seed).expect("a writable corpus");
    }
}

/// Decodes `bytes`, and checks that what was accepted survives a round trip.
fn accept<T: Value>(bytes: &[u8]) -> Option<T> {
    let value: T = decode(bytes).ok()?;
    let encoded = encode(&value);
    assert_eq!(*encode(&decode::<T>(&encoded).expect("our own encoding")), *encoded);
    Some(value)
}

/// Several messages in one input, each after a selector byte and a 16-bit length.
fn parts(mut input: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || {
        let (&[selector, high, low], rest) = input.split_first_chunk()?;
        let body;
        (body, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        Some((selector.into(), body))
    })
}

fn part(selector: usize, body: &[u8]) -> Vec<u8> {
    [&[selector as u8][..], &(body.len() as u16).to_be_bytes(), body].concat()
}
