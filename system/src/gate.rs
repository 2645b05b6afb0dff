//! A bound on connections that have not yet proved themselves.
//!
//! At a limit the oldest one makes way. Refusing the newest would let idle connections keep an
//! honest one out, which needs its place for only a round trip.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};

use anchor_protocol::Refusal;
use rustix::process::{Resource, getrlimit};
use tokio::sync::oneshot;

use crate::{clock, lock, wire};

const HANDSHAKES: usize = 8192;
const HANDSHAKES_PER_SOURCE: usize = 2048;

#[derive(Clone)]
pub struct Gate(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    in_all: usize,
    per_source: usize,
    next: u64,
    by_age: BTreeMap<u64, (IpAddr, oneshot::Sender<()>)>,
    by_source: HashMap<IpAddr, BTreeSet<u64>>,
}

impl Gate {
    pub fn new(in_all: usize, per_source: usize) -> Self {
        Self(Arc::new(Mutex::new(Waiting { in_all, per_source, ..Waiting::default() })))
    }

    /// The limits of a protected port. Strangers get at most a quarter of the descriptors.
    pub fn for_handshakes() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let in_all = (descriptors / 4).clamp(1, HANDSHAKES as u64) as usize;
        Self::new(in_all, HANDSHAKES_PER_SOURCE.min(in_all.div_ceil(2)))
    }

    pub fn set_limit(&self, limit: usize) {
        let mut waiting = lock(&self.0);
        (waiting.in_all, waiting.per_source) = (limit, limit);
    }

    pub fn enter(&self, source: IpAddr) -> Pass {
        let source = network_of(source);
        let mut waiting = lock(&self.0);
        let crowded = waiting.by_source.get(&source).filter(|ids| ids.len() >= waiting.per_source);
        let oldest = match crowded {
            Some(ids) => ids.first(),
            None => waiting.by_age.keys().next().filter(|_| waiting.by_age.len() >= waiting.in_all),
        };
        if let Some(&oldest) = oldest {
            waiting.remove(oldest);
        }
        let (id, (holder, evicted)) = (waiting.next, oneshot::channel());
        waiting.next += 1;
        waiting.by_age.insert(id, (source, holder));
        waiting.by_source.entry(source).or_default().insert(id);
        Pass { gate: self.clone(), id, evicted }
    }
}

impl Waiting {
    fn remove(&mut self, id: u64) {
        if let Some((source, _)) = self.by_age.remove(&id)
            && let Some(ids) = self.by_source.get_mut(&source)
            && ids.remove(&id)
            && ids.is_empty()
        {
            self.by_source.remove(&source);
        }
    }
}

/// One IPv6 host can use a whole /64.
fn network_of(source: IpAddr) -> IpAddr {
    match source {
        IpAddr::V4(_) => source,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

/// A place inside the gate, given up when dropped.
pub struct Pass {
    gate: Gate,
    id: u64,
    evicted: oneshot::Receiver<()>,
}

impl Pass {
    /// Resolves when a newer connection has taken this one's place.
    pub async fn evicted(&mut self) {
        if !self.evicted.is_terminated() {
            let _ = (&mut self.evicted).await;
        }
    }

    /// Runs a stage of a handshake, unless it takes too long or loses its place.
    pub async fn guard<T>(
        &mut self,
        stage: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            () = self.evicted() => Err(Refusal::Overloaded),
            result = clock::within(wire::HANDSHAKE_TIME, stage) => result,
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        lock(&self.gate.0).remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evicted(passes: &mut [Pass]) -> Vec<bool> {
        passes
            .iter_mut()
            .map(|pass| pass.evicted.try_recv() == Err(oneshot::error::TryRecvError::Closed))
            .collect()
    }

    fn enter(gate: &Gate, sources: &[&str]) -> Vec<Pass> {
        sources.iter().map(|source| gate.enter(source.parse().unwrap())).collect()
    }

    #[test]
    fn a_crowded_source_displaces_only_its_own() {
        let mut passes = enter(&Gate::new(10, 2), &["127.0.0.2", "fd00::1", "fd00::2", "fd00::3"]);
        assert_eq!(evicted(&mut passes), [false, true, false, false]);
    }

    #[test]
    fn a_full_gate_displaces_the_oldest_and_forgets_those_that_left() {
        let gate = Gate::new(2, 2);
        let mut passes = enter(&gate, &["127.0.0.1", "127.0.0.2", "127.0.0.3"]);
        assert_eq!(evicted(&mut passes), [true, false, false]);
        drop(passes);
        let waiting = lock(&gate.0);
        assert!(waiting.by_age.is_empty() && waiting.by_source.is_empty());
    }
}
