//! A process's entropy source and PRG.

use std::sync::Mutex;

use anchor_crypto::{Entropy, Feed, Key, NoSystemRandomness, Prg, system_key};

use crate::{clock, lock};

/// Nothing may go on without randomness, and a generator that worked at start-up does not stop.
const SYSTEM_WORKS: &str = "the system's random number generator has stopped working";

/// A generator straight from the system, which no earlier copy of this process can predict.
pub fn system_generator() -> Prg {
    Prg::from_seed(&system_key().expect(SYSTEM_WORKS))
}

/// A process's entropy pools, and the generator that they feed. Its threads share one.
pub struct Randomness {
    entropy: Mutex<Entropy>,
    prg: Mutex<Prg>,
}

impl Randomness {
    pub fn new() -> Result<Self, NoSystemRandomness> {
        let data = [clock::unix_ms(), std::process::id().into()].map(u64::to_be_bytes);
        let mut entropy = Entropy::setup(data.as_flattened())?;
        Ok(Self { prg: Prg::setup(&mut entropy)?.into(), entropy: entropy.into() })
    }

    /// A generator for one handshake or one request, with new system randomness in it.
    pub fn fresh(&self) -> Prg {
        let mut prg = Prg::from_seed(&lock(&self.prg).key());
        prg.refresh(&system_key().expect(SYSTEM_WORKS));
        prg
    }

    /// Adds an event, and the instant at which it came, to the pools.
    pub fn feed(&self, feed: Feed, event: &[u64]) {
        let instant = clock::now().as_nanos() as u64;
        let bytes: Vec<u8> = event.iter().chain([&instant]).flat_map(|n| n.to_be_bytes()).collect();
        lock(&self.entropy).add(feed, &bytes);
    }

    /// Refreshes the PRG from the pools.
    pub fn reseed(&self) {
        let mut entropy = lock(&self.entropy);
        entropy.add(Feed::System, system_key().expect(SYSTEM_WORKS).expose());
        self.mix(&entropy.get().expect(SYSTEM_WORKS));
    }

    /// Refreshes the PRG from elsewhere, such as the anchor.
    pub fn mix(&self, fresh: &Key) {
        lock(&self.prg).refresh(fresh);
    }
}
