//! How associations begin and end, and what that does to their channels and to the disk.

use anchor_protocol::association::{Association, Subject};
use anchor_protocol::device_link::{Answer, HeldTerms, Question, Ruling};
use anchor_protocol::{EnrolmentId, Refusal, Terms};

use super::{AnswerResult, Asker, Memo, Shared};
use crate::io::Timer;
use crate::io::id::ConnectionId;
use crate::io::interface::Report;
use crate::io::store::Changes;
use crate::io::stored::StoredAssociations;
use crate::pairs::{Freshness, Pair, PairsVersion, Ruled};

/// An association that both ends have agreed on, and that this one has not yet installed.
pub(crate) struct Granted {
    pub association: Association,
    pub subject: Subject,
    /// The version of the pairs when the anchor last vouched for its terms.
    pub version: PairsVersion,
}

impl Granted {
    /// Takes the answer to the question that `install` asked about this association.
    pub(crate) fn confirm(&mut self, answer: AnswerResult) -> Result<(), Refusal> {
        match answer? {
            (Answer::Rulings(rulings), later) if rulings.is_empty() => {
                self.version = self.version.confirmed_at(later);
                Ok(())
            }
            (Answer::Rulings(_), _) => Err(Refusal::UnknownAssociation),
            (other, _) => Err(other.unexpected()),
        }
    }
}

impl Shared {
    /// Takes up the associations that an earlier run stored, unless a recovery has come between.
    pub(crate) fn restore(&mut self, stored: StoredAssociations) {
        if !stored.belong_to(&self.identity) {
            return self.store.note(&mut self.io, Changes::Erasure);
        }
        let age = stored.age(self.io.unix_ms, self.io.uptime);
        for pair in stored.pairs {
            let peer = pair.terms.peer(self.kind).enrolment;
            self.pairs.restore(pair, age, self.io.now);
            self.expire(peer);
        }
        self.exchanging = stored.exchanging.into_iter().collect();
        self.controllers = stored.controllers;
        self.controllers.iter_mut().for_each(|candidate| candidate.healthy = true);
        // Some may have run out meanwhile.
        self.save_soon();
    }

    /// Installs the association. If it has missed a recheck, this asks the anchor about it on
    /// behalf of `asker`, and hands it back to wait for the answer.
    pub(crate) fn install(
        &mut self,
        granted: Box<Granted>,
        asker: ConnectionId,
    ) -> Result<Option<Box<Granted>>, Refusal> {
        let terms = &granted.association.terms;
        match self.pairs.freshness(granted.version) {
            Freshness::Void => return Err(Refusal::UnknownAssociation),
            Freshness::Unchecked => {
                let question = Question::Recheck(vec![HeldTerms::of(terms, self.kind)]);
                self.post(Memo::Ask(Asker::Connection(asker), question));
                return Ok(Some(granted));
            }
            Freshness::Current => {}
        }
        // Its terms are the newest known, so they may end or amend the pair that it joins.
        let peer = terms.peer(self.kind).enrolment;
        self.apply_ruling(&Ruling {
            peer,
            terms: Some(terms.clone()),
            reason: Refusal::PolicyChanged,
        });
        self.io.report(Report::Associated(granted.subject, granted.association.handle));
        self.pairs.insert(granted.association);
        self.watch_lease(peer);
        self.save_soon();
        self.heartbeat_soon();
        Ok(None)
    }

    pub(crate) fn apply_ruling(&mut self, ruling: &Ruling) {
        match self.pairs.apply(ruling) {
            Ruled::Stands => {}
            Ruled::Ended(pair) => self.end_pair(*pair, ruling.reason),
            Ruled::Amended => {
                self.store.note(&mut self.io, Changes::Erasure);
                let Some(pair) = self.pairs.get(ruling.peer) else { return };
                let Terms { dpids, services, .. } = &pair.terms;
                let has_lost_its_right = |id: &ConnectionId| {
                    self.channels.get(id).is_some_and(|record| {
                        record.claims.iter().any(|claim| !dpids.contains(claim.dpid))
                            || record.service.name().is_some_and(|name| !services.contains(name))
                    })
                };
                let affected: Vec<_> =
                    pair.channels.iter().copied().filter(has_lost_its_right).collect();
                affected.into_iter().for_each(|id| self.withdraw(id, Refusal::PolicyChanged));
            }
        }
    }

    /// Also voids the associations that are under way.
    pub(crate) fn end_all_pairs(&mut self, reason: Refusal) {
        self.pairs.clear().into_iter().for_each(|pair| self.end_pair(pair, reason));
        self.controllers.clear();
    }

    /// Erases what has run out of the lease with `peer`.
    pub(crate) fn expire(&mut self, peer: EnrolmentId) {
        let held = |shared: &Self| shared.pairs.get(peer).map(|pair| pair.handles().count());
        let before = held(self);
        match self.pairs.expire(peer, self.io.now) {
            Some(pair) => self.end_pair(pair, Refusal::LeaseExpired),
            None if held(self) != before => self.save_soon(),
            None => {}
        }
        self.watch_lease(peer);
    }

    fn watch_lease(&mut self, peer: EnrolmentId) {
        if let Some(expiry) = self.pairs.get(peer).and_then(Pair::next_expiry) {
            self.io.set(Timer::Lease(peer), expiry);
        }
    }

    fn end_pair(&mut self, pair: Pair, reason: Refusal) {
        let peer = pair.terms.peer(self.kind);
        tracing::info!(reason = reason.label(), "the association with {} has ended", peer.name);
        if reason == Refusal::Revoked {
            self.exchanging.remove(&Some(peer.enrolment));
        }
        self.io.cancel(Timer::Lease(peer.enrolment));
        self.io.cancel(Timer::Renewal(peer.enrolment));
        pair.channels.into_iter().for_each(|id| self.withdraw(id, reason));
        self.store.note(&mut self.io, Changes::Erasure);
        self.io.report(Report::PairEnded(pair.terms, reason));
    }
}
