//! The anchor's side of a device's link: presence, recommendation, grants and rechecks.

use std::collections::VecDeque;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_protocol::association::{Issued, Request, Subject};
use anchor_protocol::device_link::{
    Answer, Candidate, Greeting, Heartbeat, HeartbeatReply, HeldTerms, MAX_LISTED, MAX_RECHECK,
    ManagerVersion, Offer, Question, Ruling, Stamp, ToAnchor, ToDevice, Update,
};
use anchor_protocol::roster::Role;
use anchor_protocol::ticket::Ticket;
use anchor_protocol::{EnrolmentId, Handle, Kind, Moment, Nonce, Refusal};

use super::records::Stage;
use super::registry::Entry;
use super::{Authority, EventKind, Now};

const OFFER_LIFE: Duration = Duration::from_secs(15);
/// A switch may be associating with every controller of its group at once.
const MAX_OFFERS: usize = 64;
const MAX_QUOTED: usize = 128;
const FLAP_LINKS: usize = 6;
const FLAP_WINDOW: Duration = Duration::from_secs(60);
const MAX_SKEW_MS: u64 = 30_000;
const ALERT_INTERVAL: Duration = Duration::from_secs(60);
const SKEW_ALERT_INTERVAL: Duration = Duration::from_secs(3600);
const REFUSAL_INTERVAL: Duration = Duration::from_secs(1);

/// One link of a device that has proved its key.
pub struct DeviceLink {
    id: u64,
    pub enrolment: EnrolmentId,
    handle: Handle,
    ticket_key: Key,
}

impl DeviceLink {
    pub(super) fn new(id: u64, enrolment: EnrolmentId, handle: Handle, prg: &mut Prg) -> Self {
        Self { id, enrolment, handle, ticket_key: prg.key() }
    }

    pub fn welcome(&self) -> ToDevice {
        ToDevice::Welcome(self.ticket_key.clone())
    }
}

#[derive(Default)]
pub(super) struct Presence {
    pub online: Option<Online>,
    pub acknowledged: u64,
    recent_links: VecDeque<Moment>,
}

pub(super) struct Online {
    link: u64,
    ticket_key: Key,
    pub version: String,
    pub heartbeat: Heartbeat,
    /// Switches sent here since the last heartbeat, so that a crowd is spread at once.
    recommended: u32,
    offers: VecDeque<OneTime>,
}

struct OneTime {
    x_g: Nonce,
    key: Key,
    expires: Moment,
}

impl Authority {
    /// Takes a link's first message, after which the link replaces any older one.
    pub fn greet(
        &mut self,
        link: &DeviceLink,
        greeting: Greeting,
        now: Now,
    ) -> Result<Kind, Refusal> {
        let entry = self.registry.get(link.enrolment).ok_or(Refusal::UnknownIdentity)?;
        let credential = self.credentials.get_mut(&link.handle).ok_or(Refusal::UnknownIdentity)?;
        if credential.nonce != Some(greeting.nonce) {
            return Err(Refusal::BadProof);
        }
        // A greeting held up on a link that the device has given up must not displace its next.
        let online = self.presence.get(&link.enrolment).and_then(|known| known.online.as_ref());
        if online.is_some_and(|online| online.link > link.id) {
            return Err(Refusal::Cut);
        }
        let kind = entry.device.role.kind();
        let news = match std::mem::replace(&mut credential.stage, Stage::Joined) {
            Stage::Pending { .. } => {
                Some(EventKind::Join.about(entry, "joined with its token".into(), now))
            }
            Stage::Recovering => {
                Some(EventKind::Recovery.about(entry, "confirmed its recovery parcel".into(), now))
            }
            Stage::Joined => None,
        };
        if let Some(event) = news {
            self.unsaved.insert(link.handle);
            self.audit.record(event);
        }
        if entry.revoked {
            self.deny(link.enrolment, Refusal::Revoked, "its link", now);
        }
        if let Some(stamp) = &greeting.stamp {
            self.witness(stamp, link.enrolment, now);
        }
        let presence = self.presence.entry(link.enrolment).or_default();
        presence.online = Some(Online {
            link: link.id,
            ticket_key: link.ticket_key.clone(),
            version: greeting.version.chars().filter(char::is_ascii_graphic).take(32).collect(),
            heartbeat: Heartbeat { healthy: true, ..Heartbeat::default() },
            recommended: 0,
            offers: VecDeque::new(),
        });
        presence.recent_links.retain(|&at| now.moment < at + FLAP_WINDOW);
        presence.recent_links.push_back(now.moment);
        if presence.recent_links.len() >= FLAP_LINKS {
            presence.recent_links.clear();
            let detail =
                format!("linked {FLAP_LINKS} times within a minute; check the device and its path");
            self.alert(EventKind::Flapping, link.enrolment, detail, now);
        }
        Ok(kind)
    }

