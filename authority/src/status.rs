//! What the anchor reports about itself and its devices.

use std::collections::BTreeMap;

use anchor_protocol::{Features, Kind, Name};

use crate::records::Stage;
use crate::registry::Entry;
use crate::report::{ChannelStatus, DeviceState, DeviceStatus, Event, ManagerStatus, Status};
use crate::{Authority, EventKind, ManagerState, Now, REMOVED};

impl Authority {
    pub fn status(&self, now: Now) -> Status {
        self.status_with(Features::ALL, now)
    }

    /// The status for a manager whose link has `features`, with no field that it does not know.
    pub(crate) fn status_with(&self, features: Features, now: Now) -> Status {
        let knows_exchange = features.contains(Features::EXCHANGE);
        let mut devices: BTreeMap<_, _> = self
            .registry
            .entries()
            .map(|entry| (entry.device.enrolment, self.device_status(entry, now)))
            .collect();
        for switch in
            self.registry.enrolled().filter(|entry| entry.device.role.kind() == Kind::Switch)
        {
            let Some(online) = self.online(switch.device.enrolment) else { continue };
            // A switch reports its own channels, and is believed only as far as policy allows.
            for controller in self.registry.controllers_for(switch) {
                let id = controller.device.enrolment;
                if !online.heartbeat.associated.contains(&id) {
                    continue;
                }
                for (end, peer) in [(switch, controller), (controller, switch)] {
                    let Some(status) = devices.get_mut(&end.device.enrolment) else { continue };
                    status.associated_with.push(peer.device.name.clone());
                    let channels = online.heartbeat.channels.iter().filter(|channel| {
                        channel.controller == id
                            && switch
                                .device
                                .role
                                .dpids()
                                .is_some_and(|own| own.contains(channel.dpid))
                    });
                    status.channels.extend(channels.map(|channel| {
                        ChannelStatus {
                            peer: peer.device.name.clone(),
                            dpid: channel.dpid,
                            openflow_version: anchor_openflow::version_name(channel.version)
                                .unwrap_or("unknown")
                                .into(),
                            has_exchange: knows_exchange
                                .then_some(channel.has_exchange == Some(true)),
                        }
                    }));
                }
            }
        }
        let knows_services = features.contains(Features::SERVICES);
        if knows_services {
            self.add_streams(&mut devices);
        }
        let mut devices: Vec<_> = devices.into_values().collect();
        for device in &mut devices {
            if !knows_services {
                device.services = None;
                device.dpids.take_if(|dpids| dpids.is_empty());
            }
            device.has_exchange = self.has_exchange(device.enrolment).filter(|_| knows_exchange);
            device.associated_with.sort();
            device.channels.sort_by(|a, b| (&a.peer, a.dpid).cmp(&(&b.peer, b.dpid)));
        }
        DeviceStatus::arrange(&mut devices);
        let managers = self.managers.iter().filter(|(_, manager)| manager.record.handle.is_some());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            addresses: self.meta.addresses.clone(),
            problems: [self.problems(), self.upgrades_by_group(), self.refused_datapaths(now)]
                .concat(),
            managers: managers
                .map(|(name, manager)| ManagerStatus {
                    name: name.clone(),
                    roster_serial: manager.roster.serial,
                })
                .collect(),
            groups: self.registry.groups(),
            devices,
        }
    }

    fn device_status(&self, entry: &Entry, now: Now) -> DeviceStatus {
        let online = self.online(entry.device.enrolment).filter(|_| !entry.revoked);
        let services = self.offering(entry.device.enrolment).filter(|_| !entry.revoked);
        DeviceStatus {
            services: services.cloned(),
            online: online.is_some(),
            version: online.map(|online| online.version.clone()),
            healthy: online
                .filter(|_| entry.device.role.kind() == Kind::Controller)
                .filter(|_| services.is_none_or(|services| services.openflow))
                .map(|online| online.heartbeat.healthy),
            clock_skew_ms: online.and_then(|online| online.heartbeat.skew_ms),
            ..DeviceStatus::offline(&entry.device, &entry.manager, self.state_of(entry, now))
        }
    }

    fn state_of(&self, entry: &Entry, now: Now) -> DeviceState {
        match self.credentials.get(&entry.device.handle).map(|credential| &credential.stage) {
            _ if entry.revoked => DeviceState::Revoked,
            None => DeviceState::Keyless,
            Some(Stage::Joined) => DeviceState::Joined,
            Some(Stage::Recovering) => DeviceState::Recovering,
            Some(Stage::Pending { claim: None, expires_unix_ms, .. })
                if now.unix_ms >= *expires_unix_ms =>
            {
                DeviceState::Expired
            }
            Some(Stage::Pending { .. }) => DeviceState::Pending,
        }
    }

    pub fn count_devices(&self, now: Now) -> [(DeviceState, i64); 6] {
        let mut counts = DeviceState::ALL.map(|state| (state, 0));
        self.registry.entries().for_each(|entry| counts[self.state_of(entry, now) as usize].1 += 1);
        counts
    }

    pub fn problems(&self) -> Vec<String> {
        let behind = self.managers.iter().filter(|(_, manager)| manager.is_behind());
        let storage =
            self.storage_fault.iter().map(|why| format!("the state cannot be written: {why}"));
        let half_withdrawn = self.managers.iter().filter(|(_, manager)| {
            manager.record.handle.is_some_and(|it| self.withdrawn_in_memory.contains(&it))
        });
        let half_withdrawn = half_withdrawn.map(|(name, _)| {
            format!(
                "the reset or removal of manager {name} is not stored, so its old key is refused only until this anchor restarts; repeat the order"
            )
        });
        let behind = behind.map(|(name, manager)| Self::behind_because(name, manager));
        behind.chain(storage).chain(half_withdrawn).collect()
    }

    pub(super) fn behind_because(name: &Name, manager: &ManagerState) -> String {
        let (seen, remedy) = match manager.witnessed.serial {
            REMOVED => ("removed".to_owned(), "is removed again"),
            _ if manager.has_stale_key() => ("with a newer link key".to_owned(), "is reset again"),
            serial => (
                format!("at roster serial {serial}, not {}", manager.roster.serial),
                "has run `anchor manager sync`",
            ),
        };
        format!(
            "the anchor is behind, as after a restore: a sidecar has seen manager {name} {seen}; it grants nothing until that manager {remedy}"
        )
    }

    pub fn can_store(&self) -> bool {
        self.storage_fault.is_none()
    }

    pub fn events_after(&self, sequence: u64) -> Vec<Event> {
        self.audit.after(sequence)
    }

    pub fn event_total(&self, kind: EventKind) -> u64 {
        self.audit.total(kind)
    }
}
