//! Who is connected to whom, for the metrics.

use anchor_protocol::Name;

use crate::Authority;
use crate::registry::Entry;

/// An associated switch and controller.
pub struct Pair<'a> {
    pub switch: &'a Name,
    pub controller: &'a Name,
    pub channels: usize,
}

impl Authority {
    /// What the switches that are online report, as far as policy allows it.
    pub fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        self.registry.enrolled().filter_map(|switch| self.pairs_of(switch)).flatten()
    }

    fn pairs_of<'a>(&'a self, switch: &'a Entry) -> Option<impl Iterator<Item = Pair<'a>>> {
        let report = &self.online(switch.device.enrolment)?.heartbeat;
        let allowed = self.registry.controllers_for(switch).map(|entry| &entry.device);
        let associated = allowed.filter(|it| report.associated.contains(&it.enrolment));
        Some(associated.map(|controller| Pair {
            switch: &switch.device.name,
            controller: &controller.name,
            channels:
                report.channels.iter().filter(|it| it.controller == controller.enrolment).count(),
        }))
    }
}