    fn witness(&mut self, stamp: &Stamp, device: EnrolmentId, now: Now) {
        for (name, shown) in stamp.verified(&self.meta.stamp_key).unwrap_or_default() {
            let Some(manager) = self.managers.get_mut(name) else { continue };
            let before = manager.witnessed;
            manager.witnessed = ManagerVersion {
                serial: before.serial.max(shown.serial),
                resets: before.resets.max(shown.resets),
            };
            if manager.witnessed != before && manager.is_behind() {
                let detail = Self::behind_because(name, manager);
                self.audit.record(match self.registry.get(device) {
                    Some(entry) => EventKind::Rollback.about(entry, detail, now),
                    None => EventKind::Rollback.event(None, Some(name), detail, now),
                });
            }
        }
    }

    pub fn unlink(&mut self, link: &DeviceLink) {
        if let Some(presence) = self.presence.get_mut(&link.enrolment) {
            presence.online.take_if(|online| online.link == link.id);
        }
    }

    /// What to push on a new link and after each revision. An anchor that is behind vouches for
    /// nothing, but a revocation that it knows of is still true.
    pub fn update(&self, link: &DeviceLink) -> ToDevice {
        let standings =
            self.managers.iter().map(|(name, manager)| (name.clone(), manager.standing()));
        match self.registry.get(link.enrolment).filter(|entry| !entry.revoked) {
            None => ToDevice::Revoked(self.revision),
            Some(_) if self.is_behind() => ToDevice::Recheck(self.revision),
            Some(entry) => ToDevice::Update(Update {
                revision: self.revision,
                stamp: Stamp::new(&self.meta.stamp_key, standings.collect()),
                anchors: self.meta.addresses.clone(),
                role: entry.device.role.clone(),
                controllers: self.recommend(link.enrolment),
            }),
        }
    }

