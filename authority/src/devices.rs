//! The anchor's side of a device's link: who is online, and what each says about itself.

use std::collections::VecDeque;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_protocol::device_link::{
    Answer, Greeting, Heartbeat, MAX_LISTED, ManagerVersion, Stamp, ToAnchor, ToDevice, Update,
};
use anchor_protocol::services::Offering;
use anchor_protocol::{Dpid, EnrolmentId, Features, Handle, Kind, Moment, Refusal};

use crate::limits::MAX_QUOTED;
use crate::one_time_keys::OneTimeKeys;
use crate::records::Stage;
use crate::refused::RefusedClaim;
use crate::timing::{
    ALERT_INTERVAL, FLAP_LINKS, FLAP_WINDOW, MAX_SKEW, REFUSAL_INTERVAL, SKEW_ALERT_INTERVAL,
    answer_wait,
};
use crate::{Authority, EventKind, Now};

/// One link of a device that has proved its key.
pub struct DeviceLink {
    id: u64,
    pub enrolment: EnrolmentId,
    pub handle: Handle,
    pub(super) features: Features,
    ticket_key: Key,
    proved_at: Moment,
}

impl DeviceLink {
    pub(super) fn new(
        id: u64,
        enrolment: EnrolmentId,
        handle: Handle,
        features: Features,
        now: Moment,
        prg: &mut Prg,
    ) -> Self {
        Self { id, enrolment, handle, features, ticket_key: prg.key(), proved_at: now }
    }

    pub fn welcome(&self) -> ToDevice {
        ToDevice::Welcome(self.ticket_key.clone())
    }
}

/// What the anchor keeps of a device from one link to the next.
#[derive(Default)]
pub(super) struct Presence {
    pub online: Option<Online>,
    /// A switch's link may fail and come back while its request is on the way to a controller.
    pub one_time_keys: OneTimeKeys,
    /// Kept while it is offline, so that a host without OpenFlow is not taken for a controller.
    pub offering: Option<Offering>,
    pub refused: Option<RefusedClaim>,
    recent_links: VecDeque<Moment>,
}

