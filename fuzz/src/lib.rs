//! The fuzz targets, as plain functions that panic when a property fails. The main workspace's
//! `parsers` test runs them too, so they cannot rot.

mod connections;
mod files;
mod input;
mod inventories;
mod links;
pub(crate) mod network;
pub mod samples;
mod sidecars;
mod typed;

use self::samples::Samples;

/// One fuzz target: what it does with an input, and where its inputs start from.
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
    links::to_manager from to_manager_seeds,
    links::notices from notice_seeds,
    sidecars::strangers from stranger_seeds,
    sidecars::to_device from to_device_seeds,
    sidecars::parcels from parcel_seeds,
    sidecars::associations from association_seeds,
    sidecars::channel from channel_seeds,
    sidecars::from_switch from switch_seeds,
    files::key_files from key_file_seeds,
    files::records from record_seeds,
    inventories::inventory from inventory_seeds,
    inventories::netbox from netbox_seeds,
    inventories::faucet from faucet_seeds,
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
