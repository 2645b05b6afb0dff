//! The anchor's part in associations: recommending controllers, referrals, grants and rechecks.

use std::collections::BTreeSet;

use anchor_crypto::Prg;
use anchor_protocol::association::{Issued, Request, Subject};
use anchor_protocol::device_link::{
    Answer, Candidate, HeldTerms, MAX_RECHECK, Question, Referral, Ruling,
};
use anchor_protocol::roster::Role;
use anchor_protocol::ticket::Ticket;
use anchor_protocol::{EnrolmentId, Kind, Nonce, Refusal};

use crate::registry::Entry;
use crate::timing::REFERRAL_WORK;
use crate::{Authority, DeviceLink, EventKind, Now};

impl Authority {
    pub(crate) fn answer(
        &mut self,
        link: &DeviceLink,
        question: Question,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Answer, Refusal> {
        let asker = link.enrolment;
        let entry = self.registry.get(asker).filter(|entry| !entry.revoked);
        let kind = match entry {
            None => Err(Refusal::Revoked),
            Some(_) if self.is_behind() => Err(Refusal::AnchorBehind),
            Some(entry) => Ok(entry.device.role.kind()),
        };
        let (subject, result) = match (question, kind) {
            (Question::Recheck(held), _) => {
                let answer = self.recheck(entry.ok_or(Refusal::Revoked)?, &held)?;
                if matches!(answer, Answer::Revocations(_)) {
                    self.note_partial_ruling(asker);
                }
                return Ok(answer);
            }
            (Question::Controllers(x_g), Ok(Kind::Switch)) => {
                self.charge(link.handle, REFERRAL_WORK, now.moment);
                (asker, self.referral(asker, x_g, now, prg).map(Answer::Referral))
            }
            (Question::Aid(request, x_c), Ok(Kind::Controller))
                if request.subject.controller == asker =>
            {
                (request.subject.switch, self.grant(&request, x_c, now, prg).map(Answer::Issued))
            }
            _ => (asker, Err(kind.err().unwrap_or(Refusal::NotAllowed))),
        };
        result
            .inspect_err(|&refusal| self.deny(link.handle, subject, refusal, "an association", now))
    }

    /// The switch's controllers, the paper's CList(F) (section 4.8): by health, then priority, then
    /// load.
    pub(crate) fn recommend(&self, switch: EnrolmentId) -> Vec<Candidate> {
        let Some(switch) = self.registry.get(switch) else { return Vec::new() };
        let is_hybrid = self.hybrid_groups(switch).next().is_some();
        let owner = self.registry.group_of(switch).map(|group| &group.manager);
        let candidate =
            |entry: &Entry| self.candidate(entry, is_hybrid, Some(&entry.manager) != owner);
        let mut ranked: Vec<_> =
            self.registry.controllers_for(switch).filter_map(candidate).collect();
        if self.lacks_exchange(switch.device.enrolment) {
            // Release 0.1.0 would take any of them for an OpenFlow controller.
            ranked.retain_mut(|(it, _)| it.offering.take().is_none_or(|it| it.openflow));
        }
        ranked.sort_by(|(a, a_load), (b, b_load)| {
            (!a.serves_openflow(), !a.healthy, a.priority, a_load, &a.controller.name).cmp(&(
                !b.serves_openflow(),
                !b.healthy,
                b.priority,
                b_load,
                &b.controller.name,
            ))
        });
        ranked.into_iter().map(|(candidate, _)| candidate).collect()
    }

    /// A controller as a switch is told of it, and its load.
    fn candidate(
        &self,
        Entry { device, .. }: &Entry,
        is_hybrid: bool,
        is_guest: bool,
    ) -> Option<(Candidate, u32)> {
        let Role::Controller { address, priority, .. } = &device.role else { return None };
        let online = self.online(device.enrolment);
        let obstacle =
            (is_hybrid && self.lacks_exchange(device.enrolment)).then_some(Refusal::NoExchange);
        let mut offering = self.offering(device.enrolment).cloned();
        // A guest may serve no named service, so its word must not draw switches from the owner's.
        if let Some(offering) = offering.as_mut().filter(|_| is_guest) {
            offering.offers = Default::default();
        }
        let has_no_controller = offering.as_ref().is_some_and(|offering| !offering.openflow);
        let healthy = obstacle.is_none()
            && online.is_some_and(|online| online.heartbeat.healthy || has_no_controller);
        let load = online
            .map_or(0, |online| online.heartbeat.channel_count.saturating_add(online.recommended));
        Some((
            Candidate {
                controller: device.party(),
                address: address.clone(),
                healthy,
                priority: *priority,
                obstacle,
                offering,
            },
            load,
        ))
    }

    /// Step 2 of association.
    fn referral(
        &mut self,
        switch: EnrolmentId,
        x_g: Nonce,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Referral, Refusal> {
        let candidates = self.recommend(switch);
        let best = candidates.iter().min_by_key(|candidate| candidate.obstacle.is_some());
        let best = best.ok_or(Refusal::NotAllowed)?.controller.enrolment;
        self.terms(switch, best)?;
        if let Some(best) = self.online_mut(best) {
            best.recommended = best.recommended.saturating_add(1);
        }
        self.counter += 1;
        let with_ticket = |candidate: Candidate| {
            let subject = Subject { x_g, switch, controller: candidate.controller.enrolment };
            let ticket = self
                .online(subject.controller)
                .filter(|_| candidate.obstacle.is_none())
                .map(|online| Ticket::issue(&online.ticket_key, self.counter, &subject));
            (candidate, ticket)
        };
        let referral = Referral {
            x_g,
            one_time: prg.key(),
            controllers: candidates.into_iter().map(with_ticket).collect(),
        };
        self.presence.entry(switch).or_default().one_time_keys.add(&referral, now.moment);
        Ok(referral)
    }

    /// Steps 5 and 6 of association.
    fn grant(
        &mut self,
        request: &Request,
        x_c: Nonce,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Issued, Refusal> {
        let Subject { x_g, switch, controller } = request.subject;
        let terms = self.terms(switch, controller)?;
        let detail = format!(
            "granted an association with {} for {} s",
            terms.controller.name, terms.policy.lease_seconds
        );
        let keys = &mut self.presence.get_mut(&switch).ok_or(Refusal::BadTicket)?.one_time_keys;
        let issued = keys.spend(x_g, now.moment, |key| request.grant(key, x_c, terms, prg))?;
        if let Some(entry) = self.registry.get(switch) {
            self.audit.record(EventKind::Grant.about(entry, detail, now));
        }
        Ok(issued)
    }

    fn recheck(&self, asker: &Entry, held: &[HeldTerms]) -> Result<Answer, Refusal> {
        let kind = asker.device.role.kind();
        let asker = asker.device.enrolment;
        if held.len() > MAX_RECHECK {
            return Err(Refusal::Malformed);
        }
        // A ruling can be a hundred times the size of its question, so a repeat gets none.
        let mut seen = BTreeSet::new();
        let rulings = held.iter().filter(|held| seen.insert(held.peer)).filter_map(|held| {
            let terms = match kind {
                Kind::Switch => self.terms(asker, held.peer),
                Kind::Controller => self.terms(held.peer, asker),
            };
            let reason = match terms {
                Err(reason @ (Refusal::Revoked | Refusal::NoExchange)) => reason,
                _ => Refusal::PolicyChanged,
            };
            let stands = terms.as_ref().is_ok_and(|terms| self.holds(asker, terms, held));
            (!stands).then(|| Ruling { peer: held.peer, terms: terms.ok(), reason })
        });
        Ok(match self.is_behind() {
            true => Answer::Revocations(
                rulings.filter(|ruling| ruling.reason == Refusal::Revoked).collect(),
            ),
            false => Answer::Rulings(rulings.collect()),
        })
    }
}
