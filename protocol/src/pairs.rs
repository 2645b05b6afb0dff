//! A device's associations, by peer: their keys, their leases, and their rechecking.
//!
//! Channels belong to the pair, not to one association, so a renewal leaves them alone. `T` is
//! the caller's hold on a pair's channels; whatever returns a pair expects them to be ended.

use std::collections::BTreeMap;

use anchor_crypto::Ratchet;

use crate::association::Association;
use crate::device_link::{HeldTerms, Ruling};
use crate::{EnrolmentId, Handle, Kind, Moment, Refusal, Terms};

/// Associations kept for a switch that has not yet shown which one it ended up with.
const MAX_KEYS: usize = 4;

struct Leased {
    handle: Handle,
    key: Ratchet,
    expires: Moment,
}

pub struct Pair<T> {
    pub terms: Terms,
    pub channels: T,
    /// The end of the newest lease.
    pub expires: Moment,
    /// Oldest first.
    keys: Vec<Leased>,
}

impl<T> Pair<T> {
    /// The association that opens new channels, if one is within its lease.
    pub fn current(&self, now: Moment) -> Option<Handle> {
        self.keys.last().filter(|leased| now < leased.expires).map(|leased| leased.handle)
    }
}

/// How much the device had heard when the anchor gave an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    generation: u64,
    rechecks: u64,
}

impl Mark {
    /// This mark, after the anchor has confirmed the terms at `later`. No confirmation carries an
    /// association into a new generation, since the old anchor knew its AiD.
    pub fn renewed(self, later: Self) -> Self {
        Self { rechecks: later.rechecks, ..self }
    }
}

/// Whether an association that was under way may be installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Current,
    /// It missed a recheck, and needs one of its own.
    Unchecked,
    /// It comes from before a recovery or a revocation, and nothing can save it.
    Void,
}

pub enum Effect<'a, T> {
    Ended(Pair<T>, Refusal),
    /// Only the datapath IDs changed, so only channels that lost theirs must end.
    Amended(&'a Pair<T>),
}

pub struct Pairs<T> {
    own: Kind,
    by_peer: BTreeMap<EnrolmentId, Pair<T>>,
    by_handle: BTreeMap<Handle, EnrolmentId>,
    mark: Mark,
}

impl<T> Pairs<T> {
    pub fn new(own: Kind) -> Self {
        Self { own, by_peer: BTreeMap::new(), by_handle: BTreeMap::new(), mark: Mark::default() }
    }

    pub fn get(&self, peer: EnrolmentId) -> Option<&Pair<T>> {
        self.by_peer.get(&peer)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Pair<T>> {
        self.by_peer.values()
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    pub fn freshness(&self, since: Mark) -> Freshness {
        match self.mark {
            now if now == since => Freshness::Current,
            now if now.generation == since.generation => Freshness::Unchecked,
            _ => Freshness::Void,
        }
    }

    /// Adds an association whose freshness is `Current`. Its terms are the newest known, so they
    /// may end or amend the pair that it joins.
    pub fn install(
        &mut self,
        association: Association,
        channels: impl FnOnce(&Terms) -> T,
        effect: impl FnOnce(Effect<'_, T>),
    ) -> &Pair<T> {
        let Association { handle, key, terms, expires } = association;
        let peer = terms.peer(self.own).enrolment;
        self.apply(
            &Ruling { peer, terms: Some(terms.clone()), reason: Refusal::PolicyChanged },
            effect,
        );
        let pair = self.by_peer.entry(peer).or_insert_with(|| Pair {
            channels: channels(&terms),
            terms,
            expires,
            keys: Vec::with_capacity(1),
        });
        pair.expires = pair.expires.max(expires);
        pair.keys.push(Leased { handle, key, expires });
        self.by_handle.insert(handle, peer);
        // A switch installs only what the controller has proved to hold, so it needs no spare.
        let keep = if self.own == Kind::Switch { 1 } else { MAX_KEYS };
        if pair.keys.len() > keep {
            // The oldest may be the one in use, and the others attempts that the switch lost.
            let dropped = pair.keys.remove(usize::from(keep > 1));
            self.by_handle.remove(&dropped.handle);
        }
        pair
    }

    /// The key that opens channels under `handle`, with its pair's terms and channels.
    pub fn resume(
        &mut self,
        handle: Handle,
        now: Moment,
    ) -> Result<(&mut Ratchet, &Terms, &T), Refusal> {
        let pair = self.by_handle.get(&handle).and_then(|peer| self.by_peer.get_mut(peer));
        let Pair { keys, terms, channels, .. } = pair.ok_or(Refusal::UnknownAssociation)?;
        let leased = keys.iter_mut().find(|leased| leased.handle == handle && now < leased.expires);
        Ok((&mut leased.ok_or(Refusal::UnknownAssociation)?.key, terms, channels))
    }

    /// Starts a recheck of every pair, including those expired with live channels.
    pub fn begin_recheck(&mut self) -> Vec<HeldTerms> {
        self.mark.rechecks += 1;
        self.by_peer.values().map(|pair| HeldTerms::of(&pair.terms, self.own)).collect()
    }

    pub fn apply(&mut self, ruling: &Ruling, effect: impl FnOnce(Effect<'_, T>)) {
        let Some(pair) = self.by_peer.get_mut(&ruling.peer) else { return };
        match &ruling.terms {
            Some(terms) if *terms == pair.terms => {}
            Some(terms)
                if *terms == (Terms { dpids: terms.dpids.clone(), ..pair.terms.clone() }) =>
            {
                pair.terms = terms.clone();
                effect(Effect::Amended(pair));
            }
            _ => {
                if let Some(pair) = self.remove(ruling.peer) {
                    effect(Effect::Ended(pair, ruling.reason));
                }
            }
        }
    }

    /// Erases expired keys, and returns the expired pairs that are strict or have no channel.
    pub fn expire(&mut self, now: Moment, is_idle: impl Fn(&T) -> bool) -> Vec<Pair<T>> {
        let mut over = Vec::new();
        for (peer, pair) in &mut self.by_peer {
            for leased in pair.keys.extract_if(.., |leased| leased.expires <= now) {
                self.by_handle.remove(&leased.handle);
            }
            if pair.expires <= now && (pair.terms.policy.strict || is_idle(&pair.channels)) {
                over.push(*peer);
            }
        }
        over.into_iter().filter_map(|peer| self.remove(peer)).collect()
    }

    /// Drops everything, and voids the associations under way.
    pub fn clear(&mut self) -> Vec<Pair<T>> {
        self.mark.generation += 1;
        self.by_handle.clear();
        std::mem::take(&mut self.by_peer).into_values().collect()
    }

    /// The switch has used `handle`, so it holds none of the pair's older associations.
    pub fn retire_before(&mut self, handle: Handle) {
        let Some(pair) = self.by_handle.get(&handle).and_then(|peer| self.by_peer.get_mut(peer))
        else {
            return;
        };
        let used = pair.keys.iter().position(|leased| leased.handle == handle).unwrap_or(0);
        for leased in pair.keys.drain(..used) {
            self.by_handle.remove(&leased.handle);
        }
    }

    fn remove(&mut self, peer: EnrolmentId) -> Option<Pair<T>> {
        let mut pair = self.by_peer.remove(&peer)?;
        for leased in pair.keys.drain(..) {
            self.by_handle.remove(&leased.handle);
        }
        Some(pair)
    }
}
