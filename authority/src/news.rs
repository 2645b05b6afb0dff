//! What a device learns from the answer to a heartbeat. When that changes, the anchor sends the
//! answer unasked, so an idle device need not keep asking.

use std::collections::BTreeSet;

use anchor_crypto::Prg;
use anchor_protocol::device_link::{HeartbeatReply, ToDevice};
use anchor_protocol::{EnrolmentId, Moment, Slot};

use crate::timing::NEWS_INTERVAL;
use crate::{Authority, DeviceLink, Now};

/// What has changed since devices were last told.
#[derive(Default)]
pub(crate) struct News {
    /// The controllers whose health, or whose services, have changed.
    pub controllers: BTreeSet<EnrolmentId>,
    pub has_parcels: bool,
    not_before: Moment,
}

impl Authority {
    pub fn heartbeat_reply(&mut self, link: &DeviceLink, now: Now, prg: &mut Prg) -> ToDevice {
        let device = link.enrolment;
        ToDevice::HeartbeatReply(HeartbeatReply {
            unix_ms: now.unix_ms,
            entropy: prg.key(),
            controllers: (!self.is_behind()).then(|| self.recommend(device)),
            parcel_waits: self.watched_slot(device).map(|slot| self.has_parcel(slot)),
            stamp: self.overdue_stamp(link),
        })
    }

    /// The devices that are owed a [`Self::heartbeat_reply`] now. One that names no slot in its
    /// heartbeats is release 0.1.0, which keeps asking.
    pub fn take_news(&mut self, now: Moment) -> Vec<EnrolmentId> {
        if now < self.news.not_before || self.news.controllers.is_empty() && !self.news.has_parcels
        {
            return Vec::new();
        }
        let next = News { not_before: now + NEWS_INTERVAL, ..News::default() };
        let news = std::mem::replace(&mut self.news, next);
        let is_concerned = |device: &EnrolmentId| {
            let Some((slot, entry)) = self.watched_slot(*device).zip(self.registry.get(*device))
            else {
                return false;
            };
            let mut controllers = self.registry.controllers_for(entry);
            news.has_parcels && self.has_parcel(slot)
                || controllers.any(|it| news.controllers.contains(&it.device.enrolment))
        };
        self.presence.keys().copied().filter(is_concerned).collect()
    }

    /// Makes a change to a device's link, and notes whether switches must hear of it.
    pub(crate) fn watching_health(&mut self, device: EnrolmentId, change: impl FnOnce(&mut Self)) {
        let health = |authority: &Self| authority.online(device).map(|it| it.heartbeat.healthy);
        let before = health(self);
        change(self);
        if health(self) != before {
            self.note_news_of(device);
        }
    }

    /// If the device is a controller in service, its switches will hear how it stands now.
    pub(crate) fn note_news_of(&mut self, device: EnrolmentId) {
        let entry = self.registry.get(device).filter(|entry| !entry.revoked);
        if entry.is_some_and(|entry| entry.device.role.address().is_some()) {
            self.news.controllers.insert(device);
        }
    }

    fn watched_slot(&self, device: EnrolmentId) -> Option<Slot> {
        self.presence.get(&device)?.online.as_ref()?.heartbeat.slot
    }

    fn has_parcel(&self, slot: Slot) -> bool {
        self.parcels_at(slot).next().is_some()
    }
}