/// A device's newest link.
pub(super) struct Online {
    link: u64,
    /// Nothing has arrived for so long that the device counts as offline.
    is_quiet: bool,
    /// From the anchor's welcome to the device's greeting.
    pub round_trip: Duration,
    pub ticket_key: Key,
    pub has_exchange: bool,
    pub version: String,
    pub heartbeat: Heartbeat,
    /// Switches sent here since the last heartbeat, so that a crowd is spread at once.
    pub recommended: u32,
    /// The revisions at which it was last given an update, and a stamp.
    pub updated: u64,
    pub stamped: u64,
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
        let event = match std::mem::replace(&mut credential.stage, Stage::Joined) {
            Stage::Pending { .. } => {
                Some(EventKind::Join.about(entry, "joined with its token".into(), now))
            }
            Stage::Recovering => {
                Some(EventKind::Recovery.about(entry, "confirmed its recovery parcel".into(), now))
            }
            Stage::Joined => None,
        };
        if let Some(event) = event {
            self.unsaved.insert(link.handle);
            self.audit.record(event);
        }
        if entry.revoked {
            self.deny(link.handle, link.enrolment, Refusal::Revoked, "its link", now);
        }
        if let Some(stamp) = &greeting.stamp {
            self.check_stamp(stamp, link.enrolment, now);
        }
        self.note_news_of(link.enrolment);
        let presence = self.presence.entry(link.enrolment).or_default();
        presence.online = Some(Online {
            link: link.id,
            is_quiet: false,
            round_trip: now.moment.saturating_sub(link.proved_at),
            ticket_key: link.ticket_key.clone(),
            has_exchange: link.features.contains(Features::EXCHANGE),
            version: greeting.version.chars().filter(char::is_ascii_graphic).take(32).collect(),
            heartbeat: Heartbeat { healthy: true, ..Heartbeat::default() },
            recommended: 0,
            updated: self.revision,
            stamped: self.revision,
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

    /// Notes any manager's version in a genuine stamp that is higher than the anchor's own.
    fn check_stamp(&mut self, stamp: &Stamp, device: EnrolmentId, now: Now) {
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
        self.watching_health(link.enrolment, |authority| {
            if let Some(presence) = authority.presence.get_mut(&link.enrolment) {
                presence.online.take_if(|online| online.link == link.id);
            }
        });
    }

    /// Says whether a link has been silent for [`crate::timing::link_quiet`].
    pub fn set_quiet(&mut self, link: &DeviceLink, is_quiet: bool) {
        self.watching_health(link.enrolment, |authority| {
            if let Some(online) = authority.if_newest(link) {
                online.is_quiet = is_quiet;
            }
        });
    }

    /// How long this link needs to answer, were it displaced. Ask while it is the newest.
    pub fn answer_wait(&self, link: &DeviceLink) -> Duration {
        answer_wait(self.online(link.enrolment).map_or(Duration::ZERO, |online| online.round_trip))
    }

    /// What to push on a new link and when it is prompted. An anchor that is behind vouches for
    /// nothing, but a revocation that it knows of is still true.
    pub fn update(&self, link: &DeviceLink) -> ToDevice {
        match self.registry.get(link.enrolment).filter(|entry| !entry.revoked) {
            None => ToDevice::Revoked(self.revision),
            Some(_) if self.is_behind() => ToDevice::Recheck(self.revision),
            Some(entry) => ToDevice::Update(Update {
                revision: self.revision,
                stamp: self.stamp(),
                anchors: self.meta.addresses.clone(),
                role: entry.device.role.clone(),
                controllers: self.recommend(link.enrolment),
            }),
        }
    }

    /// Takes any message after the greeting, and returns the reply if it has one.
    pub fn receive(
        &mut self,
        link: &DeviceLink,
        message: ToAnchor,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Option<ToDevice>, Refusal> {
        let device = link.enrolment;
        match message {
            ToAnchor::StillHere => {
                let detail =
                    "is linked from two places at once: its state has been copied; revoke it"
                        .into();
                self.alert(EventKind::ClonedIdentity, device, detail, now);
            }
            _ if self.if_newest(link).is_none() => {}
            ToAnchor::Greeting(_) => return Err(Refusal::Malformed),
            ToAnchor::Heartbeat(heartbeat) => {
                self.take_heartbeat(link, heartbeat, now)?;
                return Ok(Some(self.heartbeat_reply(link, now, prg)));
            }
            ToAnchor::Ask(id, question) => {
                let answer = self.answer(link, question, now, prg).unwrap_or_else(Answer::Denied);
                return Ok(Some(ToDevice::Answer(id, answer)));
            }
            ToAnchor::Acknowledge(revision) => self.note_acknowledgement(device, revision),
            ToAnchor::ForeignDpid(switch, dpid) => self.foreign_dpid(device, switch, dpid, now),
            ToAnchor::ExchangeStopped(peer) => self.channel_lost_exchange(device, peer, now),
            ToAnchor::ServiceDenied(peer, name) => self.service_denied(link, peer, &name, now),
            ToAnchor::DuplicateDpid(dpid, first, second) => {
                self.duplicate_dpid(device, dpid, [&first, &second], now);
            }
        }
        Ok(None)
    }

    fn take_heartbeat(
        &mut self,
        link: &DeviceLink,
        mut heartbeat: Heartbeat,
        now: Now,
    ) -> Result<(), Refusal> {
        let streams = heartbeat.streams.as_ref().map_or(0, Vec::len);
        if heartbeat.channels.len().max(heartbeat.associated.len()).max(streams) > MAX_LISTED {
            return Err(Refusal::Malformed);
        }
        self.note_offering(link, heartbeat.offering.take(), now);
        let is_large = |skew_ms: &i64| Duration::from_millis(skew_ms.unsigned_abs()) > MAX_SKEW;
        if let Some(skew_ms) = heartbeat.skew_ms.filter(is_large) {
            let detail = format!(
                "its clock differs from the anchor's by {} s; only its logs suffer",
                skew_ms / 1000
            );
            self.alert(EventKind::ClockSkew, link.enrolment, detail, now);
        }
        self.watching_health(link.enrolment, |authority| {
            if let Some(online) = authority.if_newest(link) {
                online.heartbeat = heartbeat;
                online.recommended = 0;
            }
        });
        Ok(())
    }

    fn foreign_dpid(&mut self, controller: EnrolmentId, switch: EnrolmentId, dpid: Dpid, now: Now) {
        // Only a controller that may serve the switch can speak against it.
        if let Ok(terms) = self.registry.terms(switch, controller) {
            let detail = format!(
                "claimed the datapath ID {dpid}, which is not its own, at {}",
                terms.controller.name
            );
            self.alert(EventKind::ForeignDpid, switch, detail, now);
            let claim = self.registry.get(switch).map(|entry| self.refused_claim(entry, dpid, now));
            self.presence.entry(switch).or_default().refused = claim;
        }
    }

    fn duplicate_dpid(&mut self, switch: EnrolmentId, dpid: Dpid, bridges: [&str; 2], now: Now) {
        let entry = self.registry.get(switch).filter(|entry| !entry.revoked);
        if entry.and_then(|entry| entry.device.role.dpids()).is_some_and(|own| own.contains(dpid)) {
            let [first, second] = bridges.map(printable);
            let detail = format!(
                "two bridges keep claiming the datapath ID {dpid}: \"{first}\" and \"{second}\"; give each its own other_config:datapath-id"
            );
            self.alert(EventKind::DuplicateDpid, switch, detail, now);
        }
    }

    /// The device's link, unless it has none or that has gone quiet.
    pub(super) fn online(&self, device: EnrolmentId) -> Option<&Online> {
        self.presence.get(&device)?.online.as_ref().filter(|online| !online.is_quiet)
    }

    pub(super) fn online_mut(&mut self, device: EnrolmentId) -> Option<&mut Online> {
        self.presence.get_mut(&device)?.online.as_mut()
    }

    fn if_newest(&mut self, link: &DeviceLink) -> Option<&mut Online> {
        self.online_mut(link.enrolment).filter(|online| online.link == link.id)
    }

    pub(super) fn alert(&mut self, kind: EventKind, device: EnrolmentId, detail: String, now: Now) {
        let interval =
            if kind == EventKind::ClockSkew { SKEW_ALERT_INTERVAL } else { ALERT_INTERVAL };
        if let Some(entry) = self.registry.get(device) {
            self.audit.record_sparingly(
                (Some(entry.device.handle), kind.label()),
                interval,
                now,
                kind.about(entry, detail, now),
            );
        }
    }

    /// Audits a refusal that concerns `device`. The rate is limited for the key that asked, since a
    /// controller can name any switch.
    pub(super) fn deny(
        &mut self,
        asker: Handle,
        device: EnrolmentId,
        refusal: Refusal,
        what: &str,
        now: Now,
    ) {
        if let Some(entry) = self.registry.get(device) {
            let why = match refusal {
                Refusal::NoExchange => self.upgrades_for(entry),
                _ => refusal.to_string(),
            };
            let detail = format!("{}: {what} was refused: {why}", refusal.label());
            let event = EventKind::Refusal.about(entry, detail, now);
            self.audit.record_sparingly(
                (Some(asker), refusal.label()),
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
