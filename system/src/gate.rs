//! The bound on unproved connections, for a daemon that gives each connection a task.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::Refusal;
use anchor_protocol::gate::{Limits, Place, WaitingRoom};
use rustix::process::{Resource, getrlimit};
use tokio::sync::oneshot;

use crate::{clock, lock};

/// The limits of a protected port in this process.
pub fn handshake_limits() -> Limits {
    Limits::for_descriptors(descriptors())
}

fn descriptors() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Hands out permits, and tells a permit's holder when a newer connection has taken its place.
#[derive(Clone)]
pub struct Gate(Arc<Mutex<WaitingRoom<oneshot::Sender<()>>>>);

impl Gate {
    pub fn for_handshakes() -> Self {
        Self(Arc::new(Mutex::new(WaitingRoom::new(handshake_limits()))))
    }

    pub fn for_watchers() -> Self {
        Self(Arc::new(Mutex::new(WaitingRoom::new(Limits::for_watchers(descriptors())))))
    }

    pub fn enter(&self, source: IpAddr) -> GatePermit {
        let (holder, evicted) = oneshot::channel();
        // Dropping the displaced sender is what tells its permit.
        let (place, _displaced) = lock(&self.0).enter(source, holder);
        GatePermit { gate: self.clone(), place, evicted }
    }
}

/// A place inside the gate, given up when dropped.
pub struct GatePermit {
    gate: Gate,
    place: Place,
    evicted: oneshot::Receiver<()>,
}

impl GatePermit {
    /// Resolves when a newer connection has taken this one's place.
    pub async fn evicted(&mut self) {
        if !self.evicted.is_terminated() {
            let _ = (&mut self.evicted).await;
        }
    }

    /// Runs a stage of a handshake, unless it takes longer than `limit` or loses its place.
    pub async fn guard_within<T>(
        &mut self,
        limit: Duration,
        stage: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            () = self.evicted() => Err(Refusal::Overloaded),
            result = clock::within(limit, stage) => result,
        }
    }
}

impl Drop for GatePermit {
    fn drop(&mut self) {
        lock(&self.gate.0).leave(self.place);
    }
}
