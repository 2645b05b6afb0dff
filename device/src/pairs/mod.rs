//! A device's associations, by peer: their keys, their leases, and their rechecking.
//!
//! Channels belong to the pair, not to one association, so a renewal leaves them alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_protocol::association::Association;
use anchor_protocol::device_link::{HeldTerms, Ruling};
use anchor_protocol::{DpidSet, EnrolmentId, Handle, Kind, Moment, RateLimiter, Refusal, Terms};

use crate::io::id::ConnectionId;
use crate::io::stored::{StoredKey, StoredPair};
use crate::timing;

/// Associations kept for a switch that has not yet shown which one it ended up with.
const MAX_KEYS: usize = 4;

/// How many channels a switch with these IDs may have to one controller.
pub(crate) fn channel_limit(dpids: &DpidSet) -> usize {
    256 + 2 * dpids.count_up_to(8192)
}

/// A switch and a controller that are associated, as one of them sees it.
pub struct Pair {
    pub terms: Terms,
    /// The end of the newest lease.
    pub expires: Moment,
    /// Every connection that has proved one of this pair's associations.
    pub(crate) channels: BTreeSet<ConnectionId>,
    /// One allowance for all of a switch's channels, at the controller's sidecar.
    pub(crate) rate_limiter: Option<Arc<Mutex<RateLimiter>>>,
    /// Whether its newest key has jumped ahead, which suggests that it has been copied.
    pub(crate) is_suspect: bool,
    /// When the anchor may next be told of a service that the peer was denied.
    pub(crate) next_denial_report: Moment,
    /// Oldest first.
    keys: Vec<LeasedKey>,
}

struct LeasedKey {
    handle: Handle,
    key: Ratchet,
    expires: Moment,
}

impl Pair {
    /// The association that opens new channels, if one is within its lease.
    pub fn current(&self, now: Moment) -> Option<Handle> {
        self.keys.last().filter(|leased| now < leased.expires).map(|leased| leased.handle)
    }

    /// Every association that is held, oldest first.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.keys.iter().map(|leased| leased.handle)
    }

    /// When the next of its keys must be erased.
    pub(crate) fn next_expiry(&self) -> Option<Moment> {
        self.keys.iter().map(|leased| leased.expires).min()
    }

    /// A strict group's associations stay in memory, since only there can a lease be trusted.
    pub(crate) fn to_stored(&self, now: Moment) -> Option<StoredPair> {
        let stored = |leased: &LeasedKey| StoredKey {
            handle: leased.handle,
            key: leased.key.clone(),
            lease_left_ms: leased.expires.saturating_sub(now).as_millis() as u64,
        };
        (!self.terms.policy.strict && !self.keys.is_empty()).then(|| StoredPair {
            terms: self.terms.clone(),
            keys: self.keys.iter().map(stored).collect(),
        })
    }
}

/// Counts how often the pairs have been rechecked, and how often all have been dropped.
///
/// It is noted when the anchor grants an association. If it has moved by the time that the
/// association is complete, the grant may have been overtaken by a revocation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PairsVersion {
    clears: u64,
    rechecks: u64,
}

impl PairsVersion {
    /// This version, after the anchor has confirmed the terms at `later`. No confirmation carries
    /// an association past a recovery, since the old anchor knew its AiD.
    pub(crate) fn confirmed_at(self, later: Self) -> Self {
        Self { rechecks: later.rechecks, ..self }
    }
}

/// Whether an association that was under way may be installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Current,
    /// It missed a recheck, and needs one of its own.
    Unchecked,
    /// It comes from before a recovery or a revocation, and nothing can save it.
    Void,
}

/// What a ruling did to a pair.
pub(crate) enum Ruled {
    Stands,
    /// Only the datapath IDs or the services changed, so only channels that lost theirs must end.
    Amended,
    Ended(Box<Pair>),
}

/// All of a device's pairs.
pub(crate) struct Pairs {
    own: Kind,
    by_peer: BTreeMap<EnrolmentId, Pair>,
    by_handle: BTreeMap<Handle, EnrolmentId>,
    version: PairsVersion,
}

impl Pairs {
    pub(crate) fn new(own: Kind) -> Self {
        let version = PairsVersion::default();
        Self { own, by_peer: BTreeMap::new(), by_handle: BTreeMap::new(), version }
    }

    pub(crate) fn get(&self, peer: EnrolmentId) -> Option<&Pair> {
        self.by_peer.get(&peer)
    }

