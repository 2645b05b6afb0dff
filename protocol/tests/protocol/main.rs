//! Whole conversations, in one thread and with no network.

#![cfg(test)]

mod addresses;
mod association;
mod exchange;
mod frames;
mod handshake;
mod support;
mod vectors;
