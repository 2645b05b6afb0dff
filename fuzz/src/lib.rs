//! The fuzz targets, as plain functions that panic when a property fails. The main workspace's
//! `parsers` test runs them too, so they cannot rot.

mod connections;
mod controls;
mod files;
mod input;
mod inventories;
mod links;
pub(crate) mod network;
mod open_vswitch;
mod protect;
#[cfg(feature = "etcd")]
mod replicas;
pub mod samples;
mod sidecars;
mod stores;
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
    ($($(#[$only:meta])? $module:ident::$name:ident from $seeds:ident,)*) => {
        pub const TARGETS: &[Target] = &[
            $($(#[$only])? Target { name: stringify!($name), run: $module::$name, seeds: $module::$seeds },)*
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
    controls::offers from offer_seeds,
    controls::calls from call_seeds,
    files::key_files from key_file_seeds,
    files::records from record_seeds,
    stores::sqlite from sqlite_seeds,
    stores::key_slot from key_slot_seeds,
    stores::manager_parts from manager_part_seeds,
    #[cfg(feature = "etcd")]
    replicas::etcd from etcd_seeds,
    #[cfg(feature = "etcd")]
    replicas::replica from replica_seeds,
    open_vswitch::ovsdb from ovsdb_seeds,
    open_vswitch::lines from line_seeds,
    files::settings from settings_seeds,
    inventories::inventory from inventory_seeds,
    inventories::netbox from netbox_seeds,
    inventories::faucet from faucet_seeds,
    protect::hosts from host_seeds,
    protect::protect_steps from protect_step_seeds,
    files::text from text_seeds,
    typed::token from token_seeds,
    typed::arguments from argument_seeds,
}