    pub(crate) fn get_mut(&mut self, peer: EnrolmentId) -> Option<&mut Pair> {
        self.by_peer.get_mut(&peer)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Pair> {
        self.by_peer.values()
    }

    pub(crate) fn version(&self) -> PairsVersion {
        self.version
    }

    pub(crate) fn freshness(&self, granted: PairsVersion) -> Freshness {
        match self.version {
            now if now == granted => Freshness::Current,
            now if now.clears == granted.clears => Freshness::Unchecked,
            _ => Freshness::Void,
        }
    }

    /// Adds an association. A pair that it joins must have the same terms.
    pub(crate) fn insert(&mut self, association: Association) {
        let Association { handle, key, terms, expires } = association;
        let peer = terms.peer(self.own).enrolment;
        let rate_limit = terms.policy.rate_limit.filter(|_| self.own == Kind::Controller);
        let pair = self.by_peer.entry(peer).or_insert_with(|| Pair {
            terms,
            expires,
            channels: BTreeSet::new(),
            rate_limiter: rate_limit
                .map(|limit| Arc::new(RateLimiter::new(limit, timing::RATE_BURST).into())),
            is_suspect: false,
            next_denial_report: Moment::ZERO,
            keys: Vec::with_capacity(1),
        });
        pair.expires = pair.expires.max(expires);
        pair.is_suspect = false;
        pair.keys.push(LeasedKey { handle, key, expires });
        self.by_handle.insert(handle, peer);
        // A switch installs only what the controller has proved to hold, so it needs no spare.
        let keep = if self.own == Kind::Switch { 1 } else { MAX_KEYS };
        if pair.keys.len() > keep {
            // The oldest may be the one in use, and the others attempts that the switch lost.
            let dropped = pair.keys.remove(usize::from(keep > 1));
            self.by_handle.remove(&dropped.handle);
        }
    }

    /// Takes back a pair that was written `age` ago, if any of its lease is left.
    pub(crate) fn restore(&mut self, stored: StoredPair, age: Duration, now: Moment) {
        for StoredKey { handle, key, lease_left_ms } in stored.keys {
            let left = Duration::from_millis(lease_left_ms).min(stored.terms.policy.lease());
            if left > age {
                let terms = stored.terms.clone();
                self.insert(Association { handle, key, terms, expires: now + left - age });
            }
        }
    }

    /// The peer that shares the association `handle`, and its key, while its lease lasts.
    pub(crate) fn key(
        &mut self,
        handle: Handle,
        now: Moment,
    ) -> Result<(EnrolmentId, &mut Ratchet), Refusal> {
        let peer = *self.by_handle.get(&handle).ok_or(Refusal::UnknownAssociation)?;
        let mut keys = self.by_peer.get_mut(&peer).into_iter().flat_map(|pair| &mut pair.keys);
        let leased = keys.find(|leased| leased.handle == handle && now < leased.expires);
        Ok((peer, &mut leased.ok_or(Refusal::UnknownAssociation)?.key))
    }

    /// Starts a recheck of every pair, including those expired with live channels.
    pub(crate) fn begin_recheck(&mut self) -> Vec<HeldTerms> {
        self.version.rechecks += 1;
        self.by_peer.values().map(|pair| HeldTerms::of(&pair.terms, self.own)).collect()
    }

    pub(crate) fn apply(&mut self, ruling: &Ruling) -> Ruled {
        let Some(pair) = self.by_peer.get_mut(&ruling.peer) else { return Ruled::Stands };
        match &ruling.terms {
            Some(terms) if *terms == pair.terms => Ruled::Stands,
            Some(terms @ Terms { switch, controller, policy, dpids: _, services: _ })
                if (switch, controller, policy)
                    == (&pair.terms.switch, &pair.terms.controller, &pair.terms.policy) =>
            {
                pair.terms = terms.clone();
                Ruled::Amended
            }
            _ => self.remove(ruling.peer).map_or(Ruled::Stands, |pair| Ruled::Ended(pair.into())),
        }
    }

    /// Erases a pair's expired keys. Once all are, it is removed if it is strict or has no channel.
    pub(crate) fn expire(&mut self, peer: EnrolmentId, now: Moment) -> Option<Pair> {
        let pair = self.by_peer.get_mut(&peer)?;
        for leased in pair.keys.extract_if(.., |leased| leased.expires <= now) {
            self.by_handle.remove(&leased.handle);
        }
        let is_over =
            pair.keys.is_empty() && (pair.terms.policy.strict || pair.channels.is_empty());
        is_over.then(|| self.remove(peer)).flatten()
    }

    /// Drops everything, and voids the associations under way.
    pub(crate) fn clear(&mut self) -> Vec<Pair> {
        self.version.clears += 1;
        self.by_handle.clear();
        std::mem::take(&mut self.by_peer).into_values().collect()
    }

    /// The switch has used `handle`, so it holds none of the pair's older associations.
    pub(crate) fn retire_before(&mut self, peer: EnrolmentId, handle: Handle) {
        let Some(pair) = self.by_peer.get_mut(&peer) else { return };
        let used = pair.keys.iter().position(|leased| leased.handle == handle).unwrap_or(0);
        for leased in pair.keys.drain(..used) {
            self.by_handle.remove(&leased.handle);
        }
    }

    fn remove(&mut self, peer: EnrolmentId) -> Option<Pair> {
        let mut pair = self.by_peer.remove(&peer)?;
        for leased in pair.keys.drain(..) {
            self.by_handle.remove(&leased.handle);
        }
        Some(pair)
    }
}

#[cfg(test)]
mod tests;
