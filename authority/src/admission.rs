//! What the anchor does for a connection that has not yet proved anything, and for a token.

use std::fmt::Display;

use anchor_crypto::{Prg, Ratchet};
use anchor_protocol::codec::Sealed;
use anchor_protocol::handshake::{Hello, Responder, Session, service};
use anchor_protocol::registration::Claim;
use anchor_protocol::step::Step;
use anchor_protocol::{Features, Handle, Name, Refusal};

use crate::records::{Credential, Stage};
use crate::timing::ALERT_INTERVAL;
use crate::{Authority, DeviceLink, EventKind, Now, Plan};

/// Whom a handshake has proved.
pub enum Principal {
    Device(DeviceLink),
    Manager(Name),
    /// The bearer of a token.
    Bearer,
}

impl Authority {
    /// Refuses a device that is too deep in debt to be served. Step 4 checks this, but only a
    /// refusal in place of step 2 is one that the device can read.
    pub fn check_may_link(&self, hello: &Hello, now: Now) -> Result<(), Refusal> {
        // A manager is bounded by its places, and waits for its turn in one.
        if hello.service != service::MANAGER && self.accounts.is_overdrawn(hello.handle, now.moment)
        {
            return Err(Refusal::Overloaded);
        }
        Ok(())
    }

    /// Step 2 of the handshake. It changes nothing.
    pub fn challenge(&self, hello: &Hello, prg: &mut Prg) -> Result<(Responder, Step), Refusal> {
        let device = self.registry.by_handle(hello.handle);
        let known = match hello.service.as_str() {
            service::DEVICE | service::CLAIM => device.is_some(),
            service::MANAGER => self.manager_of(hello.handle).is_some(),
            _ => return Err(Refusal::WrongService),
        };
        let revoked = device.is_some_and(|entry| entry.revoked);
        let credential = self.credentials.get(&hello.handle).filter(|_| known);
        let credential =
            credential.ok_or(if revoked { Refusal::Revoked } else { Refusal::UnknownIdentity })?;
        match &credential.stage {
            _ if hello.service != service::CLAIM => {
                Responder::answer_with(Features::ALL, hello, &credential.link, prg)
            }
            _ if revoked => Err(Refusal::Revoked),
            Stage::Pending { fetch_root, .. } => {
                Responder::answer_with(Features::ALL, hello, &Ratchet::new(fetch_root), prg)
            }
            _ => Err(Refusal::TokenSpent),
        }
    }

    /// Step 4 of the handshake.
    pub fn verify(
        &mut self,
        hello: &Hello,
        responder: Responder,
        proof: &Step,
        now: Now,
        prg: &mut Prg,
    ) -> Result<(Session, Principal), Refusal> {
        self.check_may_link(hello, now)?;
        let credential = self.credentials.get_mut(&hello.handle).ok_or(Refusal::UnknownIdentity)?;
        if hello.service == service::CLAIM {
            let Stage::Pending { fetch_root, .. } = &credential.stage else {
                return Err(Refusal::TokenSpent);
            };
            // A token cannot move forward, and is erased instead.
            let session = responder.finish(proof, &mut Ratchet::new(fetch_root))?;
            self.accounts.charge_link(hello.handle, now.moment);
            return Ok((session, Principal::Bearer));
        }
        let epoch = responder.epoch();
        let session = responder.finish(proof, &mut credential.link)?;
        self.unsaved.insert(hello.handle);
        let has_exchange = session.features().contains(Features::EXCHANGE);
        if credential.has_exchange.replace(has_exchange) == Some(true) && !has_exchange {
            self.link_lost_exchange(hello.handle, now);
        }
        let jumped = |remedy| {
            format!(
                "linked at epoch {epoch}, further on than honest use explains: unless the anchor was restored from a very old backup, its key has been copied; run `anchor {remedy}`"
            )
        };
        if hello.service == service::MANAGER {
            let name = self.manager_of(hello.handle).ok_or(Refusal::UnknownIdentity)?.clone();
            if session.epoch_jumped() {
                let detail = format!("manager {name} {}", jumped("manager reset"));
                let event = EventKind::EpochJump.event(None, Some(&name), detail, now);
                let topic = (Some(hello.handle), EventKind::EpochJump.label());
                self.audit.record_sparingly(topic, ALERT_INTERVAL, now, event);
            }
            return Ok((session, Principal::Manager(name)));
        }
        self.accounts.charge_link(hello.handle, now.moment);
        let enrolment =
            self.registry.by_handle(hello.handle).ok_or(Refusal::UnknownIdentity)?.device.enrolment;
        if session.epoch_jumped() {
            self.alert(EventKind::EpochJump, enrolment, jumped("device reissue"), now);
        }
        if hello.epoch < epoch {
            let detail = format!(
                "linked from epoch {} when the anchor was at {epoch}: its state was restored, could not be saved, or has been copied",
                hello.epoch
            );
            self.alert(EventKind::OldEpoch, enrolment, detail, now);
        }
        self.counter += 1;
        let features = session.features();
        let link =
            DeviceLink::new(self.counter, enrolment, hello.handle, features, now.moment, prg);
        Ok((session, Principal::Device(link)))
    }

