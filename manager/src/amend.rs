//! Sending the anchor only what has changed in a large roster.
//!
//! That is safe while both have reached the same digest in the chain of amendments. At any doubt
//! the manager compares and submits the whole roster, which starts a new chain.

use anchor_authority::Chain;
use anchor_authority::amendment::{Amendment, Chained, Proposal};
use anchor_authority::manager_link::{Reply, Request};
use anchor_protocol::Name;
use anchor_protocol::codec::Sealed;
use anchor_protocol::recovery::CopyKey;
use anchor_protocol::registration::Deposit;
use anchor_protocol::roster::Device;

use crate::state::Agreement;
use crate::{Enrolment, Environment, Excerpt, Manager, Result, RosterDb};

impl RosterDb {
    fn amend(&mut self, amendment: &Amendment, sealed: &Sealed) {
        self.record_amendment(amendment, sealed);
        self.advance_to(amendment.serial);
        self.roster.devices.extend_from_slice(&amendment.enrolled);
        self.revoke(&amendment.revoked);
    }

    /// Applies the amendments that the anchor kept beside this copy. `None` unless each is the one
    /// that this manager sealed for its place.
    pub(crate) fn replay(mut self, amendments: &[Sealed], key: &CopyKey) -> Option<Self> {
        let mut digest = None;
        for sealed in amendments {
            let follows = digest.unwrap_or_else(|| self.roster.digest());
            let amendment: Amendment = key.open_amendment(sealed, &follows).ok()?;
            digest = Some(amendment.digest_after(&follows));
            self.amend(&amendment, sealed);
        }
        Some(self)
    }
}

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    /// The agreement, if the anchor holds to it and no sidecar has seen a later roster.
    fn standing_agreement(&mut self) -> Result<Option<&Agreement>> {
        let head = self.any_head()?;
        let theirs = head.chain.filter(|_| head.witnessed <= head.serial);
        Ok(self.state.agreement().filter(|agreed| theirs == Some(agreed.chain.digest)))
    }

    /// The chain of a standing agreement, if the anchor also has every revocation made here.
    fn settled_chain(&mut self) -> Result<Option<Chain>> {
        let has_all_records = self.state.db.unstored_records() == 0;
        let agreed = self.standing_agreement()?;
        Ok(agreed.filter(|it| has_all_records && it.undelivered.is_empty()).map(|it| it.chain))
    }

    /// The chain, if an amendment can enrol `batch`: it has room, and no group is new.
    pub(crate) fn chain_for(&mut self, batch: &[Enrolment]) -> Result<Option<Chain>> {
        let replaced = batch.iter().filter(|new| new.replace).count();
        let chain = self.settled_chain()?.filter(|chain| chain.has_room(batch.len(), replaced));
        let roster = &self.state.db.roster;
        let is_known = |name: &Name| {
            let own = roster.groups.iter().map(|group| &group.name);
            own.chain(roster.borrowed.iter().map(|(group, _)| group)).any(|it| it.matches(name))
        };
        let mut groups = batch.iter().flat_map(|new| new.role.groups());
        Ok(chain.filter(|_| !batch.is_empty() && groups.all(is_known)))
    }

    /// Sends the revocations that the anchor lacks as an amendment, if there are any and one can.
    /// Returns the sidecars that have not acknowledged.
    pub(crate) fn deliver_briefly(&mut self) -> Result<Option<Vec<Name>>> {
        let Some(Agreement { chain, undelivered, .. }) = self.standing_agreement()?.cloned() else {
            return Ok(None);
        };
        // An amendment implies the record of one `revoke`, and cannot carry earlier ones.
        let is_only_record = self.state.db.unstored_records() == 1;
        if !is_only_record || undelivered.is_empty() || !chain.has_room(0, undelivered.len()) {
            return Ok(None);
        }
        self.amend(chain, Vec::new(), undelivered, Vec::new()).map(Some)
    }

    pub(crate) fn amend(
        &mut self,
        mut chain: Chain,
        enrolled: Vec<Device>,
        revoked: Vec<Device>,
        deposits: Vec<Deposit>,
    ) -> Result<Vec<Name>> {
        let serial = self.state.db.roster.serial.saturating_add(1);
        let amendment = Amendment { serial, enrolled, revoked };
        let follows = chain.digest;
        let sealed = self.state.copy_key.seal_amendment(&amendment, &follows, &mut self.env.prg());
        let chained = Chained { follows, amendment: amendment.clone(), sealed: sealed.clone() };
        let proposal = Proposal { chained, deposits, author: self.env.author() };
        let Reply::Accepted(unacknowledged) = self.ask(&Request::Amend(proposal))? else {
            return Err(self.unexpected_reply());
        };
        chain.extend(&amendment);
        self.state.db.amend(&amendment, &sealed);
        self.state.agree_on(chain);
        if let Some(head) = &mut self.head {
            (head.serial, head.chain) = (serial, Some(chain.digest));
            self.head_is_brief = true;
        }
        self.save_if_possible();
        Ok(unacknowledged)
    }
}

impl<E: Environment> Excerpt<E> {
    /// Like [`Manager::reconcile`], but takes the chain's word for it where it can.
    pub fn reconcile(mut self) -> Result<Self> {
        if self.settled_chain()?.is_some() {
            return Ok(self);
        }
        let mut whole = self.complete()?;
        whole.reconcile()?;
        Ok(whole.into())
    }
}

impl<E: Environment> Manager<E> {
    /// Stores the roster whole, at the anchor and here, as release 0.1.0 needs it.
    pub fn store_whole(&mut self) -> Result<()> {
        self.reconcile()?;
        self.submit(self.state.db.clone(), Vec::new())?;
        self.state.agreement = None;
        self.env.save(&self.state)
    }
}
