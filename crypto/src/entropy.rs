//! The paper's source of strong entropy (section 4.2, Algorithm 1): 32 pools of noise, and the
//! system's own.

use zeroize::Zeroizing;

use crate::derive::{Wide, wide_digest};
use crate::secret::scrub_stack;
use crate::{Key, Label};

const POOLS: usize = 32;
/// The paper's MAX_LONG: the events after which two pools are drained.
const EVENTS_PER_UPDATE: u64 = 256;

/// The operating system gave no random bytes. No key can be made without them.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the system's random number generator failed: {0}")]
pub struct NoSystemRandomness(getrandom::Error);

/// Where an event that is added to [`Entropy`] comes from. That decides how its pool is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    /// The packet rate that a controller reports.
    ControllerTraffic,
    /// When packets reach the anchor itself.
    AnchorTraffic,
    /// The statistics that a switch reports.
    SwitchStatistics,
    /// Random bytes from the local system.
    System,
}

/// A source of seeds that mixes the system's random bytes with noise from the network, so that a
/// weakness in one of them does not give the seeds away.
pub struct Entropy {
    pools: Box<[Wide; POOLS]>,
    external: Box<Wide>,
    internal: Box<Wide>,
    events: u64,
    next_to_fill: usize,
    next_to_drain: usize,
}

impl Entropy {
    /// `data` is whatever tells this start from others, such as the time and the process ID.
    pub fn setup(data: &[u8]) -> Result<Self, NoSystemRandomness> {
        let external = xor(&system_bytes()?, &wide_digest(Label::EntropySetup, &[data]));
        let internal = xor(&system_bytes()?, &external);
        let mut entropy = Self {
            pools: Box::new(std::array::from_fn(|_| Zeroizing::new([0; 64]))),
            external: Box::new(external),
            internal: Box::new(internal),
            events: 0,
            next_to_fill: 0,
            next_to_drain: 0,
        };
        for pool in entropy.pools.iter_mut() {
            *pool = system_bytes()?;
        }
        Ok(entropy)
    }

    pub fn add(&mut self, feed: Feed, event: &[u8]) {
        let pool = match feed {
            Feed::ControllerTraffic | Feed::SwitchStatistics => {
                self.next_to_fill = (self.next_to_fill + 1) % POOLS;
                self.next_to_fill
            }
            Feed::AnchorTraffic | Feed::System => self.secret_choice(),
        };
        self.pools[pool] =
            wide_digest(Label::EntropyEvent, &[&*self.pools[pool], &[feed as u8], event]);
        self.events += 1;
    }

    pub fn update(&mut self) -> Result<(), NoSystemRandomness> {
        let first = self.next_to_drain;
        let second = (first + 1 + self.secret_choice() % (POOLS - 1)) % POOLS;
        let drained =
            wide_digest(Label::EntropyUpdate, &[&*self.pools[first], &*self.pools[second]]);
        *self.external = xor(&drained, &self.internal);
        self.pools[first] = system_bytes()?;
        self.pools[second] = system_bytes()?;
        self.next_to_drain = (first + 1) % POOLS;
        self.events = 0;
        Ok(())
    }

    pub fn get(&mut self) -> Result<Key, NoSystemRandomness> {
        if self.events >= EVENTS_PER_UPDATE {
            self.update()?;
        }
        let fresh = system_bytes()?;
        *self.internal = wide_digest(Label::EntropyGet, &[&*fresh, &self.events.to_be_bytes()]);
        let key =
            Key::filled(|key| key.copy_from_slice(&xor(&self.external, &self.internal)[..32]));
        // The paper keeps both halves, which would give this output to a later thief.
        *self.internal = wide_digest(Label::EntropyGet, &[&**self.internal]);
        scrub_stack();
        Ok(key)
    }

    /// A pool that no sender of events can predict.
    fn secret_choice(&self) -> usize {
        let stirred = &self.pools[self.events as usize % POOLS];
        usize::from(stirred[0] ^ self.internal[self.events as usize % 64]) % POOLS
    }
}

pub fn system_key() -> Result<Key, NoSystemRandomness> {
    let mut result = Ok(());
    let key = Key::filled(|key| result = getrandom::fill(key));
    result.map(|()| key).map_err(NoSystemRandomness)
}

fn system_bytes() -> Result<Wide, NoSystemRandomness> {
    let mut bytes = Zeroizing::new([0; 64]);
    getrandom::fill(&mut *bytes).map_err(NoSystemRandomness)?;
    Ok(bytes)
}

fn xor(left: &Wide, right: &Wide) -> Wide {
    Zeroizing::new(std::array::from_fn(|i| left[i] ^ right[i]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(before: &[Wide; POOLS], entropy: &Entropy) -> usize {
        before.iter().zip(entropy.pools.iter()).filter(|(old, new)| old != new).count()
    }

    #[test]
    fn a_device_feed_fills_every_pool_in_turn() {
        let mut entropy = Entropy::setup(b"").unwrap();
        let before = entropy.pools.clone();
        (0..POOLS).for_each(|_| entropy.add(Feed::SwitchStatistics, b"same"));
        assert_eq!(changed(&before, &entropy), POOLS);
    }

    #[test]
    fn enough_events_drain_two_pools_into_the_output() {
        let mut entropy = Entropy::setup(b"").unwrap();
        (0..EVENTS_PER_UPDATE).for_each(|_| entropy.add(Feed::AnchorTraffic, b"same"));
        let (pools, external) = (entropy.pools.clone(), entropy.external.clone());
        entropy.get().unwrap();
        assert_eq!((changed(&pools, &entropy), entropy.events), (2, 0));
        assert_ne!(external, entropy.external);
    }

    #[test]
    fn the_state_does_not_give_the_last_output() {
        let mut entropy = Entropy::setup(b"").unwrap();
        let output = entropy.get().unwrap();
        assert_ne!(output.expose()[..], xor(&entropy.external, &entropy.internal)[..32]);
    }
}
