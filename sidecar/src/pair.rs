//! The live side of a pair: what its channels share, and how they learn that they must end.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::pairs::Effect;
use anchor_protocol::{Dpid, DpidSet, Kind, Party, Policy, RateLimiter, Refusal, Terms};
use anchor_system::lock;
use tokio::sync::watch;

/// How far ahead of its rate limit a switch may run.
const RATE_BURST: Duration = Duration::from_secs(1);
/// A real switch claims one ID on a channel.
const MAX_CLAIMS: usize = 64;

pub struct Live {
    pub peer: Party,
    pub policy: Policy,
    /// The datapath IDs that the switch may claim, or why the pair has ended.
    standing: watch::Sender<Result<DpidSet, Refusal>>,
    /// One allowance for all of a switch's channels.
    pub pace: Option<Mutex<RateLimiter>>,
    /// For each open channel, the IDs that it has claimed and their OpenFlow versions.
    claims: Mutex<BTreeMap<u64, Vec<(Dpid, u8)>>>,
}

impl Live {
    pub fn new(terms: &Terms, own: Kind) -> Arc<Self> {
        let limit = terms.policy.rate_limit.filter(|_| own == Kind::Controller);
        Arc::new(Self {
            peer: terms.peer(own).clone(),
            policy: terms.policy,
            standing: watch::Sender::new(Ok(terms.dpids.clone())),
            pace: limit.map(|limit| Mutex::new(RateLimiter::new(limit, RATE_BURST))),
            claims: Mutex::default(),
        })
    }

    pub fn follow(effect: Effect<'_, Arc<Self>>) {
        match effect {
            Effect::Ended(pair, reason) => pair.channels.end(reason),
            Effect::Amended(pair) => {
                drop(pair.channels.standing.send_replace(Ok(pair.terms.dpids.clone())))
            }
        }
    }

    pub fn end(&self, reason: Refusal) {
        if reason != Refusal::ShuttingDown {
            tracing::info!(
                reason = reason.label(),
                "the association with {} has ended",
                self.peer.name
            );
        }
        drop(self.standing.send_replace(Err(reason)));
    }

    pub fn channel_count(&self) -> usize {
        lock(&self.claims).len()
    }

    pub fn datapaths(&self) -> Vec<(Dpid, u8)> {
        lock(&self.claims).values().filter_map(|claims| claims.last().copied()).collect()
    }

    pub fn may_claim(&self, dpid: Dpid) -> bool {
        self.standing.borrow().as_ref().is_ok_and(|allowed| allowed.contains(dpid))
    }

    pub fn seat(self: &Arc<Self>) -> Seat {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = NEXT.fetch_add(1, Ordering::Relaxed);
        lock(&self.claims).insert(id, Vec::new());
        Seat { pair: self.clone(), id }
    }
}

/// One channel's place in its pair.
pub struct Seat {
    pub pair: Arc<Live>,
    pub id: u64,
}

impl Seat {
    /// Returns whether the claim is this channel's first of that ID.
    pub fn note_claim(&self, dpid: Dpid, version: u8) -> Result<bool, Refusal> {
        let mut all = lock(&self.pair.claims);
        let claims = all.entry(self.id).or_default();
        let is_new = claims.iter().all(|&(claimed, _)| claimed != dpid);
        if is_new && claims.len() == MAX_CLAIMS {
            return Err(Refusal::Overloaded);
        }
        claims.extend(is_new.then_some((dpid, version)));
        Ok(is_new)
    }

    pub fn last_claim(&self) -> Option<Dpid> {
        lock(&self.pair.claims).get(&self.id)?.last().map(|&(dpid, _)| dpid)
    }

    /// Resolves when the pair ends, or loses an ID that this channel has claimed.
    pub async fn withdrawn(&self) -> Refusal {
        let mut standing = self.pair.standing.subscribe();
        loop {
            let lost = |allowed: &DpidSet| {
                lock(&self.pair.claims)
                    .get(&self.id)
                    .into_iter()
                    .flatten()
                    .any(|&(dpid, _)| !allowed.contains(dpid))
            };
            match &*standing.borrow_and_update() {
                Err(reason) => return *reason,
                Ok(allowed) if lost(allowed) => return Refusal::PolicyChanged,
                Ok(_) => {}
            }
            // The sender lives in `self.pair`.
            let _ = standing.changed().await;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.pair.claims).remove(&self.id);
    }
}

/// How many channels a switch with these IDs may have to one controller.
pub fn channel_limit(dpids: &DpidSet) -> usize {
    256 + 2 * dpids.count_up_to(8192)
}
