//! A manager's link and keys. Nothing here needs the whole roster.

use anchor_authority::manager_link::{Head, Reply, Request};
use anchor_crypto::Ratchet;
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::{Address, Handle, MAX_ADDRESSES, Name, Refusal, known_addresses};

use crate::{Environment, Manager, ManagerError, Result};

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    pub fn name(&self) -> &Name {
        &self.state.name
    }

    /// The addresses to link to, the likeliest first. Former ones are left out: a forgotten copy of
    /// the anchor may still run at one, and would take a revocation that no device hears of.
    pub(crate) fn anchors(&self) -> Vec<Address> {
        let known = self.state.anchors.iter().chain(self.unlisted_addresses());
        known_addresses::distinct(self.extra_anchors.iter().chain(known))
    }

    /// The addresses given to the last recovery at which it found the anchor, for as long as the
    /// anchor lists none of them.
    pub fn unlisted_addresses(&self) -> &[Address] {
        self.state.recovery.as_ref().and_then(|last| last.found_at.as_deref()).unwrap_or_default()
    }

    /// The head, which may be brief.
    pub(crate) fn any_head(&mut self) -> Result<&Head> {
        let head = match self.head.take() {
            Some(head) => head,
            None => self.link()?,
        };
        Ok(self.head.insert(head))
    }

    fn link(&mut self) -> Result<Head> {
        let epoch = self.state.link.epoch();
        let addresses = self.anchors();
        let linked = self.env.link(&addresses, self.state.handle, &mut self.state.link);
        let linked = linked.map_err(ManagerError::NoAnchor).inspect(|head| {
            self.head_is_brief = head.chain.is_some();
            self.learn(head);
            self.note_exchange(head);
        });
        if self.state.link.epoch() != epoch {
            self.save_if_possible();
        }
        linked
    }

    pub(crate) fn learn(&mut self, head: &Head) {
        if IS_WHOLE && !self.head_is_brief {
            self.state.joined.extend(&head.joined);
            let enrolled: std::collections::BTreeSet<_> =
                self.state.db.roster.devices.iter().map(|device| device.enrolment).collect();
            self.state.joined.retain(|enrolment| enrolled.contains(enrolment));
        }
        if let Some(last) = &mut self.state.recovery {
            let now_listed = last
                .found_at
                .take_if(|found| found.iter().any(|address| head.anchors.contains(address)));
            last.addresses.extend(now_listed.unwrap_or_default());
        }
        if (1..=MAX_ADDRESSES).contains(&head.anchors.len()) && head.anchors != self.state.anchors {
            let listed: Vec<_> = head.anchors.iter().map(ToString::to_string).collect();
            tracing::warn!(
                "the anchor has changed its addresses, and new tokens will carry these: {}",
                listed.join(", ")
            );
            self.state.set_anchors(head.anchors.clone());
        }
    }

    /// Saves a state whose loss the next link would repair, so a failure is only a warning.
    pub(crate) fn save_if_possible(&mut self) {
        if let Err(error) = self.env.save(&self.state) {
            tracing::warn!(
                "the manager's directory keeps an older state, and an older key: {error}"
            );
        }
    }

    pub(crate) fn ask(&mut self, request: &Request) -> Result<Reply> {
        self.any_head()?;
        match self.env.ask(request) {
            Ok(Reply::Refused(refusal)) => Err(ManagerError::Refused(refusal)),
            Ok(Reply::Rejected(why)) => Err(ManagerError::Rejected(why)),
            Ok(reply) => Ok(reply),
            Err(refusal) => {
                self.head = None;
                Err(ManagerError::Link(refusal))
            }
        }
    }

    pub(crate) fn unexpected_reply(&mut self) -> ManagerError {
        self.head = None;
        ManagerError::Link(Refusal::Malformed)
    }

    /// The recovery key at this directory's generation. An older file is stepped and rewritten.
    pub(crate) fn recovery_key(&mut self) -> Result<Ratchet> {
        let mut key = self.env.recovery_key()?;
        if !self.state.copy_key.comes_from(&key) {
            return Err(ManagerError::WrongRecoveryKey);
        }
        if key.epoch() < self.state.copy_key.generation {
            key.advance_to(self.state.copy_key.generation);
            // The directory goes first, since a recovery key ahead of it would be of no use.
            if let Err(error) =
                self.env.save(&self.state).and_then(|()| self.env.save_recovery_key(&key))
            {
                tracing::warn!(
                    "the recovery key's file keeps an older key, which opens past recoveries: {error}"
                );
            }
        }
        Ok(key)
    }

    /// Steps 1 to 3 of registration.
    pub(crate) fn request_keys(&mut self, handles: Vec<Handle>) -> Result<Vec<LinkKeys>> {
        match self.ask(&Request::Keys(handles.clone()))? {
            Reply::Keys(keys) if keys.iter().map(|keys| keys.handle).eq(handles) => Ok(keys),
            _ => Err(self.unexpected_reply()),
        }
    }
}
