//! Datapath IDs that controllers are refusing, for the status. Such a switch is online and
//! associated, and so would look healthy.

use anchor_protocol::{Dpid, Moment};

use crate::limits::MAX_NAMED;
use crate::registry::Entry;
use crate::timing::REFUSED_DPID_SHOWN;
use crate::{Authority, Now};

/// A switch's last claim to a datapath ID that is not its own.
#[derive(Clone, Copy)]
pub(crate) struct RefusedClaim {
    dpid: Dpid,
    at: Moment,
    /// How many channels it had then. One more suggests that the bridge has been mended.
    channels: usize,
}

impl Authority {
    pub(crate) fn refused_claim(&self, switch: &Entry, dpid: Dpid, now: Now) -> RefusedClaim {
        RefusedClaim { dpid, at: now.moment, channels: self.own_channels(switch) }
    }

    /// One problem for each of the first few switches that are being refused.
    pub(crate) fn refused_datapaths(&self, now: Now) -> Vec<String> {
        let problem = |switch: &Entry| {
            let claim = self.presence.get(&switch.device.enrolment)?.refused?;
            let (name, own, dpid) = (&switch.device.name, switch.device.role.dpids()?, claim.dpid);
            let lasts = now.moment < claim.at + REFUSED_DPID_SHOWN
                && !own.contains(dpid)
                && self.own_channels(switch) <= claim.channels;
            // The command replaces the list, so it must repeat the other IDs.
            let others = if own.is_empty() { String::new() } else { format!(" --dpid {own}") };
            lasts.then(|| format!(
                "{name} is refused for the datapath ID {dpid}, which is not enrolled; if that bridge is its own, run `anchor device set {name}{others} --dpid {dpid}`"
            ))
        };
        self.registry.enrolled().filter_map(problem).take(MAX_NAMED).collect()
    }

    fn own_channels(&self, switch: &Entry) -> usize {
        let known = self.online(switch.device.enrolment).zip(switch.device.role.dpids());
        known.map_or(0, |(online, own)| {
            online.heartbeat.channels.iter().filter(|channel| own.contains(channel.dpid)).count()
        })
    }
}