    pub fn receive(
        &mut self,
        link: &DeviceLink,
        message: ToAnchor,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Option<ToDevice>, Refusal> {
        if matches!(message, ToAnchor::StillHere) {
            let detail =
                "is linked from two places at once: its state has been copied; revoke it".into();
            self.alert(EventKind::ClonedIdentity, link.enrolment, detail, now);
            return Ok(None);
        }
        let revision = self.revision;
        let Some(presence) = self.presence.get_mut(&link.enrolment) else { return Ok(None) };
        let Some(online) = presence.online.as_mut().filter(|online| online.link == link.id) else {
            return Ok(None);
        };
        match message {
            ToAnchor::Greeting(_) | ToAnchor::StillHere => return Err(Refusal::Malformed),
            ToAnchor::Heartbeat(heartbeat) => {
                if heartbeat.channels.len().max(heartbeat.associated.len()) > MAX_LISTED {
                    return Err(Refusal::Malformed);
                }
                let skew = heartbeat.skew_ms.filter(|skew| skew.unsigned_abs() > MAX_SKEW_MS);
                (online.heartbeat, online.recommended) = (heartbeat, 0);
                if let Some(skew) = skew {
                    let detail = format!(
                        "its clock differs from the anchor's by {} s; only its logs suffer",
                        skew / 1000
                    );
                    self.alert(EventKind::ClockSkew, link.enrolment, detail, now);
                }
                let controllers = (!self.is_behind()).then(|| self.recommend(link.enrolment));
                return Ok(Some(ToDevice::HeartbeatReply(HeartbeatReply {
                    unix_ms: now.unix_ms,
                    entropy: prg.key(),
                    controllers,
                })));
            }
            ToAnchor::Ask(id, question) => {
                let answer =
                    self.answer(link.enrolment, question, now, prg).unwrap_or_else(Answer::Denied);
                return Ok(Some(ToDevice::Answer(id, answer)));
            }
            ToAnchor::Acknowledge(seen) => presence.acknowledged = seen.min(revision),
            ToAnchor::ForeignDpid(switch, dpid) => {
                // Only a controller that may serve the switch can speak against it.
                if let Ok(terms) = self.registry.terms(switch, link.enrolment) {
                    let detail = format!(
                        "claimed the datapath ID {dpid}, which is not its own, at {}",
                        terms.controller.name
                    );
                    self.alert(EventKind::ForeignDpid, switch, detail, now);
                }
            }
            ToAnchor::DuplicateDpid(dpid, first, second) => {
                let entry = self.registry.get(link.enrolment).filter(|entry| !entry.revoked);
                let own = entry.and_then(|entry| entry.device.role.dpids());
                if own.is_some_and(|own| own.contains(dpid)) {
                    let detail = format!(
                        "two bridges keep claiming the datapath ID {dpid}: \"{}\" and \"{}\"; give each its own other_config:datapath-id",
                        printable(&first),
                        printable(&second)
                    );
                    self.alert(EventKind::DuplicateDpid, link.enrolment, detail, now);
                }
            }
        }
        Ok(None)
    }

    fn answer(
        &mut self,
        asker: EnrolmentId,
        question: Question,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Answer, Refusal> {
        let entry = self.registry.get(asker).filter(|entry| !entry.revoked);
        let standing = match entry {
            None => Err(Refusal::Revoked),
            Some(_) if self.is_behind() => Err(Refusal::AnchorBehind),
            Some(entry) => Ok(entry.device.role.kind()),
        };
        let (subject, result) = match (question, standing) {
            (Question::Recheck(held), _) => {
                return self.recheck(entry.ok_or(Refusal::Revoked)?, &held);
            }
            (Question::Controllers(x_g), Ok(Kind::Switch)) => {
                (asker, self.offer(asker, x_g, now, prg).map(Answer::Offer))
            }
            (Question::Aid(request, x_c), Ok(Kind::Controller))
                if request.subject.controller == asker =>
            {
                (request.subject.switch, self.grant(&request, x_c, now, prg).map(Answer::Issued))
            }
            _ => (asker, Err(standing.err().unwrap_or(Refusal::NotAllowed))),
        };
        result.inspect_err(|&refusal| self.deny(subject, refusal, "an association", now))
    }

    /// CList(F): by health, then priority, then load.
    fn recommend(&self, switch: EnrolmentId) -> Vec<Candidate> {
        let controllers = self
            .registry
            .get(switch)
            .into_iter()
            .flat_map(|switch| self.registry.controllers_for(switch));
        let mut ranked: Vec<_> = controllers.filter_map(|entry| self.candidate(entry)).collect();
        ranked.sort_by(|(a, a_load), (b, b_load)| {
            (!a.healthy, a.priority, a_load, &a.controller.name).cmp(&(
                !b.healthy,
                b.priority,
                b_load,
                &b.controller.name,
            ))
        });
        ranked.into_iter().map(|(candidate, _)| candidate).collect()
    }

    fn candidate(&self, Entry { device, .. }: &Entry) -> Option<(Candidate, u32)> {
        let Role::Controller { address, priority, .. } = &device.role else { return None };
        let online = self.online(device.enrolment);
        let healthy = online.is_some_and(|online| online.heartbeat.healthy);
        let load = online
            .map_or(0, |online| online.heartbeat.channel_count.saturating_add(online.recommended));
        Some((
            Candidate {
                controller: device.party(),
                address: address.clone(),
                healthy,
                priority: *priority,
            },
            load,
        ))
    }

    /// Step 2 of association.
    fn offer(
        &mut self,
        switch: EnrolmentId,
        x_g: Nonce,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Offer, Refusal> {
        let candidates = self.recommend(switch);
        let best = candidates.first().ok_or(Refusal::NotAllowed)?.controller.enrolment;
        if let Some(best) = self.online_mut(best) {
            best.recommended = best.recommended.saturating_add(1);
        }
        self.counter += 1;
        let with_ticket = |candidate: Candidate| {
            let subject = Subject { x_g, switch, controller: candidate.controller.enrolment };
            let ticket = self
                .online(subject.controller)
                .map(|online| Ticket::issue(&online.ticket_key, self.counter, &subject));
            (candidate, ticket)
        };
        let offer = Offer {
            x_g,
            one_time: prg.key(),
            controllers: candidates.into_iter().map(with_ticket).collect(),
        };
        let offers = &mut self.online_mut(switch).ok_or(Refusal::NoLink)?.offers;
        if offers.len() == MAX_OFFERS {
            offers.pop_front();
        }
        offers.push_back(OneTime {
            x_g,
            key: offer.one_time.clone(),
            expires: now.moment + OFFER_LIFE,
        });
        Ok(offer)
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
        let terms = self.registry.terms(switch, controller)?;
        let detail = format!(
            "granted an association with {} for {} s",
            terms.controller.name, terms.policy.lease_seconds
        );
        let offers = &mut self.online_mut(switch).ok_or(Refusal::BadTicket)?.offers;
        let at = offers
            .iter()
            .position(|offer| offer.x_g == x_g && now.moment < offer.expires)
            .ok_or(Refusal::BadTicket)?;
        let issued = request.grant(&offers[at].key, x_c, terms, prg)?;
        offers.remove(at);
        if let Some(entry) = self.registry.get(switch) {
            self.audit.record(EventKind::Grant.about(entry, detail, now));
        }
        Ok(issued)
    }

    fn recheck(&self, asker: &Entry, held: &[HeldTerms]) -> Result<Answer, Refusal> {
        let (kind, asker) = (asker.device.role.kind(), asker.device.enrolment);
        if held.len() > MAX_RECHECK {
            return Err(Refusal::Malformed);
        }
        let rulings = held.iter().filter_map(|held| {
            let terms = match kind {
                Kind::Switch => self.registry.terms(asker, held.peer),
                Kind::Controller => self.registry.terms(held.peer, asker),
            };
            let reason = if terms == Err(Refusal::Revoked) {
                Refusal::Revoked
            } else {
                Refusal::PolicyChanged
            };
            let stands = terms.as_ref().is_ok_and(|terms| terms.digest() == held.terms);
            (!stands).then(|| Ruling { peer: held.peer, terms: terms.ok(), reason })
        });
        Ok(match self.is_behind() {
            true => Answer::Revocations(
                rulings.filter(|ruling| ruling.reason == Refusal::Revoked).collect(),
            ),
            false => Answer::Rulings(rulings.collect()),
        })
    }

    /// Erases the one-time keys of offers that nobody took up.
    pub fn expire_offers(&mut self, now: Now) {
        for online in self.presence.values_mut().filter_map(|presence| presence.online.as_mut()) {
            online.offers.retain(|offer| now.moment < offer.expires);
        }
    }

    pub(super) fn online(&self, device: EnrolmentId) -> Option<&Online> {
        self.presence.get(&device)?.online.as_ref()
    }

    fn online_mut(&mut self, device: EnrolmentId) -> Option<&mut Online> {
        self.presence.get_mut(&device)?.online.as_mut()
    }

    pub(super) fn alert(&mut self, kind: EventKind, device: EnrolmentId, detail: String, now: Now) {
        let interval =
            if kind == EventKind::ClockSkew { SKEW_ALERT_INTERVAL } else { ALERT_INTERVAL };
        if let Some(entry) = self.registry.get(device) {
            self.audit.record_sparingly(
                (Some(device), kind.label()),
                interval,
                now,
                kind.about(entry, detail, now),
            );
        }
    }

    fn deny(&mut self, device: EnrolmentId, refusal: Refusal, what: &str, now: Now) {
        if let Some(entry) = self.registry.get(device) {
            let event = EventKind::Refusal.about(
                entry,
                format!("{}: {what} was refused: {refusal}", refusal.label()),
                now,
            );
            self.audit.record_sparingly(
                (Some(device), refusal.label()),
                REFUSAL_INTERVAL,
                now,
                event,
            );
        }
    }
}

/// A device's own words, cut short and made safe to put between quotes in a log or a terminal.
fn printable(text: &str) -> String {
    let safe = |c: char| if matches!(c, ' '..='~') && c != '"' { c } else { '?' };
    text.chars().take(MAX_QUOTED).map(safe).collect()
}