    /// The manager whose present link key is `handle`.
    pub fn manager_of(&self, handle: Handle) -> Option<&Name> {
        let mut managers = self.managers.iter();
        managers
            .find(|(_, manager)| manager.record.handle == Some(handle) && !manager.has_stale_key())
            .filter(|_| !self.withdrawn_in_memory.contains(&handle))
            .map(|(name, _)| name)
    }

    /// Gives each token's parcel to its first claim only. Store the plan before any outcome leaves.
    pub fn plan_claims(
        &mut self,
        claims: impl IntoIterator<Item = (Handle, Claim, impl Display)>,
        now: Now,
    ) -> (Plan, Vec<Result<Sealed, Refusal>>) {
        let mut plan = Plan::default();
        let add = |(handle, claim, peer)| self.plan_claim(&mut plan, handle, claim, peer, now);
        let outcomes = claims.into_iter().map(add).collect();
        (plan, outcomes)
    }

    fn plan_claim(
        &mut self,
        plan: &mut Plan,
        handle: Handle,
        offered: Claim,
        peer: impl Display,
        now: Now,
    ) -> Result<Sealed, Refusal> {
        if self.registry.by_handle(handle).is_none_or(|entry| entry.revoked) {
            return Err(Refusal::Revoked);
        }
        if self.is_behind() {
            return Err(Refusal::AnchorBehind);
        }
        let mut credential: Credential =
            self.credentials.get(&handle).ok_or(Refusal::UnknownIdentity)?.clone();
        let Stage::Pending { claim, expires_unix_ms, .. } = &mut credential.stage else {
            return Err(Refusal::TokenSpent);
        };
        let parcel = self.join_parcels.get(&handle).ok_or(Refusal::TokenSpent)?.clone();
        match claim.as_ref().or(plan.claims.get(&handle)) {
            Some(first) if *first != offered => return Err(self.token_reused(handle, peer, now)),
            Some(_) => {}
            None if now.unix_ms >= *expires_unix_ms => return Err(Refusal::TokenExpired),
            None => {
                *claim = Some(offered.clone());
                plan.changes.push(credential.put());
                plan.claims.insert(handle, offered);
            }
        }
        Ok(parcel)
    }

    /// Audits a refused connection. Strangers can cause these at will, so few are kept.
    pub fn refused(
        &mut self,
        refusal: Refusal,
        claimed: Option<Handle>,
        peer: impl Display,
        now: Now,
    ) {
        if let (Refusal::TokenSpent, Some(handle)) = (refusal, claimed) {
            self.spent_token_named(handle, &peer, now);
        }
        let entry = claimed.and_then(|handle| self.registry.by_handle(handle));
        let detail =
            format!("{}: a connection from {peer} was refused: {refusal}", refusal.label());
        let event = EventKind::Refusal.event(
            entry.map(|e| &e.device.name),
            entry.map(|e| &e.manager),
            detail,
            now,
        );
        self.audit.record_sparingly((None, refusal.label()), ALERT_INTERVAL, now, event);
    }
}
